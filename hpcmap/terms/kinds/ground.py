"""Pickup from the ground: a piecewise-linear function of azimuth, in each segment."""

import math
from typing import Any

import numpy as np

from hpcmap.accumulate.pointing import TAG
from hpcmap.base.team import Team
from hpcmap.errors import InputError
from hpcmap.kernels.jit import inline, kernel
from hpcmap.terms.held.arrivals import to_units
from hpcmap.terms.kinds.kind import Kind, Probe, Slots, interpolate_over
from hpcmap.terms.segments import Located, Segments

_FAINTEST = 1e-9  # of a segment's best knot: what is left when a sample lies on the next knot


class Ground(Kind):
    """A set holds the values at knots, which stand from azimuth 0 to 360 degrees or just beyond."""

    name, n_words = "ground", 1

    def __init__(self, segments: Segments, team: Team, step_deg: float) -> None:
        super().__init__(segments, team)
        self._step_deg, self.size = step_deg, math.ceil(360 / step_deg) + 1
        self._knots_per_unit = 360 / step_deg / 2**32

    def words(self, samples: Located) -> list[np.ndarray]:
        azimuth = np.empty(samples.records.shape[1])
        with self.team.together():
            for segment, start, place in samples.stretches:
                observation = segment.observation
                azimuth[place] = observation.read_azimuth(start, start + place.stop - place.start)
                is_bad = ~np.isfinite(azimuth[place]) & (samples.records[TAG, place] >= 0)
                if is_bad.any():
                    raise InputError(
                        f"{observation.label}: the azimuth of sample {start + is_bad.argmax()} "
                        "is not finite, and the sample is not flagged"
                    )
        return [to_units(azimuth)]

    def add(self, table: np.ndarray, slots: Slots, values: np.ndarray) -> None:
        _add(table, self._knots_per_unit, slots.rows, slots.sets, slots.words[0], values)

    def add_transposed(self, table: np.ndarray, slots: Slots, values: np.ndarray) -> None:
        _add_transposed(table, self._knots_per_unit, slots.rows, slots.sets, slots.words[0], values)

    def prepare(self, probe: Probe) -> None:
        # Knots overlap only with their neighbours, so alternate ones give the diagonal.
        combs = (self.zeros() + (np.arange(self.size) % 2 == parity) for parity in (0, 1))
        diagonal = sum((comb * probe(comb) for comb in combs), self.zeros())
        self._is_seen = diagonal > _FAINTEST * diagonal.max(axis=1, keepdims=True)
        self.weights = diagonal * self._is_seen
        self._inverse = np.divide(1, diagonal, out=self.zeros(), where=self._is_seen)

    def precondition(self, residual: np.ndarray) -> np.ndarray:
        return self._inverse * residual

    def fill_in(self, amplitudes: np.ndarray) -> np.ndarray:
        for values, is_seen in zip(amplitudes, self._is_seen, strict=True):
            interpolate_over(values, is_seen)
        return amplitudes

    def n_fitted(self) -> np.ndarray:
        counts = super().n_fitted()
        counts[self.owned] = np.maximum(self._is_seen.sum(axis=1) - 1, 0)
        return counts

    def describe(self, pair: int, amplitudes: np.ndarray) -> list[dict[str, Any]]:
        knots = np.arange(self.size) * self._step_deg
        return [
            {
                "azimuth_deg": knots[w > 0],
                "difference": d[w > 0],
                "sum": s[w > 0],
                "weight": w[w > 0],
            }
            for d, s, w in amplitudes
        ]


@inline
def _between_knots(azimuth: int, knots_per_unit: float) -> tuple[Any, Any]:
    place = np.uint32(azimuth) * knots_per_unit
    knot = np.int64(place)
    return np.uint64(knot), place - knot


@kernel
def _add(
    table: np.ndarray,
    knots_per_unit: float,
    rows: np.ndarray,
    sets: np.ndarray,
    azimuths: np.ndarray,
    values: np.ndarray,
) -> None:
    for i in range(len(rows)):
        knots = table[np.uint64(sets[np.uint32(rows[i])])]
        knot, beyond = _between_knots(azimuths[i], knots_per_unit)
        values[i] += knots[knot] + beyond * (knots[knot + np.uint64(1)] - knots[knot])


@kernel
def _add_transposed(
    table: np.ndarray,
    knots_per_unit: float,
    rows: np.ndarray,
    sets: np.ndarray,
    azimuths: np.ndarray,
    values: np.ndarray,
) -> None:
    for i in range(len(rows)):
        knots = table[np.uint64(sets[np.uint32(rows[i])])]
        knot, beyond = _between_knots(azimuths[i], knots_per_unit)
        knots[knot] += values[i] - beyond * values[i]
        knots[knot + np.uint64(1)] += beyond * values[i]
