"""Keeping what pairs share, such as the boresight, in memory that the run can spare."""

from hpcmap.run.map_spec import MapSpec
from hpcmap.run.memory.coverage import widest_coverage
from hpcmap.run.memory.model import MemoryModel

_ENDS_BYTES = 1 << 20  # a rank's stretch of time starts and ends within blocks


def bytes_to_keep(spec: MapSpec, ranks: int, room: float) -> int:
    """On each of the `ranks` of a pair group, which has `room` for the rest of the run."""
    shared = sum(observation.shared_bytes for observation in spec.catalog.observations)
    if not shared or len(spec.catalog.pair_names) < 2:
        return 0
    spare = room - 2 * MemoryModel(spec, widest_coverage(spec), ranks).least
    return int(max(0, min(shared / ranks + _ENDS_BYTES, spare / 4)))
