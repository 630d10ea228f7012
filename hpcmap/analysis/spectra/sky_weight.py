"""The weight that each pixel gets in a power spectrum."""

import healpy as hp
import numpy as np

from hpcmap.analysis.harmonics import Sphere

_NOISY = 3.0  # times the median variance
_WIDEST_TAPER_DEG = 10.0


def sky_weight(mask: np.ndarray, variance: np.ndarray, taper_deg: float) -> np.ndarray:
    """The mask, falling smoothly to zero at its edges, and lower in the noisiest pixels."""
    used = mask > 0
    weight = (mask / mask.max()).astype(np.float32)
    # A barely solved pixel can hold more noise than all the others together.
    weight[used] *= np.minimum(1, _NOISY * np.median(variance[used]) / variance[used])
    if taper_deg and not used.all():
        sphere = Sphere(hp.npix2nside(len(mask)))
        sigma = max(np.radians(taper_deg) / 2, np.sqrt(sphere.pixel_area))
        # Scattered holes lower the smoothed mask evenly, and must not count as edges.
        filled = sphere.smooth(used.astype(np.float32), sigma) / _usual_fill(used)
        depth = np.clip(2 * filled - 1, 0, 1)
        weight *= depth * depth * (3 - 2 * depth)
    return weight


def default_taper_deg(used: np.ndarray) -> float:
    """About a quarter of the width of the patch, or 0 if there is no edge."""
    nside, fill = hp.npix2nside(len(used)), used.astype(np.float32)
    while np.count_nonzero(fill) > 20_000:
        nside, fill = nside // 2, fill.reshape(-1, 4).mean(axis=1)
    solid = fill > np.median(fill[fill > 0]) / 2
    neighbours = hp.get_all_neighbours(nside, np.flatnonzero(solid), nest=True)[::2]
    sides = np.count_nonzero(~solid[neighbours])
    if not sides:
        return 0.0
    taper = 0.6 * np.count_nonzero(solid) / sides * np.degrees(hp.nside2resol(nside))
    return float(f"{min(taper, _WIDEST_TAPER_DEG):.2g}")


def _usual_fill(used: np.ndarray) -> float:
    blocks = used.reshape(-1, min(64, len(used) // 12)).mean(axis=1)
    return float(np.median(blocks[blocks > 0]))
