"""Forecasting the memory of the fit of terms in time, which holds or spills every sample."""

import math
from typing import NamedTuple

import numpy as np

from hpcmap.run.map_spec import MapSpec
from hpcmap.run.memory.coverage import Coverage
from hpcmap.run.plan.trial import Trial, pixels_of
from hpcmap.run.terms.holding import (
    AMPLITUDE_BYTES,
    ROW_BYTES,
    SEGMENT_BYTES,
    WORKING_BYTES,
    expected_amplitudes,
    sample_bytes,
    tile_for_solver,
)
from hpcmap.run.terms.priors import Priors
from hpcmap.terms.held.store import STREAMS
from hpcmap.terms.segments import baseline_length, count_baselines

_BASELINES_SEEN, _LONGEST_SEEN = 32, 1 << 15


class Needs(NamedTuple):
    """Of one rank."""

    fixed: float = 0.0  # bytes that cannot go to the disk
    samples: float = 0.0  # bytes that can
    rows: float = 0.0  # parts of baselines

    @property
    def whole(self) -> float:
        return self.fixed + self.samples


class TermsModel:
    """A baseline costs memory on every rank that owns one of its pixels, so the scan matters."""

    def __init__(self, spec: MapSpec, coverage: Coverage, trial: Trial | None) -> None:
        options, self._spec, self._coverage = spec.options, spec, coverage
        self._nside = options.fit_nside or options.nside
        self.n_amplitudes = expected_amplitudes(spec)
        self._n_baselines, self._n_segments = 0.0, sum(map(len, spec.catalog.selections))
        self._pixels: list[np.ndarray] = []  # of some baselines
        self._sample_bytes = float(sample_bytes(options))
        if trial and trial.summary["solver"]:
            self._sample_bytes = trial.summary["solver"]["held_bytes"] * trial.ranks / trial.samples
        if options.fits_terms:
            self._look_at_baselines(((trial and trial.summary["solver"]) or {}).get("baseline_s"))

    def _look_at_baselines(self, in_trial_s: float | None) -> None:
        catalog, rng = self._spec.catalog, np.random.default_rng(0)
        priors = Priors(self._spec, catalog.pair_names, {name: {} for name in STREAMS})
        seconds, segments = priors.first_seconds(), catalog.segments(catalog.pair_names[0])
        if seconds and in_trial_s and in_trial_s < seconds:  # as the fitted knee asked
            self.n_amplitudes, seconds = self.n_amplitudes * seconds / in_trial_s, in_trial_s
        self._n_baselines = count_baselines(catalog, seconds)
        for index in np.linspace(0, len(segments) - 1, _BASELINES_SEEN).astype(int):
            one = segments[index].observation
            length = baseline_length(one.n_samples, one.sample_rate_hz or np.nan, seconds)
            count = min(int(length), _LONGEST_SEEN)
            start = int(rng.integers(one.n_samples - count + 1))
            self._pixels.append(pixels_of(self._spec, self._nside, segments[index], start, count))

    def needs(self, ranks: int) -> Needs:
        options = self._spec.options
        if not options.fits_terms:
            return Needs()
        area = self._coverage.tile_area * (self._nside / options.nside) ** 2
        tiling = tile_for_solver(self._nside, ranks, area)
        tiles = np.array(
            [max(len(np.unique(pixels >> tiling.shift)), 1) for pixels in self._pixels]
        )
        owners = float(np.mean(ranks * (1 - (1 - 1 / ranks) ** tiles)))
        sky = self._coverage.tile_area / (12 * options.nside**2)
        n_tiles = max(sky * tiling.n_pixels / tiling.tile_pixels / ranks, 1)
        share = min((1 + 2 / math.sqrt(n_tiles)) / ranks, 1.0)  # as in MemoryModel
        rows = self._n_baselines * owners * share
        # Every rank has a copy of the terms that are not baselines.
        copies = 16 * max(self.n_amplitudes - self._n_baselines, self._n_segments)
        copies += SEGMENT_BYTES * self._n_segments
        fixed = (
            WORKING_BYTES + AMPLITUDE_BYTES * self.n_amplitudes / ranks + copies + ROW_BYTES * rows
        )
        return Needs(fixed, self._sample_bytes * sum(self._spec.samples.values()) * share, rows)
