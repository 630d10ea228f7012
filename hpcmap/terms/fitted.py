"""The terms once they are known: subtracting them from samples, and showing them to the user."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from hpcmap.accumulate.pointing import HALF_DIFFERENCE
from hpcmap.base.team import Team
from hpcmap.kernels.lanes import WIDTH
from hpcmap.terms.kinds.kind import Kind, Slots
from hpcmap.terms.lookup import Lookup
from hpcmap.terms.segments import Located, Segments


class FittedTerms:
    """`tables[kind][set, layer, amplitude]` are this rank's own. All methods are collective.

    The layers are the difference, the sum, and the weight that the fit had for each amplitude.
    """

    def __init__(self, segments: Segments, tables: dict[Kind, np.ndarray], team: Team) -> None:
        self.segments, self._team = segments, team
        self.tables = {kind: table for kind, table in tables.items() if kind.is_subtracted}

    def _fetch(self, kind: Kind, sets: np.ndarray) -> np.ndarray:
        owned = self.tables[kind].reshape(-1, 3 * kind.size)
        return Lookup(self._team, kind.bounds, sets).fetch(owned).reshape(-1, 3, kind.size)

    def subtract(self, samples: Located) -> None:
        """A correction for a pass."""
        baselines, sizes = self.segments.runs(samples.stretches)
        n = samples.records.shape[1]
        rows = _padded(np.repeat(np.arange(1, len(sizes) + 1, dtype=np.int32), sizes))
        values = np.zeros((2, len(rows)))
        for kind in self.tables:
            wanted, sets = kind.sets_of(np.append(0, baselines))
            slots = Slots(rows, sets, list(map(_padded, kind.words(samples))))
            table = self._fetch(kind, wanted)
            for stream in kind.streams:
                kind.add(np.ascontiguousarray(table[:, stream]), slots, values[stream])
        samples.records[HALF_DIFFERENCE:] -= values[:, :n]

    def described(self) -> Iterator[tuple[str, list[dict[str, Any]] | None]]:
        """Each pair's name and, on one rank, the content of each of its observations."""
        team, segments = self._team, self.segments
        for first in range(0, len(segments.pairs), team.size):
            pair, content = first + team.rank, []
            if is_real := pair < len(segments.pairs):
                own = segments.all[slice(*segments.first_of_pair[pair : pair + 2])]
                content = [dict[str, Any](source=segment.observation.label) for segment in own]
            for kind in self.tables:
                sets = kind.sets_of_pair(pair) if is_real else np.empty(0, np.int64)
                table = self._fetch(kind, sets)
                with team.together():
                    described = kind.describe(pair, table) if is_real else []
                    for observation, datasets in zip(content, described, strict=False):
                        observation[kind.name] = datasets
            for rank, name in enumerate(segments.pairs[first : first + team.size]):
                yield name, content if rank == team.rank else None


def _padded(values: np.ndarray) -> np.ndarray:
    words = np.zeros(-(-len(values) // WIDTH) * WIDTH, np.int32)
    with np.errstate(invalid="ignore"):  # anything may lie under a flag
        words[: len(values)] = values
    return words
