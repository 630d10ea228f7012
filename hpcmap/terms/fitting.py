"""Solving for the terms of one stream, and measuring the noise that the solution leaves."""

from collections.abc import Sequence

import numpy as np

from hpcmap.terms import noise
from hpcmap.terms.gaps import Gaps
from hpcmap.terms.held.store import Part
from hpcmap.terms.kinds.baselines import Baselines
from hpcmap.terms.slow_modes import SlowModes
from hpcmap.terms.system import Amplitudes, PartStep, System, Terms

_ROUNDING = 1e-13  # of F' W d: a residual below this is rounding error
_CLEARLY_BETTER = 3


class StreamFit(System):
    """All methods are collective."""

    def __init__(self, terms: Terms, stream: int, slow_modes: SlowModes | None = None) -> None:
        super().__init__(terms, stream, lambda part: part.load_data(stream))
        self.baselines = next((k for k in self.kinds if isinstance(k, Baselines)), None)
        self.offsets: Amplitudes = {}
        self._gaps: Gaps | None = None
        self._rounding, self._slow_modes = 0.0, slow_modes

    def use_prior(self, drifts: Sequence[Sequence[noise.Drift]]) -> None:
        assert self.baselines is not None
        self.baselines.use_prior(drifts, self._left_by_pixels())
        self._gaps = Gaps(self.baselines)
        if self._slow_modes:
            self._slow_modes.use_prior()

    def _left_by_pixels(self) -> float:
        """The share of white noise that the map leaves in the residual."""
        store = self.terms.store
        counts = store.n_pixels if self.stream else store.n_unknowns, store.n_samples
        unknowns, n_samples = self.terms.team.sum(np.array(counts))
        return max(1 - unknowns / max(n_samples, 1), 0.01)

    def precondition(self, residual: np.ndarray) -> np.ndarray:
        step = super().precondition(residual)
        for level in (self._gaps, self._slow_modes):
            if level:
                level.add_to(step, residual)
        return step

    def take_out_offsets(self) -> np.ndarray:
        """Subtract each segment's mean from the data, and return the right-hand side.

        Offsets then neither set the scale of the residual nor stay in modes that the data leaves
        free. Data that has none is left as it is, or those modes would lose the signal's mean.
        """
        baselines = self.baselines
        totals = self.terms.sweep([self.load, Part.weigh], self.kinds)
        self._rounding = _ROUNDING * self.norm(np.concatenate([*totals.values()], axis=None))
        if baselines is None:
            return self.right_hand_side()
        sums = np.zeros((2, len(baselines.segments)))
        for number, place in baselines.stretches:
            sums[:, number] += totals[baselines][place].sum(), baselines.weights[place].sum()
        total, weight = self.terms.team.sum(sums)
        # The sum keeps its mean over all the data, which is all that is known of the monopole.
        kept = total.sum() / weight.sum() if self.stream and weight.any() else 0.0
        means = np.divide(total - kept * weight, weight, out=0 * total, where=weight > 0)
        store = self.terms.store
        lowest = store.scales[self.stream, :, 0]
        before = lowest.copy()
        lowest -= means[store.segment]
        without = self.right_hand_side()
        # The most that the means can add to the baselines' part, which can spare a sweep.
        heaviest = self.terms.team.max(np.array([baselines.weights.max(initial=0)]))[0]
        size, added = self.norm(without), np.sqrt(heaviest * (weight @ means**2))
        if len(self.kinds) > 1 or size > _CLEARLY_BETTER * (size - added):
            lowest[:] = before
            if size > _CLEARLY_BETTER * self.norm(right := self.right_hand_side()):
                return right
            lowest -= means[store.segment]
        of_stretches = means[[number for number, _ in baselines.stretches]]
        self.offsets = {baselines: np.repeat(of_stretches, baselines.lengths)[:, None]}
        return without

    def scale(self, right: np.ndarray, tolerance: float) -> float:
        """What the residual is measured against."""
        return max(self.norm(right), self._rounding / tolerance, 1e-300)

    def subtracter(self, solution: np.ndarray) -> PartStep:
        return self.terms.adder(self.amplitudes(-solution))

    def answer(self, solution: np.ndarray) -> Amplitudes:
        return {
            kind: kind.fill_in(amplitudes.copy()) + self.offsets.get(kind, 0.0)
            for kind, amplitudes in self.amplitudes(solution).items()
        }

    def take_polarisation_from(self, difference: "StreamFit", solution: np.ndarray) -> None:
        """For the sum of pairs that are not ideal, which sees a little of Q and U."""
        subtract = difference.subtracter(solution)

        def load(part: Part) -> None:
            difference.load(part)
            subtract(part)
            difference.project(part)
            polarised = part.polarisation_in_sum()
            part.load_data(self.stream)
            part.values -= polarised

        self.load = load

    def measure_drifts(self, solution: np.ndarray, pairs: list[int]) -> dict[int, noise.Drift]:
        """The noise of these pairs, from their data less the map and the other kinds of term."""
        from ducc0.fft import dct

        baselines, team = self.baselines, self.terms.team
        assert baselines is not None
        segments = baselines.segments
        steps: list[PartStep] = [self.load, self.subtracter(solution), self.project]
        sums = self.terms.sweep(steps, [baselines])[baselines][:, 0]
        steps.append(lambda part: np.square(part.values, out=part.values))
        squares = self.terms.sweep(steps, [baselines])[baselines][:, 0]
        levels = self.amplitudes(solution)[baselines][:, 0]
        bands = np.zeros((len(segments.pairs), 3, noise.N_BANDS))
        within = np.zeros((len(segments.pairs), 2))
        for number, place in baselines.stretches:
            seen = place.start + np.flatnonzero(baselines.weights[place])
            if len(seen):
                span, pair = slice(seen[0], seen[-1] + 1), segments.pair[number]
                weight, length = segments.weight[number], segments.length[number]
                weights, full = baselines.weights[seen, 0], weight * length
                scatter = np.sum(squares[seen] / weight - sums[seen] ** 2 / weights)
                within[pair] += round(weights.sum() / weight) - len(seen), scatter * (length > 1)
                means = levels[span] + sums[span] / full
                modes = dct(means, 2, inorm=1) * full / np.sqrt(weights.sum() / len(means))
                noise.add_to_bands(bands[pair], modes, length, segments.rate_hz[number])
        kept = self._left_by_pixels()
        team.sum(bands), team.sum(within)
        found = {}
        for pair in pairs[team.rank :: team.size]:
            own = segments.pair == pair
            length, rate_hz = (np.median(of[own]) for of in (segments.length, segments.rate_hz))
            found[pair] = noise.fit_drift(bands[pair], within[pair], length, rate_hz, kept)
        return {pair: drift for part in team.allgather(found) for pair, drift in part.items()}
