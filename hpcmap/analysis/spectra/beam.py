"""The beam transfer function B_l: a Gaussian, or the user's table."""

import re
from pathlib import Path

import healpy as hp
import numpy as np

from hpcmap.base.names import names_an_uncertainty, words_of
from hpcmap.base.tables import Table, is_multipole, without_remarks
from hpcmap.errors import InputError

_NEAR_ONE = (0.5, 1.5)
# What a column's name says that it is. The first match counts.
_ROLES = {
    "an angle": re.compile(r"\b(theta|angle|radius|arcmin|arcsec|deg|degrees)\b"),
    "a cross term": re.compile(r"\b(te|tb|eb|g t|c t|c g|leak[a-z]*|curl)\b"),
    "polarised": re.compile(r"\b((b|bl)?(e|ee|p|pol[a-z]*)|grad|gradient)\b"),
    "beam": re.compile(r"\b((b|bl)?(t|tt)|b|bl|bell|w|wl|beam|temp[a-z]*|transfer|window)\b"),
}


def gaussian_beam(fwhm_arcmin: float, lmax: int) -> np.ndarray:
    """Rows for temperature and polarisation."""
    return hp.gauss_beam(np.radians(fwhm_arcmin / 60), lmax, pol=True).T[:2]


def read_beam(path: Path, notes: list[str] | None = None) -> np.ndarray:
    """Rows for temperature and polarisation, from l = 0 to the end of the table.

    Without a column of l, the rows count from l = 0. `notes` is told which columns were used.
    """
    table = Table(path, "a table of B_l")
    if len(table.rows) < 3:
        raise InputError(f"{path}: holds {len(table.rows)} rows of numbers; give one for each l")
    header = table.header(_role, loose=True)
    if header and not any(map(is_multipole, header)) and _role(header[0]) != "an angle":
        is_title = not table.is_fits and table.column(table.numeric[0], "B_l")[-1] >= 2
        header = [] if is_title and _role(header[0]) else header  # such as "beam window"
    names = {k: "".join(header[k : k + 1]) for k in table.numeric}
    labels = {k: f"column {name or k + 1}" for k, name in names.items()}
    if angles := [k for k in names if _role(names[k]) == "an angle"]:
        raise InputError(
            f"{path}: {labels[angles[0]]} is an angle, so this is a profile and not B_l; "
            "healpy.beam2bl transforms it"
        )
    ell, rest = _multipoles(table, names)
    rest = [k for k in rest if _role(names[k]) in (None, "beam", "polarised")]
    # A window B_l^2 serves only if B_l itself is absent.
    rest = [k for k in rest if not _is_squared(names[k])] or rest
    if not rest:
        raise InputError(f"{path}: holds no B_l, only {', '.join(labels.values())}")

    def values(index: int) -> np.ndarray:
        column = table.column(index, "B_l")
        return np.sqrt(np.abs(column)) if _is_squared(names[index]) else column

    def start(index: int) -> float:
        return float(values(index)[ell <= 2].max())  # a polarised beam may be 0 below l = 2

    by_role = {_role(names[k]): k for k in reversed(rest)}
    first = by_role.get("beam", by_role.get(None, rest[0]))
    second = by_role.get("polarised", first)
    if not header and len(rest) > 1 and _NEAR_ONE[0] <= start(rest[1]) <= _NEAR_ONE[1]:
        window, other = values(first) ** 2, values(rest[1])
        is_window = np.abs(other - window).max() < 0.01 * np.abs(other - values(first)).max()
        second = first if is_window else rest[1]
    for index in (first, second):
        if not _NEAR_ONE[0] <= start(index) <= _NEAR_ONE[1]:
            raise InputError(
                f"{path}: {labels[index]} starts at {start(index):.3g}, so it is not B_l, "
                "which is scaled to about 1 at low l"
            )
        table.refuse(np.abs(values(index)) > _NEAR_ONE[1], "B_l rises far above 1")
    if notes is not None:
        root = "the root of " * _is_squared(names[first])
        polarised = "polarisation too" if second == first else f"{labels[second]} for polarisation"
        notes.append(f"The beam is {path}: {root}{labels[first]} for temperature, and {polarised}.")
    return np.array([np.interp(np.arange(ell[-1] + 1), ell, values(k)) for k in (first, second)])


def _multipoles(table: Table, names: dict[int, str]) -> tuple[np.ndarray, list[int]]:
    """l, and the other columns. Without a name, l is an outer column that rises to 2 or more."""
    indices = [k for k in names if names[k]] or list(names)
    named = [k for k in indices if is_multipole(names[k])]
    outer = [k for k in (indices[0], indices[-1]) if not _role(names[k]) and len(indices) > 1]
    index = next(iter(named or (k for k in outer if table.column(k, "B_l")[-1] >= 2)), None)
    if index is None:
        return np.arange(len(table.rows)), indices
    ell = table.column(index, "l")
    table.refuse((np.diff(ell, prepend=-1) <= 0) | (ell % 1 != 0), "l must be whole and rise")
    table.refuse(ell[:1] > 2, "l must start at 0, 1 or 2")
    return ell, [k for k in indices if k != index]


def _role(name: str) -> str | None:
    if names_an_uncertainty(name):
        return "an uncertainty"
    # A remark such as (FWHM 30 arcmin) does not make a beam an angle.
    for text in (without_remarks(name), name):
        words = " ".join(words_of(re.sub(r"(?i)\d+ ?(arcmin|deg)", "", text)))
        if role := next((role for role, pattern in _ROLES.items() if pattern.search(words)), None):
            return "polarised" if role == "beam" and "pol" in name.lower() else role
    return None


def _is_squared(name: str) -> bool:
    return bool(re.search(r"(?i)(\^|\*\*)2|l\)?2\b|squared|_sq\b|_2_", name))
