"""Tables of CMB spectra, as CAMB, CLASS, the Planck archive and spreadsheets write them."""

import csv
import re
from pathlib import Path

import numpy as np

from hpcmap.base.textfile import read_text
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
    lines, table = _parse(path)
    ell, values = table[0], table[1:]
    tt, ee, bb, te = values
    for is_wrong, cause in [
        (~np.isfinite(table).all(axis=0), "a value is not finite"),
        (ell != np.arange(len(ell)) + np.clip(np.round(ell[0]), 0, 2), _STEPS),
        ((tt < 0) | (ee < 0) | (bb < 0), f"TT, EE or BB is negative. {_ORDER}"),
        (te**2 > 1.01 * tt * ee, f"TE^2 exceeds TT EE. {_ORDER}"),
    ]:
        if is_wrong.any():
            raise InputError(f"{path}, line {lines[is_wrong.argmax()]}: {cause}")
    if units is None and 0 < np.abs(values).max() < 1e-6:
        raise InputError(f'{path}: the values are too small for uK^2; set sky.units, say to "K"')
    if form is None and len(tt) > 30 and tt[30] < 0.05 * tt[2]:
        raise InputError(f'{path}: TT falls as C_l does; set sky.spectra_form to "Cl" or "Dl"')
    if form != "Cl":
        values *= np.where(ell > 0, 2 * np.pi / np.maximum(ell * (ell + 1), 1), 0)
    return np.pad(values * MICROKELVIN[units or "uK"] ** 2, ((0, 0), (int(ell[0]), 0)))


def _parse(path: Path) -> tuple[list[int], np.ndarray]:
    """The line number of each row, and L, TT, EE, BB and TE: 0 where a header lacks one."""
    header: list[str] = []
    rows: dict[int, list[str]] = {}
    for number, line in enumerate(read_text(path).splitlines(), start=1):
        is_comment = line.lstrip(' \t"').startswith("#")
        cells = _cells(line.replace("#", "", 1) if is_comment else re.sub(r"\s#.*", "", line))
        if not any(cells) or (is_comment and rows):
            continue
        numbers = sum(_number(cell) is not None for cell in cells)
        if not is_comment and (rows or 2 * numbers > len(cells)):
            rows[number] = cells
        elif _is_header(names := _names(cells)):
            header = names
    if not rows:
        raise InputError(f"{path} holds no rows of numbers")
    width = len(next(iter(rows.values())))
    if header and len(header) != width:
        raise InputError(f"{path}: the header names {len(header)} columns, the rows have {width}")
    if not header and width < len(_COLUMNS):
        raise InputError(f"{path} has {width} columns. {_ORDER}")
    if header and "L" not in header:
        raise InputError(f"{path}: the header names no column L")
    header = header or list(_COLUMNS)
    if repeated := [name for name in _COLUMNS if header.count(name) > 1]:
        raise InputError(f"{path}: more than one column is called {repeated[0]}")
    table = np.zeros((len(_COLUMNS), len(rows)))
    for row, (number, cells) in enumerate(rows.items()):
        if len(cells) != width:
            raise InputError(f"{path}, line {number}: {len(cells)} values, where {width} are due")
        for name, cell in zip(header, cells, strict=False):
            if name:
                if (value := _number(cell)) is None:
                    raise InputError(f"{path}, line {number}: {name} is {cell!r}, not a number")
                table[_COLUMNS.index(name), row] = value
    return list(rows), table


def _cells(line: str) -> list[str]:
    line = line.strip().replace("\N{MINUS SIGN}", "-")
    delimiter = next((mark for mark in ";\t" if mark in line), None)
    # Between spaces, a comma is a decimal comma.
    if delimiter is None and "," in line and not re.search(r"\d\s+-?\d+,\d", line):
        delimiter = ","
    if delimiter is None:
        # A header's units, such as [uK^2], are not columns.
        return [cell.strip('"') for cell in line.split() if cell[0] not in "[("]
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def _number(cell: str) -> float | None:
    """Decimal commas and Fortran's exponents are understood."""
    try:
        return float(cell.replace(",", ".").upper().replace("D", "E"))
    except ValueError:
        return None


def _names(cells: list[str]) -> list[str]:
    """L, TT and so on for the columns of those names, and "" for others."""
    matches = (_COLUMN.match(cell.lower()) for cell in cells)
    return [(match[1] or "l").upper().replace("ET", "TE") if match else "" for match in matches]


def _is_header(names: list[str]) -> bool:
    """A sentence that mentions the spectra is not one."""
    known = len(set(names) - {""})
    return known >= 2 and (2 * known > len(names) or (known > 2 and "L" in names[:2]))
