"""Fetching amplitudes from the ranks that own them, and adding to them there."""

import numpy as np

from hpcmap.base import team as messages
from hpcmap.base.team import Team
from hpcmap.kernels.jit import kernel


def distinct(numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As np.unique with the inverse, but without sorting where the numbers lie close together."""
    if not len(numbers) or numbers.max() > 8 * len(numbers):
        wanted, places = np.unique(numbers, return_inverse=True)
        return wanted, places.astype(np.int32)
    is_wanted = np.zeros(numbers.max() + 1, bool)
    is_wanted[numbers] = True
    return np.flatnonzero(is_wanted), (np.cumsum(is_wanted, dtype=np.int32) - 1)[numbers]


class Lookup:
    """Rank r owns the rows from `bounds[r]` to `bounds[r + 1]` of a table. All is collective.

    Each rank says once which rows it wants, in rising order.
    """

    def __init__(self, team: Team, bounds: np.ndarray, wanted: np.ndarray) -> None:
        self._team, self._n_owned = team, int(bounds[team.rank + 1] - bounds[team.rank])
        self._asked = np.diff(np.searchsorted(wanted, bounds))
        self._answered = team.exchange(self._asked, np.ones(team.size, np.int64))
        self._served = team.exchange(wanted, self._asked) - bounds[team.rank]
        self.n_rows = len(wanted)

    def fetch(self, owned: np.ndarray) -> np.ndarray:
        """The rows wanted, given this rank's own `owned[row, column]`."""
        return self._team.exchange(owned.take(self._served, axis=0), self._answered)

    def add_up(self, rows: np.ndarray) -> np.ndarray:
        """The transpose of `fetch`."""
        owned = np.zeros((self._n_owned, rows.shape[1]))
        self.add_to(owned, rows)
        return owned

    def add_to(self, owned: np.ndarray, rows: np.ndarray) -> None:
        _add_rows(self._team.exchange(rows, self._asked), self._served, owned)


class WholeTable:
    """A `Lookup` of every row, which needs no list of them. What it returns may not be a copy."""

    def __init__(self, team: Team, bounds: np.ndarray) -> None:
        self._team, self._counts, self.n_rows = team, np.diff(bounds), int(bounds[-1])

    def fetch(self, owned: np.ndarray) -> np.ndarray:
        return self._team.join(owned, self._counts)

    def add_up(self, rows: np.ndarray) -> np.ndarray:
        return self._team.sum_and_share(rows, self._counts)


def cheapest_lookup(
    team: Team, bounds: np.ndarray, width: int, wanted: np.ndarray, places: np.ndarray
) -> tuple[Lookup | WholeTable, np.ndarray]:
    """Also returns where the `places` among those wanted are in what it fetches. Collective."""
    if team.any(2 * len(wanted) < bounds[-1]) or 8 * width * bounds[-1] > messages.MESSAGE_BYTES:
        return Lookup(team, bounds, wanted), places
    return WholeTable(team, bounds), wanted.astype(np.int32)[places]


@kernel
def _add_rows(rows: np.ndarray, places: np.ndarray, table: np.ndarray) -> None:
    for i in range(len(places)):
        for column in range(rows.shape[1]):
            table[np.uint64(places[i]), column] += rows[i, column]
