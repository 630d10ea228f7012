"""Harmonic coefficients of a user's HEALPix map."""

import re

import ducc0
import healpy
import numpy as np
from scipy.spatial.transform import Rotation

from hpcmap.base.healpix import MapFile, stokes_columns
from hpcmap.base.names import MICROKELVIN, microkelvin
from hpcmap.errors import InputError
from hpcmap.read.options import FRAME_LETTERS
from hpcmap.simulate.settings import Sky
from hpcmap.simulate.spectra_table import read_spectra

_NEEDS_CONVERTING = re.compile(r"(?i)rj|ant|jy|rayleigh|bright|k_?b\b|km|w ?/|w m")


def map_coefficients(sky: Sky, lmax: int, frame: str, threads: int) -> np.ndarray:
    """T, E and B in uK and in `frame`, up to `lmax`, in healpy's order."""
    assert sky.map_file is not None
    file = MapFile(sky.map_file)
    names, nside = stokes_columns(file), file.nside
    scales = _microkelvins(sky, file, names)
    maps = file.whole(names, np.float64, nested=False)
    if missing := np.count_nonzero(np.isnan(maps).any(axis=0)):
        raise InputError(f"{file.path}: {missing} pixels are UNSEEN or not finite; fill them first")
    maps *= np.array(scales)[:, None]
    if len(names) > 1 and _is_iau(file):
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
    source, stated = sky.map_frame or file.frame, file.keyword("COORDSYS")
    if source is None and stated not in ("", "UNKNOWN"):
        raise InputError(f"{file.path} has COORDSYS {stated!r}; set sky.map_frame")
    if source is None or source == frame:
        return alm
    matrix = healpy.Rotator(coord=[FRAME_LETTERS[source], FRAME_LETTERS[frame]]).mat
    angles = Rotation.from_matrix(matrix).as_euler("zyz")
    return ducc0.sht.rotate_alm(alm, lmax, *angles, nthreads=threads)


def sky_notes(sky: Sky) -> list[str]:
    """Which columns of the user's map or spectra are used, and what is assumed of them."""
    notes: list[str] = []
    if sky.map_file:
        file = MapFile(sky.map_file)
        names = stokes_columns(file)
        units = {size: unit for unit, size in MICROKELVIN.items()}
        columns = zip("IQU", names, _microkelvins(sky, file, names), strict=False)
        parts = [
            f"{k} is column {n} in {units.get(size, f'{size:g} uK')}" for k, n, size in columns
        ]
        if len(names) == 1:
            parts.append("the sky is unpolarised")
        else:
            parts.append("U is negated, as IAU" if _is_iau(file) else "U is taken as COSMO")
        if not (sky.map_frame or file.frame):
            parts.append("it states no frame, and is taken to be in the scan's")
        notes.append(f"{file.path}: {'; '.join(parts)}")
    elif sky.spectra_file:
        read_spectra(sky.spectra_file, sky.spectra_form, sky.units, notes)
    return notes


def _is_iau(file: MapFile) -> bool:
    stated = file.keyword("POLCCONV")
    if not stated.startswith(("IAU", "COSMO", "HEALPIX")) and stated not in ("", "UNKNOWN"):
        raise InputError(f"{file.path}: its POLCCONV is {stated!r}, and must be COSMO or IAU")
    return stated.startswith("IAU")


def _microkelvins(sky: Sky, file: MapFile, names: list[str]) -> list[float]:
    """Each column's unit. `sky.units` replaces that of I, and Q and U keep their ratio to it."""
    for name in names:
        if _NEEDS_CONVERTING.search(unit := file.units[name]):
            raise InputError(
                f"{file.path}: column {name} is in {unit}, and must be converted to "
                "thermodynamic temperature (K_CMB), by a factor that depends on the frequency"
            )
        if unit and microkelvin(unit) is None and not sky.units:
            raise InputError(
                f"{file.path}: column {name} is in {unit!r}. Convert it to K_CMB; or if that is "
                'a thermodynamic temperature already, set sky.units to "uK", "mK" or "K"'
            )
    sizes = [microkelvin(file.units[name]) for name in names]
    stated = next(filter(None, sizes), None)
    if not (sky.units or sizes[0]):
        raise InputError(
            f'{file.path} does not state its units; set sky.units to "uK", "mK" or "K"'
        )
    if sizes[0] is None or stated is None:
        return [size or MICROKELVIN[sky.units or "uK"] for size in sizes]
    return [(size or stated) * MICROKELVIN.get(sky.units or "", stated) / stated for size in sizes]
