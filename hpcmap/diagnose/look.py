"""What a few windows of one pair show, in plain values that a checkpoint can hold.

Powers are variances of half the difference, over the stated variance of its white noise.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hpcmap.diagnose.nuisances import Drift, azimuth_signal, drift_between_visits, plate_signal
from hpcmap.diagnose.spectrum import Spectrum, measure_spectrum
from hpcmap.diagnose.windows import Window

Look = dict[str, Any]

_LEAST_POWER = 0.01
_CLIPPED_SHARE = 0.02


def look_at(windows: Sequence[Window], *, closely: bool) -> Look:
    """The spectrum and the detectors' health; and if `closely`, the nuisances too."""
    rate_hz = windows[0].segment.observation.sample_rate_hz
    alike = [w for w in windows if _same_rate(w.segment.observation.sample_rate_hz, rate_hz)]
    spectrum = measure_spectrum([w.difference for w in alike], [w.good for w in alike])
    variance = np.mean([1 / w.segment.model.weight for w in alike])
    look: Look = {
        "spectrum": {
            "frequency_hz": _rounded(spectrum.frequency * rate_hz),
            "power": _rounded(spectrum.power * variance),
        }
        if rate_hz
        else None,
        "fault": next(filter(None, map(_detector_fault, windows)), None),
    }
    if closely:
        spectrum, found = _find_nuisances(windows)
        look |= found
    return look | {
        "white": spectrum.white,
        "white_error": spectrum.white_error,
        "is_flat": spectrum.is_flat,
    }


def _same_rate(first: float | None, second: float | None) -> bool:
    return abs((first or 0) - (second or 0)) <= 0.01 * (second or 0)


def _rounded(values: np.ndarray) -> list[float]:
    return [float(f"{value:.3g}") for value in values]


def _detector_fault(window: Window) -> str | None:
    difference, total = window.difference[window.good], window.sum[window.good]
    detectors = total + difference, total - difference
    limits = [(detector.min(), detector.max()) for detector in detectors]
    rounding = 4e-15 * np.abs(limits).max()
    for detector, (low, high) in zip(detectors, limits, strict=True):
        if high - low <= rounding:
            return "dead"
        inside = (detector > low + rounding) & (detector < high - rounding)
        n_inside = np.count_nonzero(inside)
        # Coarse digitising, or a sky without noise, repeats other values as well.
        if n_inside < (1 - _CLIPPED_SHARE) * len(detector) and (
            len(np.unique(np.round(detector[inside] / (high - low) * 1e6))) > 0.5 * n_inside
        ):
            return "saturated"
    return None


def _find_nuisances(windows: Sequence[Window]) -> tuple[Spectrum, Look]:
    """Each kind is taken out before the next is sought. Also returns the spectrum of the rest."""
    plates, grounds, rests, means = [], [], [], []
    for window in windows:
        good = window.good
        values = window.difference[good]
        means.append(values.mean())
        values -= means[-1]
        if window.segment.observation.has_hwp:
            harmonic, power, values = plate_signal(values, window.psi[good], window.chi[good])
            plates.append((harmonic, power))
        if window.azimuth is not None:
            power, values = azimuth_signal(values, window.azimuth[good])
            grounds.append(power)
        rests.append(np.zeros(len(good)))
        rests[-1][good] = values
    spectrum = measure_spectrum(rests, [window.good for window in windows])
    spread = float(np.mean([np.var(rest[w.good]) for rest, w in zip(rests, windows, strict=True)]))
    drift = _find_drift(windows, rests, spectrum)
    found = {
        "plate": _typical([power for _, power in plates]),
        "azimuth": _typical(grounds),
        "drifts": drift.power,
        "offsets": _offsets(windows, means, max(spread - spectrum.white, 0.0)),
    }
    return spectrum, {
        "powers": {kind: p for kind, p in found.items() if p > _LEAST_POWER * spectrum.white},
        "harmonic": max((harmonic for harmonic, _ in plates), default=0),
        "drift_is_certain": drift.is_certain,
        "mean": float(np.sqrt(np.mean(np.square(means)))),
        "spread": spread,
        # Of half the sum, in the data's units.
        "sum_levels": [float(w.sum[w.good].mean() / w.segment.model.weight**0.5) for w in windows],
        "sum_rms": float(
            np.mean([w.sum[w.good].std() / w.segment.model.weight**0.5 for w in windows])
        ),
    }


def _typical(powers: Sequence[float]) -> float:
    """Their mean, if at least half of the windows saw any."""
    return float(np.mean(powers)) if powers and 2 * np.count_nonzero(powers) >= len(powers) else 0.0


def _offsets(windows: Sequence[Window], means: Sequence[float], slow_power: float) -> float:
    """The variance of the level between observations, if it far exceeds that within them."""
    levels = {
        id(w.segment.observation): mean / w.segment.model.weight**0.5
        for w, mean in zip(windows, means, strict=True)
    }
    if len(levels) < 2:
        return 0.0
    power = float(np.var(list(levels.values()), ddof=1)) * windows[0].segment.model.weight
    return power if power > 3 * slow_power else 0.0


def _find_drift(
    windows: Sequence[Window], rests: Sequence[np.ndarray], spectrum: Spectrum
) -> Drift:
    if not spectrum.red_power():
        return Drift(0.0, True)
    tests = (
        drift_between_visits(rest[w.good], w.pixel[w.good], w.psi[w.good], w.chi[w.good], w.nside)
        for w, rest in zip(windows, rests, strict=True)
    )
    if drifts := [drift for drift in tests if drift]:
        is_certain = all(drift.is_certain for drift in drifts)
        return Drift(_typical([drift.power for drift in drifts]), is_certain)
    # No place is seen twice. Take out the sky's leakage as far as half the sum shows it.
    left = []
    for window, rest in zip(windows, rests, strict=True):
        total = np.where(window.good, window.sum - window.sum[window.good].mean(), 0.0)
        left.append(rest - total * (rest @ total) / (total @ total or 1.0))
    spectrum = measure_spectrum(left, [window.good for window in windows])
    return Drift(power := spectrum.red_power(), power < 3 * _stated_red_power(windows[0], spectrum))


def _stated_red_power(window: Window, spectrum: Spectrum) -> float:
    """What the input's own noise model expects."""
    model, rate_hz = window.segment.model, window.segment.observation.sample_rate_hz
    if not (model.knee_hz and model.noise_slope and rate_hz):
        return 0.0
    ratio = (max(model.knee_hz) / rate_hz / spectrum.frequency) ** max(model.noise_slope)
    return spectrum.white * float(np.average(ratio, weights=spectrum.modes))
