"""Keeping what pairs share, such as the boresight, in memory that the run can spare."""

from hpcmap.run.map_spec import MapSpec
from hpcmap.run.memory.coverage import widest_coverage
from hpcmap.run.memory.model import MemoryModel

_ENDS_BYTES = 1 << 20  # a rank's stretch of time starts and ends within blocks


def keep_shared(spec: MapSpec, ranks: int, room: float) -> int:
    """Let the readers keep it, with `ranks` to a pair. Returns what it takes of `room`."""
    shared = sum(observation.shared_bytes for observation in spec.catalog.observations)
    if not shared or len(spec.catalog.pair_names) < 2:
        return 0
    spare = room - 2 * MemoryModel(spec, widest_coverage(spec), ranks).least
    n_bytes = int(max(0, min(shared / ranks + _ENDS_BYTES, spare / 4)))
    for observation in spec.catalog.observations:
        observation.keep_shared(n_bytes)
    return n_bytes
