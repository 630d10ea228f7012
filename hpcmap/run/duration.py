"""How long a run will take, scaled up from a trial."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from hpcmap.accumulate.layout import Layout
from hpcmap.accumulate.pointing import RECORD
from hpcmap.run.map_spec import MapSpec
from hpcmap.run.trial import Trial

_MARGIN = 3
_COMPILING_S = 180  # the nodes may have another CPU than the one that filled the cache
_SHORTEST_LIMIT_S = 300
_STORED_BYTES = 40  # of a sample in a file


@dataclass(frozen=True)
class Rates:
    """Seconds for each unit of work, where a trial does not tell. Rounded from benchmarks/."""

    start: float = 0.5
    read: float = 100e-9
    point: float = 4e-9
    per_sum: float = 0.7e-9  # of a sample
    mail: float = 5e-9  # a sample scattered within a node
    scatter: float = 15e-9
    per_entry: float = 0.2e-9  # of a pixel's matrix, for each term eliminated
    fresh_byte: float = 1e-9  # of memory, when it is first touched
    write_byte: float = 2e-9
    writers: int = 16  # more ranks than this are assumed to write no faster
    # Assumed of a cluster:
    node_byte: float = 1e-10  # through a node's link
    file_system_byte: float = 1e-11  # read by all nodes together

    def per_sample(self, layout: Layout) -> float:
        return self.point + self.per_sum * layout.stride

    def per_pixel(self, layout: Layout) -> float:
        n = layout.n_terms
        return self.per_entry * (n + 2) * (n + 3) / 2 * (n + 1)


class Job(NamedTuple):
    """What a plan has settled."""

    ranks: int
    nodes: int
    groups: int
    has_mail: bool
    pixels: float
    held_bytes: float  # by each rank
    disk_bytes: int
    checkpoint_bytes: int


def count_fits(spec: MapSpec, pixels: float) -> float:
    """Of a pair in a pixel, in the maps of all the samples."""
    fits = spec.fits(spec.selections[0]).values()
    return sum(min(sum(spec.samples[name] for name in fit), pixels) for fit in fits)


def estimate_seconds(
    spec: MapSpec, job: Job, trial: Trial | None, rates: Rates
) -> dict[str, float]:
    options, layout = spec.options, spec.layout
    # Each side of odd-even reads all the samples, and each side in time has all the pixels.
    n_samples = sum(spec.samples.values()) * (
        1 + len(options.split) + ("odd-even" in options.split)
    )
    n_fits = count_fits(spec, job.pixels) * (
        1 + 2 * len(options.split) - ("pairs" in options.split)
    )
    if trial is None:
        per_sample = {"read": rates.read, "accumulate": rates.per_sample(layout), "combine": 0.0}
        per_fit, prepare_s = rates.per_pixel(layout) * (3 if spec.leakage_files else 1), 0.0
    else:
        per_sample = {stage: s / trial.samples for stage, s in trial.seconds.items()}
        for stage in ("start", "solve", "write", "checkpoint"):
            del per_sample[stage]
        per_sample["accumulate"] += per_sample.pop("point")
        per_fit, prepare_s = trial.seconds["solve"] / max(trial.fits, 1), trial.prepare_s
    if job.ranks > job.groups:
        per_sample["combine"] += rates.mail if job.has_mail else rates.scatter
    if job.nodes > job.groups:
        per_sample["combine"] += 8 * RECORD * rates.node_byte * job.ranks / job.nodes

    seconds = {"start": rates.start}
    seconds |= {stage: n_samples * each / job.ranks for stage, each in per_sample.items()}
    if any(observation.format != "simulation" for observation in spec.catalog.observations):
        slowest_byte = max(rates.node_byte / job.nodes, rates.file_system_byte)
        seconds["read"] = max(seconds["read"], n_samples * _STORED_BYTES * slowest_byte)
    # Every node makes the sky of each pair of its group.
    turns = sum(math.ceil(len(selection.pairs) / job.groups) for selection in spec.selections)
    seconds["read"] += turns * prepare_s * max(job.nodes, job.groups) / job.ranks
    seconds["accumulate"] += job.held_bytes * len(spec.selections) * rates.fresh_byte
    seconds["solve"] = n_fits * per_fit / job.ranks
    write_byte = rates.write_byte / min(job.ranks, rates.writers)
    seconds["write"] = job.disk_bytes * write_byte
    if options.checkpoint_every:
        n_checkpoints = sum(seconds.values()) // options.checkpoint_every
        seconds["checkpoint"] = n_checkpoints * job.checkpoint_bytes * write_byte
    return seconds


def time_limit(seconds: float) -> str:
    """For --time, in whole minutes."""
    minutes = math.ceil(max(_MARGIN * seconds + _COMPILING_S, _SHORTEST_LIMIT_S) / 60)
    return f"{minutes // 60:02}:{minutes % 60:02}:00"
