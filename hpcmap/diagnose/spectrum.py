"""The noise spectrum of a few windows, as the variance of white noise of the same level."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_EVEN_BANDS = 16
_TAPER_COST = 1.4  # a Hann window raises the error of a band's power by this
_GAP_BLOCK = 32
_LINE = 16.0  # one mode of white noise in 1e7 is this high


class Spectrum(NamedTuple):
    # By octaves:
    frequency: np.ndarray  # in cycles a sample
    power: np.ndarray
    modes: np.ndarray
    white: float  # the median of bands of even width, which lines and 1/f noise hardly move
    white_error: float  # relative
    is_flat: bool  # over the upper three quarters of the frequencies, but for a line or two
    has_line: bool

    def red_power(self) -> float:
        """The variance beyond the white level, in the octaves that are clearly above it."""
        error = np.hypot(_TAPER_COST / np.sqrt(self.modes), self.white_error)
        is_high = (self.power > self.white * (1 + 5 * error + 5 * error**2)) & (
            self.frequency < 0.07
        )
        return float(
            np.sum((self.power - self.white) * self.modes, where=is_high) / self.modes.sum()
        )


def measure_spectrum(streams: Sequence[np.ndarray], goods: Sequence[np.ndarray]) -> Spectrum:
    octaves, even = np.zeros((3, 32)), np.zeros(_EVEN_BANDS)
    n_good, peak = 0, 0.0
    for stream, good in zip(streams, goods, strict=True):
        taper, frequency, octave, band = _bands(len(stream))
        modes = np.fft.rfft(taper * _level_and_fill(stream, good))[2:]  # the mean took the first
        power = (modes.real**2 + modes.imag**2) / np.sum(taper * taper * good)
        for row, values in zip(octaves, (None, frequency, power), strict=True):
            row += np.bincount(octave, values, len(row))
        even += (
            np.bincount(band, power) / np.bincount(band) * (count := int(np.count_nonzero(good)))
        )
        n_good, peak = n_good + count, max(peak, power.max())
    counts, frequency, power = octaves[:, octaves[0] > 0][:, ::-1]
    even, error = even / n_good, _TAPER_COST * math.sqrt(2 * _EVEN_BANDS / n_good)
    ordered = np.sort(even)
    white = float(ordered[_EVEN_BANDS // 2 - 1] + ordered[_EVEN_BANDS // 2]) / 2
    return Spectrum(
        frequency / counts,
        power / counts,
        counts,
        white,
        1.25 * error / math.sqrt(_EVEN_BANDS),
        bool(np.sort(np.abs(even[_EVEN_BANDS // 4 :] - white))[-3] <= (0.1 + 5 * error) * white),
        bool(peak > _LINE * white),
    )


@functools.lru_cache(maxsize=4)
def _bands(length: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    frequency = np.fft.rfftfreq(length)[2:]
    octave = np.log2(0.5 / frequency).astype(np.intp)
    band = np.minimum(2 * _EVEN_BANDS * frequency, _EVEN_BANDS - 1).astype(np.intp)
    return np.hanning(length), frequency, octave, band


def _level_and_fill(stream: np.ndarray, good: np.ndarray) -> np.ndarray:
    """Less its mean, with gaps bridged by the local mean: steps would spread drifts upwards."""
    if good.all():
        return stream - stream.mean()
    times = np.flatnonzero(good)
    values = stream[times] - stream[times].mean()
    filled = smooth(times, values, _GAP_BLOCK, np.arange(len(stream)))
    filled[times] = values
    return filled


def smooth(times: np.ndarray, values: np.ndarray, block: int, wanted: np.ndarray) -> np.ndarray:
    """Straight lines between the means of each `block` values, at the `wanted` times."""
    starts = np.arange(0, len(times), block)
    counts = np.diff(starts, append=len(times))
    knots, means = (np.add.reduceat(series, starts) / counts for series in (times, values))
    return np.interp(wanted, knots, means)
