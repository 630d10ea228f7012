"""How much memory a run needs on each rank, and how to spend what it is given."""

import math
from dataclasses import dataclass

import numpy as np

from hpcmap.accumulate.accumulator import FEWEST_WAITING, Allowance
from hpcmap.accumulate.buckets import PAGE, PAGE_BYTES
from hpcmap.accumulate.table import table_bytes
from hpcmap.accumulate.tiles import tile_sky
from hpcmap.combine.team import Team
from hpcmap.errors import InputError
from hpcmap.options import format_size
from hpcmap.run.recipe import Recipe
from hpcmap.run.resources import node_memory, ranks_on_node
from hpcmap.run.survey import Coverage, survey_coverage, widest_coverage
from hpcmap.solve.eliminate import share_stride

# The interpreter with numba, HDF5, MPI and the kernels; somewhat more while it compiles them.
PROCESS_BYTES = 230 << 20
RECORD_BYTES = PAGE_BYTES / PAGE
# A round's samples as read, converted, located, sent and received; then the batches in flight.
_ROUND_BYTES_PER_SAMPLE = 200
_BATCH_BYTES = 24 << 20
# Records may wait until they outweigh their pixels' rows. Where they are sure to, half as
# many is enough to keep the rows from going in and out of the cache too often.
_SHALLOW_DEPTH, _DEEP_DEPTH = 6.5, 3.0
_LEAST_LOCAL_BYTES = 64 << 20
_DEFAULT_SHARE = 0.9  # of the memory found, to leave some for the system
_MOST_RANKS = 1 << 16


def round_length(ranks: int) -> int:
    """Samples that a rank reads between collectives; more with many ranks, for fewer messages."""
    return max(1 << 17, 256 * ranks)


class MemoryModel:
    """The bytes that one of `ranks` ranks holds, besides the interpreter and its libraries."""

    def __init__(self, recipe: Recipe, coverage: Coverage, ranks: int, *, in_memory: bool) -> None:
        options, layout = recipe.options, recipe.layout
        tiling = tile_sky(options.nside, ranks)
        self.owned_pixels = tiling.tiles_per_rank * tiling.tile_pixels
        n_tiles = max(coverage.tile_area / tiling.tile_pixels / ranks, 1)
        # Tiles are dealt evenly, but what falls in them varies.
        share = 1.0 if ranks == 1 else min((1 + 2 / math.sqrt(n_tiles)) / ranks, 1.0)
        self.tiles = min(coverage.tile_area / tiling.tile_pixels * share, tiling.tiles_per_rank)
        self.tile_area = self.tiles * tiling.tile_pixels
        fits = recipe.fits(recipe.selections[0]).values()
        self.largest_fit = max(sum(recipe.samples[name] for name in fit) for fit in fits)
        self.samples = self.largest_fit * share
        self.depth = (
            _SHALLOW_DEPTH if self.samples <= _SHALLOW_DEPTH * self.owned_pixels else _DEEP_DEPTH
        )
        self.reduces = options.reduce == "allreduce" and ranks > 1
        self.single_fit = len(fits) == 1

        pixels = min(coverage.pixels * share, self.owned_pixels)
        fit_pixels = min(pixels, self.samples)
        dtype = "float64" if in_memory else options.dtype
        row_bytes = {name: product.row_bytes(dtype) for name, product in recipe.products.items()}
        self.leakage = fit_pixels * (row_bytes.pop("leakage") + 4) if "leakage" in row_bytes else 0
        self.map_row_bytes = sum(row_bytes.values()) + 4
        self.maps = pixels * self.map_row_bytes
        self.sums = table_bytes(tiling, layout.stride, fit_pixels, self.tiles)
        self.totals = (
            0 if self.single_fit else table_bytes(tiling, share_stride(layout), pixels, self.tiles)
        )
        self.buffers = _BATCH_BYTES + round_length(ranks) * _ROUND_BYTES_PER_SAMPLE
        self.kept = 0.0
        if in_memory:
            n_results = len(recipe.selections)
            self.kept = (n_results - 1) * self.maps + (n_results * len(fits) - 1) * self.leakage

    def waiting(self, n_records: float) -> float:
        n_records = min(n_records, self.samples)
        return n_records * RECORD_BYTES + min(self.tiles, n_records) * PAGE_BYTES

    @property
    def comfortable_records(self) -> float:
        return min(self.samples, max(FEWEST_WAITING, self.depth * self.tile_area))

    def while_reading(self, waiting: float, summed: bool) -> float:
        """In use while samples come in, with or without rows of sums."""
        early_leakage = 0 if self.single_fit else self.leakage
        return self.buffers + self.kept + self.totals + early_leakage + waiting + summed * self.sums

    def peak(self, waiting: float, summed: bool) -> float:
        last_input = self.leakage + (self.sums if summed else waiting) if self.single_fit else 0
        solving = self.buffers + self.kept + self.totals + last_input + self.maps
        return max(self.while_reading(waiting, summed), solving)

    @property
    def least_if_summed(self) -> float:
        return self.peak(self.waiting(FEWEST_WAITING) + self.reduces * _LEAST_LOCAL_BYTES, True)

    @property
    def least_if_held(self) -> float:
        """If every record waits until its fit is solved."""
        return math.inf if self.reduces else self.peak(self.waiting(self.samples), False)

    @property
    def least(self) -> float:
        return min(self.least_if_summed, self.least_if_held)


