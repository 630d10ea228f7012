"""Dividing a rank's memory among the parts of a run, or saying how much would do."""

import math
import socket
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hpcmap.accumulate.accumulator import FEWEST_WAITING, Allowance
from hpcmap.accumulate.buckets import PAGE_BYTES
from hpcmap.base.resources import format_size, node_memory, ranks_on_node, resident_memory
from hpcmap.base.team import Team
from hpcmap.combine.mail import mail_bytes, slot_length
from hpcmap.errors import InputError
from hpcmap.run.map_spec import MapSpec
from hpcmap.run.memory.coverage import Coverage, estimate_coverage, widest_coverage
from hpcmap.run.memory.model import (
    DEEP_DEPTH,
    LEAST_LOCAL_BYTES,
    PROCESS_BYTES,
    RECORD_BYTES,
    MemoryModel,
)
from hpcmap.run.rounds import round_length
from hpcmap.solve.eliminate import share_stride

_DEFAULT_SHARE = 0.9  # of the memory found, to leave some for the system
_SCRATCH_BYTES = 4 << 20  # of the buffers; the tables count their scratch rows as their own
_MOST_RANKS = 1 << 16
_LEAST_EFFICIENCY = 0.9  # of pair groups


@dataclass(frozen=True)
class Budget:
    usable: int  # for what is counted as it grows: records, sums, totals and maps
    owned: Allowance
    local: Allowance | None  # for the allreduce strategy
    local_bytes: int
    max_pixels: int
    slot_length: int  # of the mail; 0 for none


def default_cap(team: Team, counted_bytes: int = PROCESS_BYTES) -> int:
    """Each rank's share of what its node has left; the smallest of them. Collective.

    A pipeline may hold most of the memory already. `counted_bytes` of that are within the cap.
    """
    node, held = socket.gethostname(), max(0, resident_memory() - counted_bytes)
    on_node = [size for name, size in team.allgather((node, held)) if name == node]
    with team.together():
        cap = _DEFAULT_SHARE * (node_memory() / ranks_on_node() - sum(on_node) / len(on_node))
    return max(0, -int(team.max(np.array([-cap]))[0]))


