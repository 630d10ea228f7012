"""Tables of CMB spectra, as CAMB, CLASS, the Planck archive and spreadsheets write them."""

import csv
import re
from pathlib import Path

import numpy as np

from hpcmap.errors import InputError
from hpcmap.textfile import read_text

FIDUCIAL = Path(__file__).parent / "fiducial_spectra.txt"
SPECTRA = ("TT", "EE", "BB", "TE")
MICROKELVIN = {"uK": 1.0, "mK": 1e3, "K": 1e6}

_COLUMN = re.compile(r"(?:\d+:)?(?:[dc]_?(?:l|ell)[_^ ]?)?([teb]{2})(?![a-z])|(?:\d+:)?(l|ell)$")


def read_spectra(path: Path, form: str | None = None, units: str | None = None) -> np.ndarray:
    """Rows TT, EE, BB and TE of C_l in uK^2, from l = 0 to the end of the table.

    `form` is "Dl", for l (l + 1) C_l / 2 pi, or "Cl". Without `form` and `units` the table must
    look like D_l in uK^2.
    """
    names, lines, table = _parse(path)
    ell = table[:, names.index("L")]
    values = np.zeros((4, len(ell)))
    for row, name in zip(values, SPECTRA, strict=True):
        if name in names:
            row[:] = table[:, names.index(name)]
    tt, ee, bb, te = values
    for is_wrong, cause in [
        (~np.isfinite(values).all(axis=0), "a value is not finite"),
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


_STEPS = "l must start at 0, 1 or 2 and rise by 1 in each row"
_ORDER = "Unless a header names them, the columns are L TT EE BB TE"


def _parse(path: Path) -> tuple[list[str], list[int], np.ndarray]:
    """The columns' names, and the line number and the values of each row."""
    header: list[str] = []
    lines, rows = [], []
    for number, line in enumerate(read_text(path).splitlines(), start=1):
        is_comment = line.lstrip(' \t"').startswith("#")
        cells = _cells(line.replace("#", "", 1) if is_comment else line.partition("#")[0])
        values = None if is_comment else _numbers(cells)
        if values:
            if rows and len(values) != len(rows[0]):
                raise InputError(
                    f"{path}, line {number}: {len(values)} values, where the rows above have "
                    f"{len(rows[0])}"
                )
            lines.append(number)
            rows.append(values)
        elif cells and not is_comment and (rows or _numbers(cells[:1])):
            raise InputError(
                f"{path}, line {number}: {line.strip()[:80]!r} is not a row of numbers"
            )
        elif not rows and _is_header(names := _names(cells)):
            header = names
    if not rows:
        raise InputError(f"{path} holds no rows of numbers")
    width = len(rows[0])
    if header and len(header) != width:
        raise InputError(f"{path}: the header names {len(header)} columns, the rows have {width}")
    if not header and width < 5:
        raise InputError(f"{path} has {width} columns. {_ORDER}")
    if header and "L" not in header:
        raise InputError(f"{path}: the header names no column L")
    return header or ["L", *SPECTRA], lines, np.array(rows)


def _cells(line: str) -> list[str]:
    line = line.strip().replace("\N{MINUS SIGN}", "-")
    delimiter = next((mark for mark in ";\t" if mark in line), None)
    if delimiter is None and "," in line and not re.search(r"\d,\d+\s|\d\s+-?\d+,\d", line):
        delimiter = ","
    if delimiter is None:
        return [cell.strip('"') for cell in line.split()]
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    while cells and not cells[-1].strip():
        cells.pop()
    while cells and not cells[0].strip():
        cells.pop(0)
    return [cell.strip() for cell in cells]


def _numbers(cells: list[str]) -> list[float] | None:
    """None unless all are numbers. A comma that is left in a cell is a decimal comma."""
    try:
        return [float(cell.replace(",", ".").upper().replace("D", "E")) for cell in cells]
    except ValueError:
        return None


def _names(cells: list[str]) -> list[str]:
    """L, TT and so on for the columns of those names, and "" for others."""
    matches = (_COLUMN.match(cell.lower()) for cell in cells if cell[:1] not in ("[", "("))
    return [(match[1] or "l").upper() if match else "" for match in matches]


def _is_header(names: list[str]) -> bool:
    known = [name for name in names if name]
    return len(known) >= 2 and any(name in SPECTRA for name in known) and "" not in names[1:2]
