"""A pass over the data: all ranks read their shares in step, a round of samples at a time."""

import contextlib
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Protocol, Self

import numpy as np

from hpcmap.base.progress import Progress
from hpcmap.base.stopwatch import Stopwatch
from hpcmap.base.team import Team, abort_if_alone
from hpcmap.read.observation import PairModel
from hpcmap.run.map_spec import MapSpec
from hpcmap.run.rounds import Round, round_length
from hpcmap.run.timeline import Piece, Selection, count_samples, own_share

# Subtracts something from a round's records. All ranks call it together, so it may communicate.
Correction = Callable[[Round], None]


@dataclass(frozen=True)
class Run:
    """What all the passes of a run share."""

    spec: MapSpec
    team: Team
    group: Team  # the ranks that share a pair with this one; `team` itself if all do
    n_groups: int
    progress: Progress
    stopwatch: Stopwatch

    @property
    def group_index(self) -> int:
        return self.team.group_index(self.n_groups)

    @contextlib.contextmanager
    def in_groups(self) -> Iterator[None]:
        """Run a block of the group's collectives. If it fails in one group, it fails in all."""
        with contextlib.ExitStack() as stack:
            if self.n_groups > 1:
                stack.enter_context(self.team.together())
                stack.enter_context(abort_if_alone(self.group))
            yield


@dataclass
class Bookmark:
    """How far a run has got: the same on all ranks, and in plain values for a checkpoint."""

    finished: list[dict[str, Any]] = field(default_factory=list)  # outcome of each selection
    files: list[str] = field(default_factory=list)  # staged so far
    # Of the selection under way:
    pair: int = 0
    remaining: list[list[int]] | None = None  # pieces of that pair; None before it starts
    counts: dict[str, list[int]] = field(default_factory=dict)  # used, flagged, not finite
    methods: list[int] = field(default_factory=lambda: [0, 0])  # Fourier and Legendre fits
    checks: dict[str, Any] = field(default_factory=dict)  # what hpcmap.run.checks has gathered

    def finish_selection(self, outcome: dict[str, Any]) -> None:
        self.finished.append({**outcome, "counts": self.counts, "methods": self.methods})
        self.pair, self.remaining, self.counts, self.methods = 0, None, {}, [0, 0]


class Taker(Protocol):
    """Work on a round that needs no other rank, and so is best done before the ranks meet."""

    def number_of(self, model: PairModel) -> int: ...

    def take(self, samples: Round) -> None: ...


@dataclass
class Pass:
    """One reading of a selection's samples, less the corrections. Iterating is collective."""

    run: Run
    selection: Selection
    label: str = "mapping"
    corrections: tuple[Correction, ...] = ()
    bookmark: Bookmark = field(default_factory=Bookmark)
    # Asked on each rank in every round. If any says yes, `Round.is_break` is set on all.
    wants_break: Callable[[], bool] = lambda: False

    def less(self, correction: Correction) -> Self:
        return replace(self, corrections=(*self.corrections, correction))

    def again(self, label: str) -> "Pass":
        """A further reading of the same samples, from their start."""
        return Pass(self.run, self.selection, label, self.corrections)

    def __iter__(self) -> Iterator[Round]:
        for turn in self.turns():
            yield from self.rounds(turn)

    def turns(self) -> Iterator[tuple[str, ...]]:
        """Each group of ranks takes one pair a turn, so memory does not grow with the pairs."""
        run, mark, pairs = self.run, self.bookmark, self.selection.pairs
        self._round = Round(run.spec, round_length(run.group.size), run.stopwatch)
        self._left = {name: count_samples(self._pieces(name)) for name in pairs[mark.pair :]}
        with run.progress.bar(sum(self._left.values()), self.label) as self._bar:
            while turn := pairs[mark.pair : mark.pair + run.n_groups]:
                yield turn
                mark.pair, mark.remaining = mark.pair + len(turn), None
        del self._round

    def rounds(self, turn: tuple[str, ...], taker: Taker | None = None) -> Iterator[Round]:
        run, team, group, samples = self.run, self.run.team, self.run.group, self._round
        own = turn[run.group_index : run.group_index + 1]  # may be none in the last turn
        segments = [segment for name in own for segment in run.spec.catalog.segments(name)]
        pieces = [piece for name in own for piece in self._pieces(name)]
        numbers = [taker.number_of(segment.model) if taker else 0 for segment in segments]
        self.share: deque[Piece] = own_share(pieces, segments, group.rank, group.size)
        counts = [self.bookmark.counts.setdefault(name, [0, 0, 0]) for name in turn]
        samples.keeps_angles = bool(self.corrections) or taker is None
        with run.stopwatch("read"), run.in_groups():
            for segment in segments:
                segment.observation.prepare(segment.pair, group)
        while any(self._left[name] for name in turn):
            status = np.zeros((run.n_groups + 1, 4), np.int64)
            with run.stopwatch("combine"):
                with team.together():
                    found = samples.read(self.share, segments, numbers, self.selection)
                    if taker and not self.corrections:
                        taker.take(samples)
                for correction in self.corrections:
                    correction(samples)
                if taker and self.corrections:
                    with team.together():
                        taker.take(samples)
                status[run.group_index], status[-1, 0] = found, self.wants_break()
                *by_group, (samples.is_break, *_) = team.sum(status).tolist()
            for name, tally, (taken, *found) in zip(turn, counts, by_group, strict=False):
                self._left[name] -= taken
                tally[:] = map(sum, zip(tally, found, strict=True))
                self._bar.update(taken)
            samples.n_taken = by_group[run.group_index][0]
            samples.n_left_of_pair = sum(self._left[name] for name in own)
            samples.n_left = sum(self._left.values())
            yield samples

    def _pieces(self, name: str) -> list[Piece]:
        mark = self.bookmark
        if mark.remaining is not None and name == self.selection.pairs[mark.pair]:
            return [Piece(*piece) for piece in mark.remaining]
        return self.selection.pieces(self.run.spec.catalog.segments(name))
