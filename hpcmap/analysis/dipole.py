"""Taking the monopole and dipole out of a temperature map, where they dwarf all else."""

import healpy as hp
import numpy as np

from hpcmap.analysis.mapfile import PIECE_PIXELS

_PIXELS_FITTED = 200_000


def dipole_basis(nside: int, pixels: np.ndarray) -> np.ndarray:
    """Rows 1, x, y and z."""
    return np.array([np.ones(len(pixels)), *hp.pix2vec(nside, pixels, nest=True)])


def remove_dipole(temperature: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Fit both to the pixels used, subtract them there in place, and return the dipole vector."""
    nside, pixels = hp.npix2nside(len(temperature)), np.flatnonzero(used)
    sample = pixels[:: 1 + len(pixels) // _PIXELS_FITTED]
    # The cut-off keeps a small patch from giving its curvature to a vast radial dipole.
    fit = np.linalg.lstsq(dipole_basis(nside, sample).T, temperature[sample], rcond=1e-3)[0]
    for start in range(0, len(pixels), PIECE_PIXELS):
        piece = pixels[start : start + PIECE_PIXELS]
        temperature[piece] -= fit @ dipole_basis(nside, piece)
    return fit[1:]
