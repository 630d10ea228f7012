"""What each spin of leakage looks like on the sky: a derivative of the temperature map.

With X the m-th derivative (d/dsouth + i d/deast)^m T, a fault of spin m adds
a Re(X exp(-i m psi)) + b Im(X exp(-i m psi)) to half the difference. Against T, the two parities
of its leakage map then have the spectra a l^m C_l and b l^m C_l.
"""

from dataclasses import dataclass

import healpy as hp
import numpy as np
from scipy.ndimage import gaussian_filter1d

from hpcmap.analysis.harmonics import dipole_basis, filtered
from hpcmap.analysis.identify.temperature import Temperature


@dataclass(frozen=True)
class Templates:
    """One spin's maps at the interior pixels, complex above spin 0.

    There is a row for each shape, then for the smooth terms that are fitted and set aside.
    Derivatives are taken per 1 / Nside radians, which keeps all numbers near unity.
    """

    shapes: np.ndarray  # the factors on the temperature's coefficients, up to l = 3 Nside - 1
    signal: np.ndarray  # the leakage for a unit amplitude
    probe: np.ndarray  # what leakage maps are correlated with


def make_templates(temperature: Temperature, spin: int) -> Templates:
    nside = temperature.sphere.nside
    ell = np.arange(3 * nside)
    shapes = _shapes(spin, nside)
    signal = [_derivative(temperature, spin, row * _fade(ell / nside - 2)) for row in shapes]
    probe = [
        _derivative(temperature, spin, row)
        for row in _blind_to_white_noise(shapes[:, : 2 * nside + 1], temperature.spectrum)
    ]
    smooth = _smooth_terms(temperature, spin)
    return Templates(shapes, np.array([*signal, *smooth]), np.array([*probe, *smooth]))


def parity_sign(spin: int) -> int:
    """The sign between X and the even-parity field with coefficients l^m T_lm."""
    return -1 if spin and spin % 2 == 0 else 1


def smoothed_spectrum(spectrum: np.ndarray) -> np.ndarray:
    """Without its scatter from l to l, and above zero."""
    values = np.maximum(spectrum, max(spectrum.max() * 1e-14, 1e-300))
    values[:2] = values[2]
    return np.exp(gaussian_filter1d(np.log(values), len(values) / 30, mode="nearest"))


def _shapes(spin: int, nside: int) -> np.ndarray:
    """l^m, and for the physical spins l^(m + 2) too.

    The second is a difference of beam size at spin 0. At spins 1 and 2 it takes up terms of
    higher order, such as those of a beam that is both displaced and elliptical.
    """
    ell = np.arange(3.0 * nside)
    factors = [np.maximum(ell - step, 0) * (ell + step + 1) / nside**2 for step in range(spin)]
    leading = np.sqrt(np.prod([np.ones(len(ell)), *factors], axis=0))
    return np.array([leading, leading * ell * (ell + 1) / nside**2][: 2 if spin <= 2 else 1])


def _blind_to_white_noise(shapes: np.ndarray, spectrum: np.ndarray) -> np.ndarray:
    """The shapes, changed as cheaply as can be so that any flat spectrum sums to nothing.

    Noise in T would otherwise dilute every amplitude. And when the two detectors differ in
    noise, their sum and difference share some, which would pass for gain. Both are white, so
    this removes them without knowing their level.
    """
    ell = np.arange(shapes.shape[1])
    band = _fade(3 * ell / ell[-1] - 2) * (ell >= 2)
    counted = shapes * (2 * ell + 1) * band
    cheapest = shapes / smoothed_spectrum(spectrum)[: len(ell)]
    amounts = np.linalg.lstsq(counted @ cheapest.T, counted @ shapes.T)[0]
    return (shapes - amounts.T @ cheapest) * band


def _fade(x: np.ndarray) -> np.ndarray:
    """Falls smoothly from 1 at x = 0 to 0 at x = 1, which keeps a filter's kernel compact."""
    return np.cos(np.clip(x, 0, 1) * np.pi / 2) ** 2


def _derivative(temperature: Temperature, spin: int, factors: np.ndarray) -> np.ndarray:
    alm = filtered(temperature.alm, parity_sign(spin) * factors)
    inside = temperature.sphere.synthesise(alm, spin)[:, temperature.pixels].astype(np.float32)
    return inside[0] + np.complex64(1j) * inside[1] if spin else inside[0]


def _smooth_terms(temperature: Temperature, spin: int) -> list[np.ndarray]:
    """The leakage of the monopole and dipole, which offsets and drifts would imitate."""
    nside, pixels = temperature.sphere.nside, temperature.pixels
    if spin == 0:
        basis = dipole_basis(nside, pixels)
        powers, axes = np.linalg.eigh(basis @ basis.T / len(pixels))
        kept = powers > 1e-12
        return list(((axes[:, kept] / np.sqrt(powers[kept])).T @ basis).astype(np.float32))
    if spin == 1:
        (x, y, z), (theta, phi) = temperature.dipole, hp.pix2ang(nside, pixels, nest=True)
        level = (x + 1j * y) * np.exp(-1j * phi)
        gradient = level.real * np.cos(theta) - z * np.sin(theta) + 1j * level.imag
        return [(gradient / nside).astype(np.complex64)]
    return []
