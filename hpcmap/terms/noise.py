"""The spectrum of 1/f noise: what it means for baselines, and fitting it to residuals."""

from typing import NamedTuple

import numpy as np

from hpcmap.read.observation import PairModel

_ALIASES = 2  # on each side; the others add at most a hundredth
_BAND_EDGES_HZ = 2.0 ** np.arange(-30, 14, 0.5)
N_BANDS = len(_BAND_EDGES_HZ) + 1
_SLOPES = np.arange(0.5, 4.01, 0.05)
_CONVINCING = 12.0  # the gain in 2 ln(likelihood) for which there is a knee


class Drift(NamedTuple):
    """The spectrum is the white level times (f^slope + knee^slope) / (f^slope + fmin^slope)."""

    knee_hz: float
    slope: float
    fmin_hz: float = 0.0
    share: float = 1.0  # of the stream's white level; a pair's two detectors add up to 1

    def excess(self, hz: np.ndarray) -> np.ndarray:
        """Over the white level."""
        if self.knee_hz <= self.fmin_hz:
            return np.zeros_like(hz)
        floor = (self.fmin_hz / self.knee_hz) ** self.slope
        return self.share * (1 - floor) / ((hz / self.knee_hz) ** self.slope + floor)


def recorded_drifts(model: PairModel) -> tuple[Drift, ...] | None:
    """Both detectors', for half their difference or sum. None unless one of them has a knee."""
    if model.knee_hz is None or not any(model.knee_hz):
        return None
    variances = np.square(model.sigma or (1.0, 1.0))
    columns = model.knee_hz, model.noise_slope or (1, 1), model.fmin_hz or (0, 0)
    return tuple(map(Drift, *columns, (variances / variances.sum()).tolist()))


def baseline_power(drift: Drift, count: int, length: int, rate_hz: float) -> np.ndarray:
    """The variance of cosine modes 1 to count - 1 of the means of `length` samples.

    White noise would give 1.
    """
    return _in_means(drift, np.arange(1, count) / (2 * count), length, rate_hz)


def _in_means(drift: Drift, cycles: np.ndarray, length: float, rate_hz: float) -> np.ndarray:
    """At frequencies in cycles a baseline."""
    power, window = np.zeros_like(cycles), np.square(np.sin(np.pi * cycles) / length)
    for alias in range(-_ALIASES, _ALIASES + 1):
        per_sample = np.abs(cycles + alias) / length
        seen = np.divide(
            window, np.sin(np.pi * per_sample) ** 2, out=0 * cycles, where=per_sample <= 0.5
        )
        power = power + seen * drift.excess(per_sample * rate_hz)
    return power


def add_to_bands(bands: np.ndarray, modes: np.ndarray, length: int, rate_hz: float) -> None:
    """Add a stretch's cosine modes to the count, power and summed ln Hz of each band."""
    hz = np.arange(1, len(modes)) * (rate_hz / length / (2 * len(modes)))
    band = np.searchsorted(_BAND_EDGES_HZ, hz)
    for sums, values in zip(bands, (None, modes[1:] ** 2, np.log(hz)), strict=True):
        sums += np.bincount(band, values, N_BANDS)


def fit_drift(
    bands: np.ndarray, within: tuple[float, float], length: float, rate_hz: float, kept: float
) -> Drift:
    """The most likely knee and slope, with the white level free. The knee is 0 if none shows.

    Args:
        bands: From `add_to_bands`, for the means of the baselines.
        within: The degrees of freedom and the summed squares about those means.
        kept: The share of white noise that the map leaves in the residual.
    """
    counts, power, log_hz = bands[:, bands[0] > 0]
    if not power.sum() > 0:
        return Drift(0.0, 1.0)
    cycles = np.minimum(np.exp(log_hz / counts) * length / rate_hz, 0.5)
    fast = np.geomspace(0.01 / length, 0.5, 48)  # in cycles a sample
    lost = 1 - (np.sin(np.pi * fast * length) / (length * np.sin(np.pi * fast))) ** 2
    lost *= np.gradient(fast)
    counts, power = np.append(counts, within[0]), np.append(power, within[1])

    def cost(model: np.ndarray) -> np.ndarray:
        level = (power / model).sum(axis=-1) / counts.sum()
        return counts.sum() * np.log(level) + np.log(model) @ counts

    knees = np.geomspace(cycles[0] / length / 2, 8, 240) * rate_hz
    best = float(cost(np.ones(len(counts)))) - _CONVINCING, Drift(0.0, 1.0)
    for slope in _SLOPES:
        unit = Drift(1.0, slope)
        inside = kept * (lost @ unit.excess(fast * rate_hz)) / max(lost.sum(), 1e-30)
        shape = np.append(_in_means(unit, cycles, length, rate_hz), inside)
        costs = cost(kept + knees[:, None] ** slope * shape)
        best = min(best, (costs.min(), Drift(float(knees[costs.argmin()]), round(float(slope), 2))))
    return best[1]
