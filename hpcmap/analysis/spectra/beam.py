"""The beam transfer function B_l: a Gaussian, or the user's table."""

import itertools
import re
import unicodedata
from pathlib import Path

import healpy as hp
import numpy as np
from astropy.io import fits

from hpcmap.base.textfile import read_text
from hpcmap.errors import InputError

_NUMBER = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)([ed][-+]?\d+)?|nan|inf)")


def gaussian_beam(fwhm_arcmin: float, lmax: int) -> np.ndarray:
    """Rows for temperature and polarisation."""
    return hp.gauss_beam(np.radians(fwhm_arcmin / 60), lmax, pol=True).T[:2]


def read_beam(path: Path) -> np.ndarray:
    """Rows for temperature and polarisation, from l = 0 to the end of the table.

    The table is text or FITS. Its columns are l, B_l and perhaps the polarised B_l; without a
    column of l, the rows count from l = 0.
    """
    places, table = _fits_rows(path) if _is_fits(path) else _text_rows(path)
    if len(table) < 3:
        raise InputError(f"{path}: holds {len(table)} rows of numbers; give l and B_l in each row")
    if table[-1, 0] < 2 <= table[-1, -1]:  # l is the last column
        table = np.roll(table, 1, axis=1)
    has_ell = table.shape[1] > 1 and table[-1, 0] >= 2
    ell, values = (table[:, 0], table[:, 1:3]) if has_ell else (np.arange(len(table)), table[:, :2])
    for is_wrong, cause in (
        (~np.isfinite(values).all(axis=1), "B_l is not finite"),
        (~(np.diff(ell, prepend=-1) > 0) | (ell % 1 != 0), "l must be whole numbers that rise"),
        (ell[:1] > 2, "l must start at 0, 1 or 2"),
        (np.abs(values).max(axis=1) > 1.5, "B_l must be scaled to about 1 at low l"),
    ):
        if is_wrong.any():
            raise InputError(f"{path}, {places[is_wrong.argmax()]}: {cause}")
    if (values.max(axis=0) < 0.5).any():
        raise InputError(f"{path}: B_l must be scaled to about 1 at low l")
    return np.array([np.interp(np.arange(ell[-1] + 1), ell, values[:, row]) for row in (0, -1)])


def _is_fits(path: Path) -> bool:
    return path.name.lower().removesuffix(".gz").endswith((".fits", ".fit"))


def _fits_rows(path: Path) -> tuple[list[str], np.ndarray]:
    try:
        data = fits.getdata(path, 1)
        table = np.array([np.ravel(data[name]) for name in data.names], float).T
    except (OSError, LookupError, ValueError, TypeError, AttributeError) as error:
        raise InputError(f"{path}: cannot be read as a FITS table of B_l: {error}") from None
    return [f"row {number + 1}" for number in range(len(table))], table


def _text_rows(path: Path) -> tuple[list[str], np.ndarray]:
    places: list[str] = []
    rows: list[list[float]] = []
    for number, line in enumerate(read_text(path).splitlines(), start=1):
        cells = _cells(line.partition("#")[0])
        numbers = list(itertools.takewhile(_NUMBER.fullmatch, cells))
        values = [float(cell.replace("d", "e")) for cell in numbers]
        is_title = not values or (values[0] > 2 and len(values) < len(cells))
        if not cells or (is_title and not rows):
            continue
        if len(numbers) != len(rows[0] if rows else numbers):
            raise InputError(
                f"{path}, line {number}: {line.strip()[:80]!r} has {len(numbers)} numbers, "
                f"and {places[0]} has {len(rows[0])}"
            )
        places.append(f"line {number}")
        rows.append(values)
    return places, np.array(rows)


def _cells(line: str) -> list[str]:
    line = unicodedata.normalize("NFKC", line).lower().replace("\N{MINUS SIGN}", "-")
    # A comma is a decimal mark where quotes, semicolons or blanks already part the cells.
    if re.search(r'[";]|\d\s+-?\d', line):
        line = re.sub(r'(?<=[\s";])(-?\d+),(?=\d)', r"\1.", f" {line}")
    return re.findall(r'[^\s";,]+', line)
