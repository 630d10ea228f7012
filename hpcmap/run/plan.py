"""Forecasting a run's memory, disk and time without doing it."""

import math
import time
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from hpcmap.accumulate.layout import Layout
from hpcmap.accumulate.pointing import RECORD
from hpcmap.base import team as messages
from hpcmap.base.resources import format_size
from hpcmap.base.team import Team
from hpcmap.combine.allreduce import BATCH_PIXELS
from hpcmap.combine.scatter import MOST_RECEIVED
from hpcmap.errors import InputError
from hpcmap.run.lifecycle import input_bytes, output_sizes, simulated_sky_bytes
from hpcmap.run.map_spec import MapSpec
from hpcmap.run.memory.budget import (
    choose_model,
    count_groups,
    divide_memory,
    expected_peak,
    fewest_ranks,
    what_would_do,
)
from hpcmap.run.memory.coverage import Coverage, estimate_coverage
from hpcmap.run.memory.model import PROCESS_BYTES, MemoryModel
from hpcmap.run.rounds import round_length
from hpcmap.write.fits import STRIPE_BYTES

# Measured, with the kernels already compiled.
_WARM_BYTES, _MPI_BYTES, _SIMULATOR_BYTES = 100 << 20, 20 << 20, 40 << 20
_MEMORY_MARGIN = 1.25
_TIME_MARGIN = 3
_NODE_SHARE = 0.9


@dataclass(frozen=True)
class Rates:
    """Seconds for each unit of work on one core; the defaults are rounded from benchmarks/."""

    start: float = 0.3
    read: float = 100e-9  # a simulated sample; for files it is measured
    point: float = 4e-9
    per_sum: float = 0.7e-9  # of a sample
    mail: float = 5e-9  # a sample scattered within a node
    scatter: float = 15e-9
    per_entry: float = 0.2e-9  # of a pixel's matrix, for each term eliminated
    write_byte: float = 2e-9
    writers: int = 16  # more ranks than this are assumed to write no faster

    def per_sample(self, layout: Layout) -> float:
        return self.point + self.per_sum * layout.stride

    def per_pixel(self, layout: Layout) -> float:
        n = layout.n_terms
        return self.per_entry * (n + 2) * (n + 3) / 2 * (n + 1)


