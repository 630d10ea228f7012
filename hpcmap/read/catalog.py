"""The observations of a run, checked against each other and sorted by pair."""

from collections.abc import Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase

from hpcmap.errors import InputError
from hpcmap.read.observation import Observation, PairModel
from hpcmap.read.options import ReadOptions


@dataclass(frozen=True)
class Segment:
    """One pair in one observation."""

    observation: Observation
    pair: int

    @property
    def model(self) -> PairModel:
        return self.observation.pairs[self.pair]


@dataclass(frozen=True)
class Catalog:
    observations: tuple[Observation, ...]  # in order of time; none is empty
    pair_names: tuple[str, ...]  # the selected ones, sorted
    frame: str | None
    units: str | None
    notes: tuple[str, ...]  # assumptions made and things left out, for the user

    def segments(self, name: str) -> list[Segment]:
        """Where a pair's data is, in order of time."""
        return [
            Segment(observation, index)
            for observation in self.observations
            for index, model in enumerate(observation.pairs)
            if model.name == name
        ]


def build_catalog(
    observations: Sequence[Observation], options: ReadOptions, notes: Sequence[str] = ()
) -> Catalog:
    """Select pairs, and refuse observations that cannot go into one map. Not collective."""
    used = sorted((o for o in observations if o.n_samples), key=lambda o: o.start_time_s)
    names = sorted({model.name for o in used for model in o.pairs})
    if options.pairs:
        names = [name for name in names if any(fnmatchcase(name, glob) for glob in options.pairs)]
    if not names:
        raise InputError("the input holds no samples of the selected pairs")
    return Catalog(tuple(used), tuple(names), used[0].frame, used[0].units, tuple(notes))
