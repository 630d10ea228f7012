"""Telling a plate's signal, ground pickup and drifts from each other and from the sky.

Each function takes one window's usable samples, in units of the stated noise. Significance comes
from how well a pattern repeats from block to block of time, so it holds whatever the noise is.
"""

import math
from typing import NamedTuple

import numpy as np

from hpcmap.diagnose.spectrum import smooth

HIGHEST_HARMONIC = 8
_PLATE_BLOCKS, _AZIMUTH_BLOCKS = 16, 8
_PLATE_RATIO, _AZIMUTH_RATIO = 20.0, 6.0  # of a pattern's power to that of its error
_AZIMUTH_BIN_RAD = math.radians(1)
_FEWEST_REVISITS = 100
_COARSEST_NSIDE = 16


def _starts(length: int, n_blocks: int) -> np.ndarray:
    return np.arange(n_blocks) * length // n_blocks


def _steady_power(values: np.ndarray, wave: np.ndarray) -> float:
    """The variance of a wave that keeps its size and phase throughout, or 0."""
    starts = _starts(len(values), _PLATE_BLOCKS)
    counts = np.diff(starts, append=len(values))
    product, level, bias = (
        np.add.reduceat(x, starts) / counts for x in (values * wave, values, wave)
    )
    amplitudes = product - level * bias
    power = abs(amplitudes.mean()) ** 2
    return 2 * power if power * (_PLATE_BLOCKS - 1) > _PLATE_RATIO * amplitudes.var() else 0.0


def plate_signal(
    values: np.ndarray, psi: np.ndarray, chi: np.ndarray
) -> tuple[int, float, np.ndarray]:
    """The highest harmonic of the plate's angle, the power of all, and what they leave."""
    angle = (0.5 * (chi - psi) % (2 * np.pi)).astype(np.float32)
    waves = [np.cos(angle) + 1j * np.sin(angle)]
    while len(waves) < HIGHEST_HARMONIC:
        waves.append(waves[-1] * waves[0])
    highest, rest = 0, values
    # A strong harmonic can hide a weak one, so look again without it.
    while True:
        powers = {k: _steady_power(rest, waves[k - 1]) for k in range(highest + 1, len(waves) + 1)}
        # Harmonic 4 is the sky's if it follows the sky's angle better than the plate's.
        if powers.get(4) and powers[4] < _steady_power(rest, np.exp(2j * chi)):
            powers[4] = 0.0
        found = max((k for k, power in powers.items() if power), default=0)
        if not found:
            return highest, float(np.var(values - rest)), rest
        highest = found
        design = np.array(
            [part for wave in waves[:highest] for part in (wave.real, wave.imag)], float
        )
        design -= design.mean(axis=1, keepdims=True)
        rest = values - np.linalg.lstsq(design @ design.T, design @ values, rcond=1e-6)[0] @ design


def azimuth_signal(values: np.ndarray, azimuth: np.ndarray) -> tuple[float, np.ndarray]:
    """The power of a pattern that stays put in azimuth as the sky goes by, and what it leaves."""
    n, times = len(values), np.arange(len(values))
    bins = (azimuth % (2 * np.pi) / _AZIMUTH_BIN_RAD).astype(np.intp)
    cells, shape = times * _AZIMUTH_BLOCKS // n * 361 + bins, (_AZIMUTH_BLOCKS, 361)
    level = values - smooth(times, values, -(-n // _AZIMUTH_BLOCKS), times)
    counts, sums = (np.bincount(cells, x, math.prod(shape)).reshape(shape) for x in (None, level))
    shared = counts.all(axis=0)
    if np.count_nonzero(shared) < 3:
        return 0.0, values
    weights = counts[:, shared].sum(axis=0) / counts[:, shared].sum()
    profiles = sums[:, shared] / counts[:, shared]
    profiles -= (profiles @ weights)[:, None]
    power = profiles.mean(axis=0) ** 2 @ weights
    error = profiles.var(axis=0, ddof=1) @ weights / _AZIMUTH_BLOCKS
    lasting = (profiles[:2].mean(axis=0) * profiles[-2:].mean(axis=0)) @ weights
    if power <= _AZIMUTH_RATIO * error or lasting < 0.5 * power:
        return 0.0, values
    return float(power - error), values - (sums.sum(axis=0) / np.maximum(counts.sum(axis=0), 1))[
        bins
    ]


class Drift(NamedTuple):
    power: float
    is_certain: bool  # else a bright sky could have made it


def drift_between_visits(
    values: np.ndarray, pixel: np.ndarray, psi: np.ndarray, chi: np.ndarray, nside: int
) -> Drift | None:
    """The variance that builds up between visits to one place. None if the scan cannot tell.

    The sky differs less between two visits to a pixel, at the same angles, than between one
    pixel and the next. For slow noise it is the other way round.
    """
    shift = 0
    while True:
        starts = np.flatnonzero(np.diff(pixel >> shift, prepend=-1))
        if len(starts) < 0.8 * len(values):  # else the pixels are too small to be crossed
            counts = np.diff(starts, append=len(values))
            middles = starts + counts // 2
            earlier, later = _revisits(pixel[middles] >> shift, psi[middles], chi[middles])
            if len(earlier) >= _FEWEST_REVISITS:
                return _compare(np.add.reduceat(values, starts) / counts, counts, earlier, later)
        if nside <= _COARSEST_NSIDE:
            return None
        nside, shift = nside // 2, shift + 2


def _revisits(cell: np.ndarray, psi: np.ndarray, chi: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The indices of successive visits to one cell at like angles, some time apart."""
    psi_bin, chi_bin = (
        np.floor(angle * (n / period)).astype(np.int64) % n
        for angle, n, period in ((psi, 32, 2 * np.pi), (chi, 8, np.pi))
    )
    keys = (cell * 32 + psi_bin) * 8 + chi_bin
    order = np.argsort(keys, kind="stable")
    again = (np.diff(keys[order]) == 0) & (np.diff(order) > 8)
    return order[:-1][again], order[1:][again]


def _compare(
    means: np.ndarray, counts: np.ndarray, earlier: np.ndarray, later: np.ndarray
) -> Drift:
    def change(first: np.ndarray, second: np.ndarray) -> float:
        """The white level, plus whatever else differs."""
        return float(
            np.mean((means[first] - means[second]) ** 2 / (1 / counts[first] + 1 / counts[second]))
        )

    same_place, next_place = change(earlier, later), change(earlier, earlier + 1)
    if same_place <= next_place * (1.2 + 8 / math.sqrt(len(earlier))):
        return Drift(0.0, True)
    # The sky too can change between visits, with the angles; but far more between places.
    elsewhere = change(earlier, later - (later - earlier) // 4)
    power = (same_place - next_place) * np.mean(1 / counts[earlier] + 1 / counts[later]) / 2
    return Drift(float(power), same_place - next_place > 0.3 * (elsewhere - next_place))
