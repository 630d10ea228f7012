"""Baselines: a constant for every few seconds, which takes up 1/f noise and offsets.

With a prior they are solved as the cosine transform (DCT-II) of each stretch, in which the prior
is diagonal and the mean, which is left free, is one coefficient.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from hpcmap.base.team import Team
from hpcmap.combine.scatter import join_ranges
from hpcmap.kernels.jit import inline, kernel
from hpcmap.kernels.lanes import WIDTH
from hpcmap.kernels.memory import gather, get, prefetch, put, scatter
from hpcmap.read.observation import Observation
from hpcmap.terms.cosines import cosine_transform
from hpcmap.terms.kinds.kind import Kind, Probe, Slots, interpolate_over
from hpcmap.terms.lookup import distinct
from hpcmap.terms.noise import Drift, baseline_power
from hpcmap.terms.segments import Segments, share_out
from hpcmap.terms.vectors import add_product

# A stretch is a segment, unless that has more baselines than this: one rank transforms it.
LONGEST_STRETCH = 1 << 16
_AHEAD = 8  # steps
_LEAST_LEFT = 0.1  # however shallow the data, its deepest pixels leave far more than that
_QUIETEST = 1e-8  # of the white level; a prior with no drift at all would be infinite


class Baselines(Kind):
    name = "baselines"

    def __init__(self, segments: Segments, team: Team, *, has_prior: bool) -> None:
        super().__init__(segments, team)
        self.has_prior = has_prior
        counts = -(-segments.n_baselines // LONGEST_STRETCH)
        segment = np.repeat(np.arange(len(segments)), counts)
        within = join_ranges(np.zeros_like(counts), counts)
        firsts = segments.n_baselines[segment] * within // counts[segment]
        edges = np.append(segments.first_baseline[segment] + firsts, segments.first_baseline[-1])
        first, last = (cuts := share_out(np.diff(edges), team.size))[team.rank : team.rank + 2]
        self.edges, self.cuts = edges, cuts  # of all stretches; and which each rank owns
        self.bounds, self.lengths = edges[cuts], np.diff(edges[first : last + 1])
        places = itertools.pairwise((edges[first : last + 1] - edges[first]).tolist())
        self.stretches = [
            (int(number), slice(*place))
            for number, place in zip(segment[first:last], places, strict=True)
        ]
        self.inverse_prior = self.zeros()

    def sets_of(self, baselines: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return distinct(baselines)

    def add(self, table: np.ndarray, slots: Slots, values: np.ndarray) -> None:
        copy_to_rows(table.reshape(-1), slots.sets, levels := np.empty(len(slots.sets)))
        _add(levels, slots.rows, values)

    def add_transposed(self, table: np.ndarray, slots: Slots, values: np.ndarray) -> None:
        _add_transposed(totals := np.zeros(len(slots.sets)), slots.rows, values)
        add_from_rows(table.reshape(-1), slots.sets, totals)

    def prepare(self, probe: Probe) -> None:
        self.weights = probe(None)  # F' W F is diagonal
        self.typical_weights = self.weights.copy()
        for _, place in self.stretches if self.has_prior else ():
            weights = self.weights[place]
            self.typical_weights[place] = np.sum(weights**2) / weights.sum() if weights.any() else 0
        self.use_prior([])

    def use_prior(self, drifts: Sequence[Sequence[Drift]], left: float = 1.0) -> None:
        """`drifts[segment]` are the parts of its noise, each with its share of the white level.

        `left` is the share of the samples' freedom that the pixels' own unknowns leave.
        """
        segments, power = self.segments, functools.cache(baseline_power)
        for number, place in self.stretches if drifts and self.has_prior else ():
            length, count = int(segments.length[number]), place.stop - place.start
            parts = [power(d, count, length, segments.rate_hz[number]) for d in drifts[number]]
            drift = np.sum(parts, axis=0)
            inverse = segments.weight[number] * length / np.maximum(drift, _QUIETEST)
            self.inverse_prior[place.start + 1 : place.stop, 0] = inverse
        self.left = max(left, _LEAST_LEFT)
        diagonal = self.left * self.typical_weights + self.inverse_prior
        self._preconditioner = np.divide(1, diagonal, out=self.zeros(), where=diagonal > 0)

    def add_prior(self, unknowns: np.ndarray, result: np.ndarray) -> None:
        if self.has_prior:
            add_product(*(array.reshape(-1) for array in (result, self.inverse_prior, unknowns)))

    def precondition(self, residual: np.ndarray) -> np.ndarray:
        return self._preconditioner * residual

    def amplitudes(self, unknowns: np.ndarray) -> np.ndarray:
        return cosine_transform(unknowns.T, self.lengths, 3).T if self.has_prior else unknowns

    def unknowns(self, amplitudes: np.ndarray) -> np.ndarray:
        if self.has_prior:
            cosine_transform(amplitudes.T, self.lengths, 2, in_place=True)
        return amplitudes

    def fill_in(self, amplitudes: np.ndarray) -> np.ndarray:
        for _, place in () if self.has_prior else self.stretches:
            interpolate_over(amplitudes[place, 0], self.weights[place, 0] > 0)
        return amplitudes

    def n_fitted(self) -> np.ndarray:
        counts = super().n_fitted()
        for number, place in self.stretches:
            weights = self.typical_weights[place]
            modes = np.sum(weights / np.maximum(weights + self.inverse_prior[place], 1e-300))
            counts[number] += modes * np.mean(self.weights[place] > 0) ** self.has_prior
        return counts

    def sets_of_pair(self, pair: int) -> np.ndarray:
        return np.arange(
            *self.segments.first_baseline[self.segments.first_of_pair[pair : pair + 2]]
        )

    def describe(self, pair: int, amplitudes: np.ndarray) -> list[dict[str, Any]]:
        segments, described = self.segments, []
        for number in super().sets_of_pair(pair):
            own, amplitudes = np.split(amplitudes, [segments.n_baselines[number]])
            observation = segments.all[number].observation
            starts = np.arange(len(own)) * segments.length[number]
            datasets = {"first_sample": starts, "difference": own[:, 0, 0], "sum": own[:, 1, 0]}
            datasets["weight"] = own[:, 2, 0]
            if observation.sample_rate_hz:
                datasets["start_time_s"] = _times_s(observation, starts)
            described.append(datasets)
        return described


def _times_s(observation: Observation, samples: np.ndarray) -> np.ndarray:
    if observation.part_of is not None:
        return observation.start_time_s + samples / (observation.sample_rate_hz or 1)
    blocks = np.split(samples, np.flatnonzero(np.diff(samples >> 20)) + 1)
    return np.concatenate([observation.times_s(b[0], b[-1] + 1)[b - b[0]] for b in blocks])


@inline
def _look_ahead(table: np.ndarray, sets: np.ndarray, step: int) -> None:
    """Rows come in runs of adjacent baselines, so every other one finds most cache lines."""
    prefetch(sets, (step + 3 * _AHEAD) * WIDTH)
    first = min(step + _AHEAD, len(sets) // WIDTH - 1) * WIDTH
    for lane in range(0, WIDTH, 2):
        prefetch(table, sets[np.uint64(first + lane)])


@kernel
def copy_to_rows(table: np.ndarray, sets: np.ndarray, levels: np.ndarray) -> None:
    """The samples of a part can then find their baselines in the cache."""
    for step in range(len(sets) // WIDTH):
        _look_ahead(table, sets, step)
        put(levels, step, gather(table, sets, step))
    for row in range(len(sets) // WIDTH * WIDTH, len(sets)):
        levels[row] = table[sets[row]]


@kernel
def add_from_rows(table: np.ndarray, sets: np.ndarray, totals: np.ndarray) -> None:
    for step in range(len(sets) // WIDTH):
        _look_ahead(table, sets, step)
        scatter(table, sets, step, get(totals, step))
    for row in range(len(sets) // WIDTH * WIDTH, len(sets)):
        table[sets[row]] += totals[row]


@kernel
def _add(levels: np.ndarray, rows: np.ndarray, values: np.ndarray) -> None:
    for step in range(len(rows) // WIDTH):
        put(values, step, get(values, step) + gather(levels, rows, step))


@kernel
def _add_transposed(totals: np.ndarray, rows: np.ndarray, values: np.ndarray) -> None:
    for i in range(len(rows)):
        totals[np.uint32(rows[i])] += values[i]
