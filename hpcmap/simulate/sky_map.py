"""Harmonic coefficients of a user's HEALPix map."""

import re

import ducc0
import healpy
import numpy as np
from scipy.spatial.transform import Rotation

from hpcmap.base.healpix import MapFile
from hpcmap.errors import InputError
from hpcmap.read.options import FRAME_LETTERS
from hpcmap.simulate.settings import Sky
from hpcmap.simulate.spectra_table import MICROKELVIN


def map_coefficients(sky: Sky, lmax: int, frame: str, threads: int) -> np.ndarray:
    """T, E and B in uK and in `frame`, up to `lmax`, in healpy's order."""
    assert sky.map_file is not None
    file = MapFile(sky.map_file)
    maps, nside = _read(file), file.nside
    maps *= _microkelvin(sky, file.cards.get("TUNIT1", ""))
    if file.cards.get("POLCCONV", "").upper() == "IAU":
        maps[2:] *= -1
    # Fitted past `lmax`, so that the map's finer detail is not folded into what is kept.
    fitted = min(3 * nside - 1, max(2 * nside, lmax))
    rings = ducc0.healpix.Healpix_Base(nside, "RING").sht_info()
    alm = np.zeros((3, healpy.Alm.getsize(fitted)), complex)
    for spin, rows in ((0, slice(0, 1)), (2, slice(1, 3)))[: len(maps)]:
        alm[rows] = ducc0.sht.pseudo_analysis(
            map=maps[rows], spin=spin, lmax=fitted, maxiter=30, epsilon=1e-7, nthreads=threads,
            **rings,
        )[0]  # fmt: skip
    alm = np.array([healpy.resize_alm(row, fitted, fitted, lmax, lmax) for row in alm])
    source, stated = sky.map_frame or file.frame, file.cards.get("COORDSYS", "")
    if source is None and stated.upper() not in ("", "UNKNOWN"):
        raise InputError(f"{file.path} has COORDSYS {stated!r}; set sky.map_frame")
    if source is None or source == frame:
        return alm
    matrix = healpy.Rotator(coord=[FRAME_LETTERS[source], FRAME_LETTERS[frame]]).mat
    angles = Rotation.from_matrix(matrix).as_euler("zyz")
    return ducc0.sht.rotate_alm(alm, lmax, *angles, nthreads=threads)


def _read(file: MapFile) -> np.ndarray:
    """I, or I, Q and U, in RING order."""
    path, names = file.path, file.names
    has_extras = re.search("HIT|COV|MASK|VAR|OBS|WEIGHT", " ".join(names[1:3]).upper())
    if len(names) == 2 and not has_extras:
        raise InputError(f"{path} has columns {' and '.join(names)}; give I, or I, Q and U")
    maps = file.whole(names[: 1 if has_extras else 3], np.float64, nested=False)
    if missing := np.count_nonzero(np.isnan(maps).any(axis=0)):
        raise InputError(f"{path}: {missing} pixels are UNSEEN or not finite; fill them first")
    return maps


def _microkelvin(sky: Sky, stated: str) -> float:
    if sky.units:
        return MICROKELVIN[sky.units]
    match = re.fullmatch(r"(u|mu|micro|m|)k(?:[ _,]*(?:cmb|thermodynamic))?", stated.lower())
    if match is None:
        found = f"is in {stated!r}" if stated else "does not state its units"
        raise InputError(f'{sky.map_file} {found}; set sky.units to "uK", "mK" or "K"')
    return MICROKELVIN[{"": "K", "m": "mK"}.get(match[1], "uK")]
