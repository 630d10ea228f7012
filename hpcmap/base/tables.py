"""Tables of numbers, as programs, people and spreadsheets write them, in text or FITS."""

import csv
import re
import unicodedata
from pathlib import Path

import numpy as np
from astropy.io import fits

from hpcmap.base.textfile import read_text
from hpcmap.errors import InputError


class Table:
    """`titles` are the lines above the numbers, and `rows` the rest, by their place in the file."""

    def __init__(self, path: Path) -> None:
        self.path = path
        is_fits = path.name.lower().removesuffix(".gz").endswith((".fits", ".fit"))
        self.titles, self.rows = _read_fits(path) if is_fits else _read_lines(path)
        if not self.rows:
            raise InputError(f"{path} holds no rows of numbers")
        self.width = len(next(iter(self.rows.values())))
        self.numeric = max(map(_numeric, list(self.rows.values())[:3]), key=len)
        for place, cells in self.rows.items():
            if len(cells) != self.width and _numeric(cells) != self.numeric:
                raise InputError(f"{path}, {place}: {len(cells)} values, not {self.width}")

    def column(self, index: int, name: str) -> np.ndarray:
        cells = ["".join(row[index : index + 1]) for row in self.rows.values()]
        values = [_number(cell) for cell in cells]
        if None in values:
            cause = f"{name} is {cells[values.index(None)]!r}, not a number"
            self.refuse(np.array([value is None for value in values]), cause)
        self.refuse(~np.isfinite(column := np.array(values)), f"{name} is not finite")
        return column

    def refuse(self, is_wrong: np.ndarray, cause: str) -> None:
        if is_wrong.any():
            raise InputError(f"{self.path}, {list(self.rows)[is_wrong.argmax()]}: {cause}")


def _read_fits(path: Path) -> tuple[list[list[str]], dict[str, list[str]]]:
    try:
        data = fits.getdata(path, 1)
        table = np.array([np.ravel(data[name]) for name in data.names], float).T
    except (OSError, LookupError, ValueError, TypeError, AttributeError) as error:
        raise InputError(f"{path}: cannot be read as a FITS table: {error}") from None
    return [data.names], {f"row {n}": list(map(str, row)) for n, row in enumerate(table, start=1)}


def _read_lines(path: Path) -> tuple[list[list[str]], dict[str, list[str]]]:
    titles: list[list[str]] = []
    rows: dict[str, list[str]] = {}
    for number, line in enumerate(read_text(path).splitlines(), start=1):
        is_comment = line.lstrip(' \t"').startswith("#")
        cells = _cells(line.replace("#", "", 1) if is_comment else re.sub(r"[\s;,]*#.*", "", line))
        if not any(cells) or (is_comment and rows):
            continue
        starts_a_table = 2 * len(_numeric(cells)) > len(cells) or _number(cells[0]) in (0, 1, 2)
        if rows or (starts_a_table and not is_comment):
            rows[f"line {number}"] = cells
        else:
            titles.append(cells)
    if len({len(cells) for cells in rows.values()}) > 1:  # lined up with runs of tabs
        rows = {place: list(filter(None, cells)) for place, cells in rows.items()}
    return titles, rows


def _cells(line: str) -> list[str]:
    line = unicodedata.normalize("NFKC", line).strip().replace("\N{MINUS SIGN}", "-")
    delimiter = next((mark for mark in ";\t" if mark in line), None)
    # Between spaces, a comma is a decimal comma.
    if delimiter is None and "," in line and not re.search(r'\d"?\s+"?-?\d+,\d', line):
        delimiter = ","
    if delimiter is None:
        # A header's units, such as [uK^2], are not columns.
        return [cell.strip('"') for cell in line.split() if cell[0] not in "[("]
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    parts = ((cell.strip(), cell.split()) for cell in cells)  # blanks may part numbers too
    return [c for cell, words in parts for c in (words if _numeric(words)[1:] else [cell])]


def _numeric(cells: list[str]) -> list[int]:
    return [index for index, cell in enumerate(cells) if _number(cell) is not None]


def _number(cell: str) -> float | None:
    """Decimal commas and Fortran's exponents are understood."""
    try:
        return float(cell.replace(",", ".").upper().replace("D", "E"))
    except ValueError:
        return None