def count_groups(spec: MapSpec, ranks: int, ranks_per_node: int, room: float) -> int:
    """As --pair-groups asks; or else as many groups of whole nodes as fit and are kept busy.

    With a group on each node, samples stay on the node that read them, and only the totals cross
    the network. The price is memory: each group holds the sums of all the sky that it sees.
    """
    options, n_fits = spec.options, len(spec.fits(spec.selections[0]))
    if options.out is None or spec.catalog.has_arrays:
        if (options.pair_groups or 1) > 1:
            raise InputError("--pair-groups needs --out, and input from files or a simulation")
        return 1
    if options.pair_groups:
        return min(options.pair_groups, ranks, n_fits)
    n_nodes = 1 if ranks % ranks_per_node else ranks // ranks_per_node
    coverage, sizes = widest_coverage(spec), list(spec.samples.values())
    for count in range(min(n_nodes, n_fits), 1, -1):
        # The groups take the next `count` pairs together, and wait for the longest.
        longest = sum(max(sizes[first : first + count]) for first in range(0, len(sizes), count))
        if (
            n_nodes % count == 0
            and sum(sizes) >= _LEAST_EFFICIENCY * count * longest
            and MemoryModel(spec, coverage, ranks // count).least <= room
        ):
            return count
    return 1


def make_budget(spec: MapSpec, team: Team, cap: int, overhead: int, n_groups: int) -> Budget:
    """Divide the memory, or say what would do. `overhead` is already spoken for. Collective."""
    ranks, room = team.size // n_groups, cap - overhead
    model = choose_model(spec, ranks, room, lambda: estimate_coverage(spec, team))
    with team.together():
        is_spread = -(-team.size // n_groups) > ranks_on_node()
        if model.least > room:
            raise InputError(
                f"the {model.coverage.pixels:,.0f} or so pixels hit do not fit in "
                f"{format_size(cap)} of memory on each of {ranks} rank(s)"
                f"{' of a pair group' * (n_groups > 1)}. {what_would_do(model, cap, overhead)}"
            )
    return divide_memory(model, room, on_one_node=not team.any(is_spread))


def choose_model(
    spec: MapSpec, ranks: int, room: int, estimate: Callable[[], Coverage]
) -> MemoryModel:
    """Only a run that could not hold the widest coverage takes the trouble to find the real one."""
    widest = MemoryModel(spec, widest_coverage(spec), ranks)
    return widest if widest.least <= room else MemoryModel(spec, estimate(), ranks)


def divide_memory(model: MemoryModel, room: int, *, on_one_node: bool) -> Budget:
    """Share out the `room` that is left of the cap, on each rank of a pair group."""
    import psutil

    spec, ranks = model.spec, model.ranks
    margin = 2 if model.coverage.is_estimate else 1
    slot = slot_length(ranks, min(round_length(ranks), model.largest_fit))
    # Mail only saves time, so it gets memory that nothing else could need.
    has_room = margin * model.least + 4 * mail_bytes(ranks, slot) <= room
    if not (ranks > 1 and on_one_node and has_room) or model.reduces:
        slot = 0
    room -= mail_bytes(ranks, slot)
    wanted = model.waiting(model.comfortable_records)
    can_hold = model.least_if_held <= room
    spare = (room - model.buffers - model.while_reading(0, True)) / margin
    local_bytes = 0.0
    if model.least_if_summed > room or (can_hold and spare < wanted):
        waiting, depth = room - model.buffers - model.while_reading(0, False), math.inf
    else:
        if ranks > 1 and spec.options.reduce != "scatter":
            local_bytes = max(spare - wanted, spare * 0.75 if model.reduces else 0)
        waiting, depth = min(spare - local_bytes, wanted), model.depth
        # Room for a rank that gets more than its share, if there is plenty.
        extra = min(local_bytes / 4, wanted) if local_bytes else spare - waiting
        waiting, local_bytes = waiting + extra, max(local_bytes - extra, 0)

    # Arrays are sized for the most that they could hold, and the system refuses absurd sizes.
    reservable = min(room, psutil.virtual_memory().total * 3 // 4)
    sum_bytes, n_samples = 8 * spec.layout.stride, sum(spec.samples.values())
    all_records = model.largest_fit * RECORD_BYTES + (model.owned_pixels / 4 + 2) * PAGE_BYTES
    most_rows = min(model.largest_fit, reservable // sum_bytes)
    local = None
    if local_bytes >= (1 if model.reduces else LEAST_LOCAL_BYTES):
        local_waiting = int(min(local_bytes / 3, all_records, reservable))
        local = Allowance(local_waiting, DEEP_DEPTH, min(most_rows, 12 * spec.options.nside**2))
    final_bytes = model.map_row_bytes if model.single_fit else 8 * share_stride(spec.layout)
    return Budget(
        usable=int(room - model.buffers - model.corrections + _SCRATCH_BYTES),
        owned=Allowance(
            int(min(waiting, all_records, reservable)), depth, min(most_rows, model.owned_pixels)
        ),
        local=local,
        # One more round must fit after the last check.
        local_bytes=int(max(local_bytes - round_length(ranks) * 2 * sum_bytes, local_bytes / 4)),
        max_pixels=min(model.owned_pixels, n_samples, reservable // final_bytes),
        slot_length=slot,
    )


def fewest_ranks(spec: MapSpec, coverage: Coverage, room: float) -> int | None:
    """The fewest ranks that have enough with `room` each, if any number has."""
    ranks = 1
    while MemoryModel(spec, coverage, ranks).least > room:
        ranks += 1 + ranks // 16
        if ranks > _MOST_RANKS:
            return None
    return ranks


def what_would_do(model: MemoryModel, cap: int, overhead: int) -> str:
    margin = 1.1  # the estimate errs low
    spec, coverage, ranks = model.spec, model.coverage, model.ranks
    widest = widest_coverage(spec)
    coverage = Coverage(
        min(coverage.pixels * margin, widest.pixels),
        min(coverage.tile_area * margin, widest.tile_area),
    )
    overhead += 8 << 20  # it varies a little from run to run
    needed = overhead + MemoryModel(spec, coverage, ranks).least
    enough = fewest_ranks(spec, coverage, cap - overhead)
    more_ranks = (
        f", or {enough} ranks with {format_size(cap)} each" if enough and enough > ranks else ""
    )
    return f"It would take --memory {format_size(max(needed, cap * margin))}{more_ranks}"


def expected_peak(model: MemoryModel, budget: Budget) -> float:
    """What a run with this budget holds besides its buffers, at the coverage of `model`."""
    everything = model.waiting(model.samples)
    enough = model.waiting(max(FEWEST_WAITING, budget.owned.waiting_depth * model.tile_area))
    waiting = min(enough, budget.owned.waiting_bytes)
    if model.may_reduce and budget.local:
        return model.peak(min(budget.local_bytes, model.local), True)
    return model.peak(waiting, waiting < everything)
