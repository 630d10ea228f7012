"""Forecasting a run's memory, disk and time without doing it."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

from hpcmap.accumulate.pointing import RECORD
from hpcmap.base import team as messages
from hpcmap.base.resources import format_size
from hpcmap.base.team import Team
from hpcmap.combine.allreduce import BATCH_PIXELS
from hpcmap.combine.scatter import MOST_RECEIVED
from hpcmap.errors import InputError
from hpcmap.run.duration import Job, Rates, count_fits, estimate_seconds, time_limit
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
from hpcmap.run.memory.coverage import estimate_coverage
from hpcmap.run.memory.model import PROCESS_BYTES, MemoryModel
from hpcmap.run.rounds import round_length
from hpcmap.run.trial import Shrink, run_trial
from hpcmap.write.fits import STRIPE_BYTES

# Measured, with the kernels already compiled.
_WARM_BYTES, _MPI_BYTES, _SIMULATOR_BYTES = 100 << 20, 20 << 20, 40 << 20
_MEMORY_MARGIN = 1.25
_NODE_SHARE = 0.9


def make_plan(
    spec: MapSpec,
    team: Team,
    *,
    ranks: int | None,
    node_memory: int,
    node_cores: int,
    shrink: Shrink,
) -> dict[str, Any]:
    """The forecast for `ranks` ranks, or for the fewest that fit a node's memory. Collective."""
    spec = replace(spec, options=replace(spec.options, out=Path()))
    coverage = estimate_coverage(spec, team)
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
    checkpoint = int(max(held - model.maps, 0) * ranks)
    job = Job(
        ranks, n_nodes, n_groups, bool(budget.slot_length), coverage.pixels, held, disk, checkpoint
    )
    trial, no_trial = None, None
    try:
        depth = sum(spec.samples.values()) / max(count_fits(spec, coverage.pixels), 1)
        trial = run_trial(spec, depth, team, shrink)
    except InputError as error:  # the excerpts may be all flagged, say
        no_trial = str(error)
    seconds = estimate_seconds(spec, job, trial, Rates())
    request = spec.options.memory or min(
        cap, int((overhead + model.buffers + held) * _MEMORY_MARGIN)
    )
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
        "checkpoint_bytes": checkpoint,
        "seconds": seconds | {"total": sum(seconds.values())},
        "read_was_timed": trial is not None,
        "trial": {"samples": trial.samples if trial else 0, "failure": no_trial},
        "sbatch": {
            "nodes": n_nodes,
            "ntasks": ranks,
            "cpus-per-task": 1,
            "threads-per-core": 1,
            "mem": f"{math.ceil(request * per_node / _NODE_SHARE / (1 << 20))}M",
            "time": time_limit(sum(seconds.values())),
        },
    }
