"""Harmonic coefficients of a user's HEALPix map."""

import math
import re
from typing import Any

import ducc0
import healpy
import numpy as np
from astropy.io import fits

from hpcmap.errors import InputError
from hpcmap.read.options import FRAME_LETTERS
from hpcmap.simulate.settings import Sky
from hpcmap.simulate.spectra_table import MICROKELVIN

_FRAME_WORDS = {"E": "E", "ECLIPTIC": "E", "G": "G", "GALACTIC": "G"} | dict.fromkeys(
    ("C", "Q", "CELESTIAL", "EQUATORIAL"), "C"
)


def map_coefficients(sky: Sky, lmax: int, frame: str, threads: int) -> np.ndarray:
    """T, E and B in uK and in `frame`, up to `lmax`, in healpy's order."""
    maps, header = _read(sky)
    maps *= _microkelvin(sky, header)
    if str(header.get("POLCCONV", "")).strip().upper() == "IAU":
        maps[2:] *= -1
    nside = healpy.npix2nside(maps.shape[1])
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
    source, target = _frame_letter(sky, header), FRAME_LETTERS[frame]
    if source in (None, target):
        return alm
    matrix = healpy.Rotator(coord=[source, target]).mat
    angles = (
        math.atan2(matrix[2, 1], -matrix[2, 0]),
        math.acos(matrix[2, 2]),
        math.atan2(matrix[1, 2], matrix[0, 2]),
    )
    return ducc0.sht.rotate_alm(alm, lmax, *angles, nthreads=threads)


def _read(sky: Sky) -> tuple[np.ndarray, dict[str, Any]]:
    """I, or I, Q and U, in RING order."""
    path = sky.map_file
    try:
        header = dict(fits.getheader(path, 1))
        names = [str(header.get(f"TTYPE{n + 1}", "")).upper() for n in range(header["TFIELDS"])]
        if str(header.get("INDXSCHM", "")).strip() == "EXPLICIT":
            names = names[1:]
        is_extra = [bool(re.search("HIT|COV|MASK|VAR|OBS|WEIGHT", name)) for name in names[1:3]]
        fields = (0, 1, 2) if len(names) >= 3 and not any(is_extra) else (0,)
        maps = np.atleast_2d(healpy.read_map(path, field=fields, dtype=np.float64, memmap=False))
    except (OSError, ValueError, TypeError, IndexError, KeyError) as error:
        raise InputError(f"{path} is not a HEALPix map: {error}") from None
    if len(names) == 2 and not any(is_extra):
        raise InputError(f"{path} has columns {' and '.join(names)}; give I, or I, Q and U")
    if str(header.get("ORDERING", "")).strip() not in ("RING", "NESTED", "NEST"):
        raise InputError(f"{path}: the header's ORDERING must be RING or NESTED")
    if missing := np.count_nonzero((healpy.mask_bad(maps) | ~np.isfinite(maps)).any(axis=0)):
        raise InputError(f"{path}: {missing} pixels are UNSEEN or not finite; fill them first")
    return maps, header


def _microkelvin(sky: Sky, header: dict[str, Any]) -> float:
    if sky.units:
        return MICROKELVIN[sky.units]
    stated = str(header.get("TUNIT1", "")).strip()
    match = re.fullmatch(r"(u|mu|micro|m|)k(?:[ _,]*(?:cmb|thermodynamic))?", stated.lower())
    if match is None:
        found = f"is in {stated!r}" if stated else "does not state its units"
        raise InputError(f'{sky.map_file} {found}; set sky.units to "uK", "mK" or "K"')
    return MICROKELVIN[{"": "K", "m": "mK"}.get(match[1], "uK")]


def _frame_letter(sky: Sky, header: dict[str, Any]) -> str | None:
    if sky.map_frame:
        return FRAME_LETTERS[sky.map_frame]
    stated = str(header.get("COORDSYS", "")).strip().upper()
    if stated not in (*_FRAME_WORDS, "", "UNKNOWN"):
        raise InputError(f"{sky.map_file} has COORDSYS {stated!r}; set sky.map_frame")
    return _FRAME_WORDS.get(stated)
