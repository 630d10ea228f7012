"""The HEALPix pixel window, computed because compute nodes cannot download healpy's tables."""

import healpy as hp
import numpy as np

_SUBPIXELS_ON_A_SIDE = 8
_PIXELS_SAMPLED = 768
_SEPARATIONS = 200


def pixel_window(nside: int, lmax: int) -> np.ndarray:
    """By how much averaging over a pixel scales each multipole; rows for spins 0 and 2.

    Its square is the mean of P_l(cos(separation)) over pairs of points in one pixel.
    """
    n_pixels, points = 12 * nside**2, _SUBPIXELS_ON_A_SIDE**2
    if n_pixels <= _PIXELS_SAMPLED:
        pixels = np.arange(n_pixels)
    else:  # a golden-ratio spiral, which samples every shape of pixel in proportion
        steps = np.arange(_PIXELS_SAMPLED) + 0.5
        theta = np.arccos(1 - 2 * steps / _PIXELS_SAMPLED)
        pixels = hp.ang2pix(nside, theta, steps * np.pi * (3 - 5**0.5) % (2 * np.pi), nest=True)
    children = pixels[:, None] * points + np.arange(points)
    vectors = np.stack(hp.pix2vec(nside * _SUBPIXELS_ON_A_SIDE, children, nest=True), axis=-1)
    versines = np.maximum(1 - vectors @ vectors.transpose(0, 2, 1), 0).ravel()
    versines /= 1 - 1 / points  # a grid of points spreads less than the area that it stands for

    group = (versines * (_SEPARATIONS / versines.max())).astype(int)
    counts = np.bincount(group)
    cosines = 1 - np.bincount(group, versines) / np.maximum(counts, 1)
    scalar = np.sqrt(np.abs(counts @ np.polynomial.legendre.legvander(cosines, lmax)) / group.size)
    # Across a pixel, a spin-2 harmonic varies like a scalar with l (l + 1) smaller by 4.
    eigenvalues = np.arange(lmax + 1) * np.arange(1, lmax + 2)
    return np.array([scalar, np.interp(eigenvalues - 4, eigenvalues, scalar)])
