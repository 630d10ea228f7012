"""Fetching amplitudes from the ranks that own them, and adding to them there."""

import numpy as np

from hpcmap.base.team import Team
from hpcmap.kernels.jit import kernel


class Lookup:
    """Rank r owns the rows from `bounds[r]` to `bounds[r + 1]` of a table. All is collective.

    Each rank says once which rows it wants, in any order and with repeats.
    """

    def __init__(self, team: Team, bounds: np.ndarray, wanted: np.ndarray) -> None:
        self._team, self._n_owned = team, int(bounds[team.rank + 1] - bounds[team.rank])
        self._served, self._order = wanted, None
        if team.size > 1:
            owners = np.searchsorted(bounds, wanted, "right") - 1
            self._order = np.argsort(owners, kind="stable")
            self._asked = np.bincount(owners, minlength=team.size)
            self._answered = team.exchange(self._asked, np.ones(team.size, np.int64))
            self._served = team.exchange(wanted[self._order], self._asked) - bounds[team.rank]

    def fetch(self, owned: np.ndarray) -> np.ndarray:
        """The rows wanted, given this rank's own `owned[row, column]`."""
        rows = owned.take(self._served, axis=0)
        if self._order is None:
            return rows
        answers = self._team.exchange(rows, self._answered)
        rows = np.empty_like(answers)
        rows[self._order] = answers
        return rows

    def add_up(self, rows: np.ndarray) -> np.ndarray:
        """The transpose of `fetch`."""
        if self._order is not None:
            rows = self._team.exchange(rows.take(self._order, axis=0), self._asked)
        owned = np.zeros((self._n_owned, rows.shape[1]))
        _add_rows(rows, self._served, owned)
        return owned


@kernel
def _add_rows(rows: np.ndarray, places: np.ndarray, table: np.ndarray) -> None:
    for i in range(len(places)):
        for column in range(rows.shape[1]):
            table[np.uint64(places[i]), column] += rows[i, column]