@dataclass(frozen=True)
class Budget:
    cap: int  # for the whole rank
    usable: int  # for what is counted as it grows: records, sums, totals and maps
    owned: Allowance
    local: Allowance | None  # for the allreduce strategy
    local_bytes: int
    max_pixels: int
    expected_peak: int


def default_cap(team: Team) -> int:
    """Each rank's share of its node; the smallest of them. Collective."""
    with team.together():
        cap = _DEFAULT_SHARE * node_memory() / (ranks_on_node() if team.comm is not None else 1)
    return -int(team.max(np.array([-cap]))[0])


def make_budget(recipe: Recipe, team: Team, overhead: int, *, in_memory: bool) -> Budget:
    """Divide the memory, or say what would do. `overhead` is already spoken for. Collective."""
    cap = recipe.options.memory or default_cap(team)
    coverage = widest_coverage(recipe)
    is_estimate = (
        MemoryModel(recipe, coverage, team.size, in_memory=in_memory).least > cap - overhead
    )
    if is_estimate:
        coverage = survey_coverage(recipe, team)
    with team.together():
        model = MemoryModel(recipe, coverage, team.size, in_memory=in_memory)
        if model.least > cap - overhead:
            advice = what_would_do(recipe, coverage, team.size, cap, overhead, in_memory=in_memory)
            raise InputError(
                f"the {coverage.pixels:,.0f} or so pixels hit do not fit in {format_size(cap)} of "
                f"memory on each of {team.size} rank(s). {advice}"
            )
    return divide_memory(recipe, model, team.size, cap, overhead, is_estimate=is_estimate)


def divide_memory(
    recipe: Recipe, model: MemoryModel, ranks: int, cap: int, overhead: int, *, is_estimate: bool
) -> Budget:
    import psutil

    room = cap - overhead
    wanted = model.waiting(model.comfortable_records)
    can_hold = model.least_if_held <= room
    spare = room - model.while_reading(0, True)
    if is_estimate:
        spare /= 2  # the sums may turn out larger
    local_bytes = 0.0
    if model.least_if_summed > room or (can_hold and spare < wanted):
        waiting, depth, summed = room - model.while_reading(0, False), math.inf, False
    else:
        if ranks > 1 and recipe.options.reduce != "scatter":
            local_bytes = max(spare - wanted, spare * 0.75 if model.reduces else 0)
        waiting, depth = min(spare - local_bytes, wanted), model.depth
        summed = model.reduces or waiting < model.waiting(model.samples)
        # Room for a rank that gets more than its share, if there is plenty.
        extra = min(local_bytes / 4, wanted) if local_bytes else spare - waiting
        waiting, local_bytes = waiting + extra, max(local_bytes - extra, 0)
    expected = model.peak(min(waiting, wanted if summed else model.waiting(model.samples)), summed)

    # Arrays are sized for the most that they could hold, and the system refuses absurd sizes.
    reservable = min(room, psutil.virtual_memory().total * 3 // 4)
    sum_bytes, n_samples = 8 * recipe.layout.stride, sum(recipe.samples.values())
    all_records = model.largest_fit * RECORD_BYTES + (model.owned_pixels / 4 + 2) * PAGE_BYTES
    most_rows = min(model.largest_fit, reservable // sum_bytes)
    local = None
    if local_bytes >= (1 if model.reduces else _LEAST_LOCAL_BYTES):
        local_waiting = int(min(local_bytes / 3, all_records, reservable))
        local = Allowance(local_waiting, _DEEP_DEPTH, min(most_rows, 12 * recipe.options.nside**2))
    final_bytes = model.map_row_bytes if model.single_fit else 8 * share_stride(recipe.layout)
    return Budget(
        cap=cap,
        usable=int(room - model.buffers),
        owned=Allowance(
            int(min(waiting, all_records, reservable)), depth, min(most_rows, model.owned_pixels)
        ),
        local=local,
        # One more round must fit after the last check.
        local_bytes=int(max(local_bytes - round_length(ranks) * 2 * sum_bytes, local_bytes / 4)),
        max_pixels=min(model.owned_pixels, n_samples, reservable // final_bytes),
        expected_peak=int(overhead + expected),
    )


def fewest_ranks(recipe: Recipe, coverage: Coverage, room: float, *, in_memory: bool) -> int | None:
    """The fewest ranks that have enough with `room` each, if any number has."""
    ranks = 1
    while MemoryModel(recipe, coverage, ranks, in_memory=in_memory).least > room:
        ranks += 1 + ranks // 16
        if ranks > _MOST_RANKS:
            return None
    return ranks


def what_would_do(
    recipe: Recipe, coverage: Coverage, ranks: int, cap: int, overhead: int, *, in_memory: bool
) -> str:
    margin = 1.1  # the survey errs low
    widest = widest_coverage(recipe)
    coverage = Coverage(
        min(coverage.pixels * margin, widest.pixels),
        min(coverage.tile_area * margin, widest.tile_area),
    )
    overhead += 8 << 20  # it varies a little from run to run
    needed = overhead + MemoryModel(recipe, coverage, ranks, in_memory=in_memory).least
    enough = fewest_ranks(recipe, coverage, cap - overhead, in_memory=in_memory)
    more_ranks = (
        f", or {enough} ranks with {format_size(cap)} each" if enough and enough > ranks else ""
    )
    return f"It would take --memory {format_size(max(needed, cap * margin))}{more_ranks}"
