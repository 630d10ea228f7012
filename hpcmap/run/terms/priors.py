"""Where each pair's noise model comes from, and the length of baseline that suits it."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hpcmap.run.map_spec import MapSpec
from hpcmap.terms.held.store import STREAMS
from hpcmap.terms.noise import Drift, recorded_drifts
from hpcmap.terms.segments import Segments

# Baselines in periods of the knee. Without a prior, short ones add more noise than they remove.
_WITH_PRIOR, _WITHOUT_PRIOR = 0.1, 0.5
_FEWEST, _FEWEST_WITHOUT_PRIOR, _FEWEST_FOR_SUM, _MOST = 2, 16, 8, 4096  # samples
_TRIAL_S, _TRIAL_SAMPLES = 0.5, 4  # short enough to see a knee of 1 Hz
_NO_LENGTH = None, "observation"

Fitted = dict[str, dict[str, Sequence[float]]]  # knee and slope, by stream and pair


class Priors:
    """`fitted` is plain, for checkpoints, and is filled in as the noise is measured."""

    def __init__(self, spec: MapSpec, pairs: Sequence[str], fitted: Fitted) -> None:
        options, self._pairs, self._fitted = spec.options, pairs, fitted
        self._models = [spec.catalog.totals[name].models for name in pairs]
        self._options = options
        rates = [o.sample_rate_hz for o in spec.catalog.observations if o.sample_rate_hz]
        self._rate_hz = float(np.median(rates or [1.0]))
        self.is_used = options.noise_prior != "none" and options.destripe not in _NO_LENGTH
        is_needed = (self.is_used or options.destripe == "auto") and options.knee_hz is None
        self.unknown = [
            pair
            for pair, models in enumerate(self._models if is_needed else ())
            if options.noise_prior == "fit" or not all(map(recorded_drifts, models))
        ]
        self.has_recorded = is_needed and len(self.unknown) < len(pairs)

    def source(self, stream: int, pair: int) -> str:
        if self._options.knee_hz is not None:
            return "options"
        return "fit" if self._pairs[pair] in self._fitted[STREAMS[stream]] else "files"

    def _drifts(self, stream: int, pair: int, model: Any) -> tuple[Drift, ...]:
        if self._options.knee_hz is not None:
            return (Drift(self._options.knee_hz, self._options.noise_slope or 1.0),)
        if fitted := self._fitted[STREAMS[stream]].get(self._pairs[pair]):
            return (Drift(*fitted),)
        return recorded_drifts(model) or ()

    def of_segments(self, stream: int, segments: Segments) -> list[tuple[Drift, ...]]:
        drifts: list[tuple[Drift, ...]] = []
        unknown = set(self.unknown)
        for pair, segment in zip(segments.pair.tolist(), segments.all, strict=True):
            if pair in unknown and self.source(stream, pair) != "fit":
                assert segments.seconds is not None
                drifts.append((Drift(0.1 / segments.seconds, 1.5),))  # a first guess
            else:
                drifts.append(self._drifts(stream, pair, segment.model))
        return drifts

    def typical(self, stream: int, pair: int) -> Drift | None:
        """The steepest part of a pair's noise: that with the highest knee."""
        return max(
            (d for m in self._models[pair] for d in self._drifts(stream, pair, m)), default=None
        )

    def learn(self, stream: int, drifts: dict[int, Drift]) -> None:
        self._fitted[STREAMS[stream]] |= {self._pairs[pair]: d[:2] for pair, d in drifts.items()}

    def first_seconds(self) -> float | None:
        """The length of the baselines; or of those with which the knee is to be found."""
        wanted = self._options.destripe
        if wanted == "auto":
            trial = max(_TRIAL_S, _TRIAL_SAMPLES / self._rate_hz)
            return trial if self.unknown else self.suited_seconds()
        return None if wanted in _NO_LENGTH else float(wanted)

    def suited_seconds(self) -> float:
        def knee_hz(stream: int) -> float:
            drifts = (self.typical(stream, pair) for pair in range(len(self._pairs)))
            return max(np.quantile([d.knee_hz if d else 0 for d in drifts], 0.9), 1e-300)

        periods = _WITH_PRIOR if self.is_used else _WITHOUT_PRIOR
        for_difference, for_sum = (periods * self._rate_hz / knee_hz(s) for s in (0, 1))
        samples = min(for_difference, max(for_sum, _FEWEST_FOR_SUM), _MOST)
        fewest = _FEWEST if self.is_used else _FEWEST_WITHOUT_PRIOR
        return max(round(samples), fewest) / self._rate_hz

    def describe(self) -> dict[str, Any]:
        """For the summary."""
        if not self.is_used:
            return {"source": "none", "pairs": {}}
        pairs = {
            name: {
                label: {"source": self.source(stream, pair)}
                | dict(
                    zip(
                        ("knee_hz", "slope", "fmin_hz"),
                        self.typical(stream, pair) or (),
                        strict=False,
                    )
                )
                for stream, label in enumerate(STREAMS)
            }
            for pair, name in enumerate(self._pairs)
        }
        sources = sorted({self.source(0, pair) for pair in range(len(self._pairs))})
        return {"source": " and ".join(sources), "pairs": pairs}
