"""Letting groups of ranks take different pairs, each still split by time.

With all ranks on one pair, nearly every sample crosses the network. With a group on each node,
samples stay on the node that read them, and only the totals cross, once. The price is memory:
each group holds the sums and totals of all the sky that it sees.
"""

from hpcmap.errors import InputError
from hpcmap.run.map_spec import MapSpec
from hpcmap.run.memory.coverage import widest_coverage
from hpcmap.run.memory.model import MemoryModel

_LEAST_EFFICIENCY = 0.9


def count_groups(spec: MapSpec, ranks: int, ranks_per_node: int, room: float) -> int:
    """As --pair-groups asks; or else as many groups of whole nodes as fit and are kept busy."""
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
