"""The cross-spectra of a pair's leakage maps with the temperature, for the eye to judge."""

from typing import Any

import numpy as np

from hpcmap.analysis.harmonics import cross_power, filtered
from hpcmap.analysis.identify.fit import LeakageModel, SpinFit, spin_weight
from hpcmap.analysis.identify.leakage import Term
from hpcmap.analysis.identify.templates import parity_sign, smoothed_spectrum

PARITIES = ("even", "odd")
_BANDS = 24


def band_edges(nside: int) -> np.ndarray:
    return np.unique(np.linspace(2, 2 * nside + 1, min(_BANDS, nside // 2) + 1).astype(int))


def cross_spectra(
    model: LeakageModel, spin: int, fit: SpinFit, terms: list[Term], residuals: list[np.ndarray]
) -> dict[str, Any]:
    """For each parity, l (l + 1) C_l / 2 pi in bands: its value, error and fitted shape.

    Only the residual goes through the mask, and the fitted shape is added back. The mean is
    the same, and the mask's mode coupling does not add to the scatter.
    """
    temperature = model.temperature
    sphere, n_pixels = temperature.sphere, len(temperature.pixels)
    field = np.zeros(n_pixels, complex)
    for term, residual in zip(terms, residuals, strict=True):
        if spin in term.responses:
            field += residual * term.responses[spin].conj() * term.weights
    field *= parity_sign(spin) * sphere.n_pixels / spin_weight(terms, spin, n_pixels).sum()
    maps = np.zeros((2 if spin else 1, sphere.n_pixels), np.float32)
    maps[:, temperature.pixels] = (field.real, field.imag)[: len(maps)]

    edges = band_edges(sphere.nside)
    ell = np.arange(edges[-1])
    sky = filtered(temperature.alm, np.ones(len(ell)))
    power = temperature.spectrum[: len(ell)]
    # The noise in T, which no leakage follows, is all that is left at the highest multipoles.
    noise = smoothed_spectrum(temperature.spectrum).min()
    scale = ell * (ell + 1) / (2 * np.pi)

    def bands(values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, edges[:-1]) / np.diff(edges)

    spectra = {}
    transformed = sphere.analyse(maps, spin, ell[-1])
    shapes = model.templates[spin].shapes[:, : len(ell)]
    # The second shape can be poorly measured, and is then left out of the line that is drawn.
    drawn = fit.amplitudes.copy()
    drawn[:, 1:] *= np.abs(drawn[:, 1:]) > 3 * fit.errors[:, 1:]
    for row, (parity, sign, alm) in enumerate(zip(PARITIES, (1, -1), transformed, strict=False)):
        shape = fit.amplitudes[row] @ shapes
        variance = cross_power(alm, alm) * power / (2 * ell + 1)
        spectra[parity] = {
            "value": _rounded(bands(scale * (shape * power + sign * cross_power(alm, sky)))),
            "error": _rounded(np.sqrt(bands(scale**2 * variance) / np.diff(edges))),
            "fit": _rounded(bands(scale * (drawn[row] @ shapes) * (power - noise))),
        }
    return spectra


def _rounded(values: np.ndarray) -> list[float]:
    """Keeps the file of a thousand pairs small."""
    return [float(f"{value:.5g}") for value in values]
