"""Tables of CMB spectra, as CAMB, CLASS, the Planck archive and spreadsheets write them."""

import re
from pathlib import Path

import numpy as np

from hpcmap.base.tables import Table
from hpcmap.errors import InputError

FIDUCIAL = Path(__file__).parent / "fiducial_spectra.txt"
MICROKELVIN = {"uK": 1.0, "mK": 1e3, "K": 1e6}

_COLUMNS = ("L", "TT", "EE", "BB", "TE")
_COLUMN = re.compile(
    r"(?:\d+:)?(?:(?:[dc]_?(?:l|ell)[_^ ]?)?(tt|ee|bb|te|et)(?![a-z])|(?:l|ell|multipole)$)"
)
_STEPS = "l must start at 0, 1 or 2 and rise by 1 in each row"
_ORDER = "Unless a header names them, the columns are L TT EE BB TE"


def read_spectra(path: Path, form: str | None = None, units: str | None = None) -> np.ndarray:
    """Rows TT, EE, BB and TE of C_l in uK^2, from l = 0 to the end of the table.

    `form` is "Dl", for l (l + 1) C_l / 2 pi, or "Cl". Without `form` and `units` the table must
    look like D_l in uK^2.
    """
    table = Table(path)
    ell, tt, ee, bb, te = _columns(table)
    values = np.array([tt, ee, bb, te])
    table.refuse(ell != np.arange(len(ell)) + np.clip(np.round(ell[0]), 0, 2), _STEPS)
    table.refuse((tt < 0) | (ee < 0) | (bb < 0), f"TT, EE or BB is negative. {_ORDER}")
    table.refuse(te**2 > 1.01 * tt * ee, f"TE^2 exceeds TT EE. {_ORDER}")
    if units is None and 0 < np.abs(values).max() < 1e-6:
        raise InputError(f'{path}: the values are too small for uK^2; set sky.units, say to "K"')
    if form is None and len(tt) > 30 and tt[30] < 0.05 * tt[2]:
        raise InputError(f'{path}: TT falls as C_l does; set sky.spectra_form to "Cl" or "Dl"')
    if form != "Cl":
        values *= np.where(ell > 0, 2 * np.pi / np.maximum(ell * (ell + 1), 1), 0)
    return np.pad(values * MICROKELVIN[units or "uK"] ** 2, ((0, 0), (int(ell[0]), 0)))


def _columns(table: Table) -> list[np.ndarray]:
    """L, TT, EE, BB and TE: 0 where a header lacks one."""
    path, width, zeros = table.path, table.width, np.zeros(len(table.rows))
    header: list[str] = next(filter(_is_header, map(_names, reversed(table.titles))), [])
    if header and len(header) != width:
        raise InputError(f"{path}: the header names {len(header)} columns, the rows have {width}")
    if not header and width < len(_COLUMNS):
        raise InputError(f"{path} has {width} columns. {_ORDER}")
    if header and "L" not in header:
        raise InputError(f"{path}: the header names no column L")
    header = header or list(_COLUMNS)
    if repeated := [name for name in _COLUMNS if header.count(name) > 1]:
        raise InputError(f"{path}: more than one column is called {repeated[0]}")
    return [table.column(header.index(n), n) if n in header else zeros for n in _COLUMNS]


def _names(cells: list[str]) -> list[str]:
    """L, TT and so on for the columns of those names, and "" for others."""
    matches = (_COLUMN.match(cell.lower()) for cell in cells)
    return [(match[1] or "l").upper().replace("ET", "TE") if match else "" for match in matches]


def _is_header(names: list[str]) -> bool:
    """A sentence that mentions the spectra is not one."""
    known = len(set(names) - {""})
    return known >= 2 and (2 * known > len(names) or (known > 2 and "L" in names[:2]))