def make_plan(
    spec: MapSpec, team: Team, *, ranks: int | None, node_memory: int, node_cores: int
) -> dict[str, Any]:
    """The forecast for `ranks` ranks, or for the fewest that fit a node's memory. Collective."""
    spec = replace(spec, options=replace(spec.options, out=Path()))
    coverage = estimate_coverage(spec, team)
    with team.together():
        read_s = _time_reading(spec) if team.is_root else None
    read_s = team.bcast(read_s)
    # A simulation's sky is held once on a node, and each rank's cap covers its share.
    sky_bytes = simulated_sky_bytes(spec)
    reading_bytes = input_bytes(spec, Team()) - sky_bytes
    own_bytes = PROCESS_BYTES + reading_bytes
    overhead = own_bytes + sky_bytes // min(ranks or 1, node_cores)
    node_bytes = int(_NODE_SHARE * node_memory)
    with team.together():
        most = spec.options.memory or node_bytes
        ranks = ranks or fewest_ranks(spec, coverage, (most - overhead) / 1.1) or 1
        model = MemoryModel(spec, coverage, ranks)
    each = spec.options.memory or (own_bytes + model.least) * 1.1
    room = node_memory if spec.options.memory else node_bytes - sky_bytes
    per_node = min(ranks, node_cores, int(room // each))
    n_nodes = -(-ranks // max(per_node, 1))
    per_node = -(-ranks // n_nodes)
    cap = spec.options.memory or node_bytes // per_node
    overhead = own_bytes + sky_bytes // per_node

    with team.together():
        if overhead + model.least > cap:
            advice = what_would_do(model, cap, overhead)
            raise InputError(f"{ranks} rank(s) with {format_size(cap)} each are too few. {advice}")
        n_groups = count_groups(spec, ranks, per_node, cap - overhead)
    in_group = ranks // n_groups
    model = MemoryModel(spec, coverage, in_group)

    budgeted = choose_model(spec, in_group, cap - overhead, lambda: coverage)
    budget = divide_memory(budgeted, cap - overhead, on_one_node=in_group <= per_node)
    held = expected_peak(model, budget)
    # Unlike the budget, this expects a warm cache, and buffers that are partly filled.
    buffers = 0.4 * min(1.0, model.largest_fit / in_group / round_length(in_group)) * model.buffers
    libraries = _WARM_BYTES + _MPI_BYTES * (ranks > 1) + _SIMULATOR_BYTES * (sky_bytes > 0)
    peak = int(libraries + reading_bytes + sky_bytes // per_node + buffers + held)
    disk = sum(output_sizes(spec, coverage.pixels))
    rates = Rates() if read_s is None else Rates(read=read_s)
    combine_s = 0.0 if in_group == 1 else rates.mail if budget.slot_length else rates.scatter
    seconds = _seconds(spec, coverage, ranks, disk, rates, combine_s)
    request = spec.options.memory or min(
        cap, int((overhead + model.buffers + held) * _MEMORY_MARGIN)
    )
    minutes = max(5, math.ceil(_TIME_MARGIN * sum(seconds.values()) / 60))
    largest = max(
        MOST_RECEIVED * round_length(ranks) * RECORD * 8,
        BATCH_PIXELS * spec.layout.stride * 8,
        STRIPE_BYTES,
    )
    return {
        "samples": sum(spec.samples.values()),
        "pairs": len(spec.samples),
        "pixels_hit": round(coverage.pixels),
        "ranks": ranks,
        "pair_groups": n_groups,
        "memory_cap_bytes": cap,
        "peak_memory_bytes": peak,
        "least_memory_bytes": int(overhead + model.least),
        "largest_message_bytes": min(largest, messages.MESSAGE_BYTES),
        "disk_bytes": disk,
        "checkpoint_bytes": int(max(held - model.maps, 0) * ranks),
        "seconds": seconds | {"total": sum(seconds.values())},
        "read_was_timed": read_s is not None,
        "sbatch": {
            "nodes": n_nodes,
            "ntasks": ranks,
            "cpus-per-task": 1,
            "threads-per-core": 1,
            "mem": f"{math.ceil(request * per_node / _NODE_SHARE / (1 << 20))}M",
            "time": f"{minutes // 60:02}:{minutes % 60:02}:00",
        },
    }


def _time_reading(spec: MapSpec) -> float | None:
    """Seconds a sample. None for a simulation, which would first have to make its sky."""
    segment = max(
        spec.catalog.segments(spec.catalog.pair_names[0]), key=lambda s: s.observation.n_samples
    )
    observation = segment.observation
    if observation.format == "simulation":
        return None
    observation.read(segment.pair, 0, 1)  # opens the file and loads the kernels
    step, stop = round_length(1), min(4 * round_length(1), observation.n_samples)
    started = time.perf_counter()
    for start in range(0, stop, step):
        observation.read(segment.pair, start, min(start + step, stop))
    return (time.perf_counter() - started) / stop


def _seconds(
    spec: MapSpec, coverage: Coverage, ranks: int, disk: int, rates: Rates, combine_s: float
) -> dict[str, float]:
    layout = spec.layout
    passes = (1 + len(spec.options.split)) / ranks
    samples = sum(spec.samples.values()) * passes
    fits = spec.fits(spec.selections[0]).values()
    fitted = sum(min(sum(spec.samples[name] for name in fit), coverage.pixels) for fit in fits)
    return {
        "start": rates.start,
        "read": samples * rates.read,
        "accumulate": samples * rates.per_sample(layout),
        "combine": samples * combine_s,
        "solve": fitted * passes * rates.per_pixel(layout) * (3 if spec.leakage_files else 1),
        "write": disk * rates.write_byte / min(ranks, rates.writers),
    }
