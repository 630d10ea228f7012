"""The beam transfer function B_l: a Gaussian, or the user's table."""

from pathlib import Path

import healpy as hp
import numpy as np

from hpcmap.base.tables import Table
from hpcmap.errors import InputError


def gaussian_beam(fwhm_arcmin: float, lmax: int) -> np.ndarray:
    """Rows for temperature and polarisation."""
    return hp.gauss_beam(np.radians(fwhm_arcmin / 60), lmax, pol=True).T[:2]


def read_beam(path: Path) -> np.ndarray:
    """Rows for temperature and polarisation, from l = 0 to the end of the table.

    The table is text or FITS. Its columns are l, B_l and perhaps the polarised B_l; without a
    column of l, the rows count from l = 0.
    """
    source = Table(path)
    table = np.array([source.column(index, "B_l") for index in source.numeric]).T
    if len(table) < 3:
        raise InputError(f"{path}: holds {len(table)} rows of numbers; give l and B_l in each row")
    if table[-1, 0] < 2 <= table[-1, -1]:  # l is the last column
        table = np.roll(table, 1, axis=1)
    has_ell = table.shape[1] > 1 and table[-1, 0] >= 2
    ell, values = (table[:, 0], table[:, 1:3]) if has_ell else (np.arange(len(table)), table[:, :2])
    source.refuse((np.diff(ell, prepend=-1) <= 0) | (ell % 1 != 0), "l must be whole and rise")
    source.refuse(ell[:1] > 2, "l must start at 0, 1 or 2")
    source.refuse(np.abs(values).max(axis=1) > 1.5, "B_l must be scaled to about 1 at low l")
    if (values.max(axis=0) < 0.5).any():
        raise InputError(f"{path}: B_l must be scaled to about 1 at low l")
    return np.array([np.interp(np.arange(ell[-1] + 1), ell, values[:, row]) for row in (0, -1)])
