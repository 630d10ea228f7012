"""What the solver needs to know of a kind of term."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from hpcmap.base.team import Team
from hpcmap.terms.lookup import distinct
from hpcmap.terms.segments import Located, Segments, share_out


class Slots(NamedTuple):
    """Samples, as many as a multiple of WIDTH. Row 0 is padding."""

    rows: np.ndarray
    sets: np.ndarray  # for each row, which row of the table holds its amplitudes
    words: list[np.ndarray]  # this kind's own, as int32


# `Terms.probe` for one kind: takes and gives this rank's own amplitudes.
Probe = Callable[..., np.ndarray]


class Kind(ABC):
    """Amplitudes come in sets of `size`, which are numbered alike on all ranks.

    Rank r owns the sets from `bounds[r]` to `bounds[r + 1]`, as an array [set, amplitude].
    Unless a kind says otherwise, each segment has one set.
    """

    name: str
    weights: np.ndarray  # the diagonal of F' W F, for those owned; set by `prepare`
    size = 1
    n_words = 0  # held for each sample
    is_subtracted = True  # or only fitted, to keep something out of the other kinds
    streams: tuple[int, ...] = (0, 1)  # it is fitted in the difference, and in the sum

    def __init__(self, segments: Segments, team: Team) -> None:
        self.segments, self.team = segments, team
        self.bounds = share_out(np.ones(len(segments)), team.size)

    @property
    def owned(self) -> range:
        return range(self.bounds[self.team.rank], self.bounds[self.team.rank + 1])

    def zeros(self) -> np.ndarray:
        return np.zeros((len(self.owned), self.size))

    def sets_of(self, baselines: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The sets that these baselines' samples need, and each baseline's place among them."""
        return distinct(self.segments.of_baselines(baselines))

    def words(self, samples: Located) -> list[np.ndarray]:
        """`n_words` arrays of whole numbers that fit int32, one for each sample. Collective."""
        return []

    @abstractmethod
    def add(self, table: np.ndarray, slots: Slots, values: np.ndarray) -> None:
        """values += F table"""

    @abstractmethod
    def add_transposed(self, table: np.ndarray, slots: Slots, values: np.ndarray) -> None:
        """table += F' values"""

    @abstractmethod
    def prepare(self, probe: Probe) -> None:
        """Build the preconditioner, once the samples are held. Collective."""

    @abstractmethod
    def precondition(self, residual: np.ndarray) -> np.ndarray: ...

    def add_prior(self, unknowns: np.ndarray, result: np.ndarray) -> None:  # noqa: B027
        """result += C^-1 unknowns"""

    def amplitudes(self, unknowns: np.ndarray) -> np.ndarray:
        """A kind may be solved in an orthonormal basis of its own."""
        return unknowns

    def unknowns(self, amplitudes: np.ndarray) -> np.ndarray:
        """The way back, which may overwrite the amplitudes."""
        return amplitudes

    def fill_in(self, amplitudes: np.ndarray) -> np.ndarray:
        """Give values to the amplitudes that no sample set, for samples under the fit's mask."""
        return amplitudes

    def n_fitted(self) -> np.ndarray:
        """How many amplitudes the data set, in each segment that this rank owns; else 0."""
        return np.zeros(len(self.segments))

    def sets_of_pair(self, pair: int) -> np.ndarray:
        return np.arange(*self.segments.first_of_pair[pair : pair + 2])

    def describe(self, pair: int, amplitudes: np.ndarray) -> list[dict[str, Any]]:
        """Datasets for each of a pair's segments, from its `amplitudes[set, layer, size]`."""
        return []


def interpolate_over(values: np.ndarray, is_known: np.ndarray) -> None:
    if is_known.any() and not is_known.all():
        known = np.flatnonzero(is_known)
        values[~is_known] = np.interp(np.flatnonzero(~is_known), known, values[known])
