"""How much memory a run needs on each rank."""

import math

from hpcmap.accumulate.accumulator import FEWEST_WAITING
from hpcmap.accumulate.buckets import PAGE, PAGE_BYTES
from hpcmap.accumulate.table import table_bytes
from hpcmap.accumulate.tiles import tile_sky
from hpcmap.combine.combiner import largest_worth_reducing
from hpcmap.run.map_spec import MapSpec
from hpcmap.run.memory.coverage import Coverage
from hpcmap.run.memory.subpixel import subpixel_bytes
from hpcmap.run.rounds import round_length
from hpcmap.solve.eliminate import share_stride

# Set aside for the interpreter with numba, HDF5 and MPI, which is enough to compile in.
PROCESS_BYTES = 230 << 20
RECORD_BYTES = PAGE_BYTES / PAGE
# A round's samples as read, converted, located, sent and received; then the batches in flight.
_ROUND_BYTES_PER_SAMPLE = 200
_BATCH_BYTES = 24 << 20
# Records may wait until they outweigh their pixels' rows. Where they are sure to, half as
# many is enough to keep the rows from going in and out of the cache too often.
SHALLOW_DEPTH, DEEP_DEPTH = 6.5, 3.0
LEAST_LOCAL_BYTES = 64 << 20


class MemoryModel:
    """The bytes that one of `ranks` ranks holds, besides the interpreter and its libraries."""

    def __init__(self, spec: MapSpec, coverage: Coverage, ranks: int) -> None:
        self.spec, self.coverage, self.ranks = spec, coverage, ranks
        options, layout, in_memory = spec.options, spec.layout, spec.options.out is None
        tiling = tile_sky(options.nside, ranks)
        self.owned_pixels = tiling.tiles_per_rank * tiling.tile_pixels
        n_tiles = max(coverage.tile_area / tiling.tile_pixels / ranks, 1)
        # Tiles are dealt evenly, but what falls in them varies.
        share = 1.0 if ranks == 1 else min((1 + 2 / math.sqrt(n_tiles)) / ranks, 1.0)
        self.tiles = min(coverage.tile_area / tiling.tile_pixels * share, tiling.tiles_per_rank)
        self.tile_area = self.tiles * tiling.tile_pixels
        fits = spec.fits(spec.selections[0]).values()
        self.largest_fit = max(sum(spec.samples[name] for name in fit) for fit in fits)
        self.samples = self.largest_fit * share
        self.depth = (
            SHALLOW_DEPTH if self.samples <= SHALLOW_DEPTH * self.owned_pixels else DEEP_DEPTH
        )
        self.reduces = options.reduce == "allreduce" and ranks > 1
        self.single_fit = len(fits) == 1

        pixels = min(coverage.pixels * share, self.owned_pixels)
        fit_pixels = min(pixels, self.samples)
        dtype = "float64" if in_memory else options.dtype
        row_bytes = {name: product.row_bytes(dtype) for name, product in spec.products.items()}
        self.leakage = fit_pixels * (row_bytes.pop("leakage") + 4) if "leakage" in row_bytes else 0
        self.map_row_bytes = sum(row_bytes.values()) + 4
        self.maps = pixels * self.map_row_bytes
        self.sums = table_bytes(tiling, layout.stride, fit_pixels, self.tiles)
        self.totals = (
            0 if self.single_fit else table_bytes(tiling, share_stride(layout), pixels, self.tiles)
        )
        # With allreduce, the samples that a rank reads may fall anywhere.
        n_read = self.largest_fit / ranks
        self.local = (
            min(n_read, max(FEWEST_WAITING, DEEP_DEPTH * coverage.tile_area)) * RECORD_BYTES
        )
        local_sums = table_bytes(
            tiling, layout.stride, min(n_read, coverage.pixels), n_tiles * ranks
        )
        self.local += local_sums
        is_deep = options.reduce == "auto" and local_sums <= largest_worth_reducing(n_read)
        self.may_reduce = self.reduces or (is_deep and ranks > 1)
        self.buffers = _BATCH_BYTES + round_length(ranks) * _ROUND_BYTES_PER_SAMPLE
        below = subpixel_bytes(options, len(spec.samples), pixels, self.tile_area)
        self.buffers += below.buffers
        self.corrections, self.fitting_templates = below.resident, below.fitting - below.resident
        self.kept = self.corrections
        if in_memory:
            n_results = len(spec.selections)
            self.kept += (n_results - 1) * self.maps + (n_results * len(fits) - 1) * self.leakage

    def waiting(self, n_records: float) -> float:
        n_records = min(n_records, self.samples)
        return n_records * RECORD_BYTES + min(self.tiles, n_records) * PAGE_BYTES

    @property
    def comfortable_records(self) -> float:
        return min(self.samples, max(FEWEST_WAITING, self.depth * self.tile_area))

    def while_reading(self, waiting: float, summed: bool) -> float:
        """In use while samples come in, with or without rows of sums."""
        early_leakage = 0 if self.single_fit else self.leakage
        return self.kept + self.totals + early_leakage + waiting + summed * self.sums

    def peak(self, waiting: float, summed: bool) -> float:
        """Like `while_reading`, this leaves out the buffers."""
        last_input = self.leakage + (self.sums if summed else waiting) if self.single_fit else 0
        solving = self.kept + self.totals + last_input + self.maps
        return max(self.while_reading(waiting, summed), solving, self.kept + self.fitting_templates)

    @property
    def least_if_summed(self) -> float:
        waiting = self.waiting(FEWEST_WAITING) + self.reduces * LEAST_LOCAL_BYTES
        return self.buffers + self.peak(waiting, True)

    @property
    def least_if_held(self) -> float:
        """If every record waits until its fit is solved."""
        return self.buffers + (
            math.inf if self.reduces else self.peak(self.waiting(self.samples), False)
        )

    @property
    def least(self) -> float:
        return min(self.least_if_summed, self.least_if_held)
