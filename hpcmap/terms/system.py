"""The normal equations of the terms in time: (F' W Z F + C^-1) a = F' W Z d."""

import functools
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from hpcmap.base.team import Team
from hpcmap.terms.held.arrivals import FIRST_EXTRA
from hpcmap.terms.held.projection import Flow
from hpcmap.terms.held.store import Part, Store
from hpcmap.terms.kinds.baselines import Baselines, add_from_rows, copy_to_rows
from hpcmap.terms.kinds.kind import Kind, Slots
from hpcmap.terms.lookup import cheapest_lookup
from hpcmap.terms.vectors import dots

Amplitudes = dict[Kind, np.ndarray]  # those that this rank owns
PartStep = Callable[[Part], object]


class Terms:
    """F, on the samples that the ranks hold. All methods are collective."""

    def __init__(self, store: Store, kinds: Sequence[Kind], team: Team) -> None:
        self.store, self.kinds, self.team = store, kinds, team
        self._of_rows = np.empty((2, store.most_rows))
        self._links, first = {}, FIRST_EXTRA
        for kind in kinds:
            words, first = range(first, first + kind.n_words), first + kind.n_words
            lookup, sets = cheapest_lookup(
                team, kind.bounds, kind.size, *kind.sets_of(store.baseline)
            )
            self._links[kind] = lookup, sets, words

    def _slots(self, kind: Kind, part: Part) -> Slots:
        _, sets, words = self._links[kind]
        return Slots(part.rows, sets[part.span], list(map(part.word, words)))

    def adder(self, amplitudes: Amplitudes) -> PartStep:
        """A step that adds F `amplitudes` to a part's values."""
        tables = {kind: self._links[kind][0].fetch(own) for kind, own in amplitudes.items()}

        def add(part: Part) -> None:
            for kind, table in tables.items():
                kind.add(table, self._slots(kind, part), part.values)

        return add

    def sweep(self, steps: Sequence[PartStep], kinds: Sequence[Kind]) -> Amplitudes:
        """F' of the values that the steps make in each part."""
        tables = {kind: np.zeros((self._links[kind][0].n_rows, kind.size)) for kind in kinds}
        with self.team.together():
            for part in self.store.parts():
                for step in steps:
                    step(part)
                for kind, table in tables.items():
                    kind.add_transposed(table, self._slots(kind, part), part.values)
        return {kind: self._links[kind][0].add_up(table) for kind, table in tables.items()}

    def sweep_projected(self, stream: int, amplitudes: Amplitudes) -> Amplitudes:
        """F' W Z F `amplitudes`, on which the solver spends its time."""
        baselines = next((kind for kind in amplitudes if isinstance(kind, Baselines)), None)
        others = {kind: own for kind, own in amplitudes.items() if kind is not baselines}
        steps = [Part.clear, self.adder(others)] if others else []
        if baselines is None:
            return self.sweep([*steps, lambda part: part.project(stream)], [*others])
        lookup, sets, _ = self._links[baselines]
        table, result = lookup.fetch(amplitudes[baselines]).reshape(-1), np.zeros(lookup.n_rows)

        def project(part: Part) -> None:
            own = sets[part.span]
            flow = Flow(part.values if others else result[:0], *self._of_rows[:, : len(own)])
            copy_to_rows(table, own, flow.levels)
            flow.totals[:] = 0
            part.project(stream, flow)
            add_from_rows(result, own, flow.totals)

        sums = self.sweep([*steps, project], [*others])
        return {baselines: lookup.add_up(result[:, None]), **sums}

    def probe(
        self, kind: Kind, amplitudes: np.ndarray | None, *, projected: bool = False
    ) -> np.ndarray:
        """F' W F of one kind, or F' W Z F in the difference. None gives F' W of a constant 1."""
        steps: list[PartStep] = [lambda part: part.values.fill(amplitudes is None)]
        if amplitudes is not None:
            steps.append(self.adder({kind: amplitudes}))
        steps.append((lambda part: part.project(0)) if projected else Part.weigh)
        return self.sweep(steps, [kind])[kind]

    def prepare(self) -> None:
        for kind in self.kinds:
            kind.prepare(functools.partial(self.probe, kind))


class System:
    """For half the difference (stream 0) or half the sum (1).

    A vector holds this rank's unknowns of every kind, end to end. `load` gives a part its data.
    """

    def __init__(self, terms: Terms, stream: int, load: PartStep) -> None:
        self.terms, self.stream, self.load = terms, stream, load
        self.kinds = [kind for kind in terms.kinds if stream in kind.streams]

    def project(self, part: Part) -> None:
        part.project(self.stream)

    def amplitudes(self, vector: np.ndarray) -> Amplitudes:
        return {kind: kind.amplitudes(own) for kind, own in split(self.kinds, vector)}

    def vector(self, amplitudes: Amplitudes) -> np.ndarray:
        parts = (k.unknowns(amplitudes[k]) if k in amplitudes else k.zeros() for k in self.kinds)
        return _joined(parts)

    def right_hand_side(self, *steps: PartStep) -> np.ndarray:
        """F' W Z d, with further steps done to d first."""
        return self.vector(self.terms.sweep([self.load, *steps, self.project], self.kinds))

    def apply(self, vector: np.ndarray) -> np.ndarray:
        result = self.vector(self.terms.sweep_projected(self.stream, self.amplitudes(vector)))
        ours, theirs = split(self.kinds, result), split(self.kinds, vector)
        for (kind, part), (_, unknowns) in zip(ours, theirs, strict=True):
            kind.add_prior(unknowns, part)
        return result

    def precondition(self, residual: np.ndarray) -> np.ndarray:
        parts = (kind.precondition(own) for kind, own in split(self.kinds, residual))
        return _joined(parts)

    def dots(self, common: np.ndarray, first: np.ndarray, second: np.ndarray) -> list[float]:
        return self.terms.team.sum(dots(common, first, second)).tolist()

    def norm(self, vector: np.ndarray) -> float:
        return self.dots(vector, vector, vector)[0] ** 0.5


def _joined(parts: Iterator[np.ndarray]) -> np.ndarray:
    flat = [part.reshape(-1) for part in parts]
    return flat[0] if len(flat) == 1 else np.concatenate(flat)


def split(kinds: Sequence[Kind], vector: np.ndarray) -> Iterator[tuple[Kind, np.ndarray]]:
    """Views of each kind's part."""
    start = 0
    for kind in kinds:
        stop = start + len(kind.owned) * kind.size
        yield kind, vector[start:stop].reshape(-1, kind.size)
        start = stop
