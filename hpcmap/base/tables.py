"""Tables of numbers, as programs, people and spreadsheets write them, in text or FITS."""

import csv
import re
import unicodedata
from collections.abc import Callable
from pathlib import Path

import numpy as np

from hpcmap.base.fitsfile import IMAGE, TABLE, first_data, kind_of_file
from hpcmap.base.names import words_of
from hpcmap.base.textfile import read_text
from hpcmap.errors import InputError

Titles = list[list[str]]
Rows = dict[str, list[str]]

_MULTIPOLE = re.compile(r"(multipoles? ?(moments? ?|numbers? ?)?)?((l|el|ell)s?)?")
_MOST_IMAGE_ROWS = 9  # one for each spectrum of T, E and B
_COMMENT = r"#(?!N/A\b|DIV/0!|VALUE!|REF!|NUM!|NAME\?)"  # but not a spreadsheet's error
_REMARK = r"\([^()]*\)\S*|\[[^\[\]]*\]\S*"


class Table:
    """`titles` are the lines above the numbers, and `rows` the rest, by their place in the file.

    `wanted` says what the table should hold, for messages.
    """

    def __init__(self, path: Path, wanted: str) -> None:
        self.path, kind = path, kind_of_file(path)
        if kind not in ("FITS", "text"):
            raise InputError(f"{path}: is {kind}; give {wanted} as text or FITS")
        self.is_fits = kind == "FITS"
        self.titles, self.rows = _read_fits(path, wanted) if self.is_fits else _read_lines(path)
        if not self.rows:
            raise InputError(f"{path} holds no rows of numbers")
        self.width = len(next(iter(self.rows.values())))
        self.numeric = max(map(_numeric, list(self.rows.values())[:3]), key=len)
        for place, cells in self.rows.items():
            if len(cells) != self.width and _numeric(cells) != self.numeric:
                raise InputError(f"{path}, {place}: {len(cells)} values, not {self.width}")

    def header(self, is_known: Callable[[str], object], *, loose: bool = False) -> list[str]:
        """The names of the columns, with their units, or none if no title gives them.

        A remark may come before or after them. A sentence that mentions some is not a header.
        `loose` is for names that are everyday words: a list that does not fit is then a sentence.
        """
        if self.is_fits:
            return self.titles[0] if self.titles else []
        for cells in reversed(self.titles):
            known = [k for k, cell in enumerate(cells) if is_multipole(cell) or is_known(cell)]
            ell = next((k for k in known if is_multipole(cells[k])), None)
            first = ell if ell and ell == known[0] and len(cells) > self.width else 0
            names = cells[first : first + self.width]
            is_list = len(known) > 1 and (
                2 * len(known) > len(cells)
                or (ell == known[0] and known[-1] - known[0] < len(known) > min(2, self.width - 1))
            )
            if len(cells) == self.width and known and not _numeric(cells):
                if is_list or ell == 0 or (loose and cells is self.titles[-1]):
                    return names
            elif is_list and (ell is not None or not loose):
                is_whole = known[: self.width] == [*range(self.width)]
                if len(names) == self.width and (known[-1] < first + self.width or is_whole):
                    return names
                if not loose:
                    counts = f"{len(cells)} columns, the rows have {self.width}"
                    raise InputError(f"{self.path}: the header names {counts}")
        return []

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


def is_multipole(name: str) -> bool:
    words = words_of(without_remarks(name))
    return bool(words and _MULTIPOLE.fullmatch(" ".join(words)))


def without_remarks(name: str) -> str:
    return re.sub(rf"\s+({_REMARK})", "", name)


def _read_fits(path: Path, wanted: str) -> tuple[Titles, Rows]:
    with first_data(path, wanted) as (unit, kind, _):
        if kind == IMAGE:
            titles, table = [], np.atleast_2d(np.squeeze(unit.data)).astype(float)
            if table.ndim > 2 or min(table.shape) > _MOST_IMAGE_ROWS:
                size = " by ".join(map(str, table.shape[::-1]))
                raise InputError(f"{path}: is an image of {size} pixels, not {wanted}")
            table = table.T if len(table) < table.shape[1] else table
        elif kind == TABLE:
            columns = [c for c in unit.columns if unit.data[c.name].dtype.kind in "fiu"]
            titles = [[c.name + f" [{c.unit}]" * bool(c.unit) for c in columns]]
            table = np.array([np.ravel(unit.data[c.name]) for c in columns], float).T
        else:
            raise InputError(f"{path}: is {kind}, not {wanted}")
    return titles, {f"row {n}": list(map(str, row)) for n, row in enumerate(table, start=1)}


def _read_lines(path: Path) -> tuple[Titles, Rows]:
    titles: Titles = []
    rows: Rows = {}
    for number, line in enumerate(read_text(path).splitlines(), start=1):
        if is_comment := bool(re.match(rf'[ \t"]*{_COMMENT}', line)):
            line = re.sub(r"(?i)#+\s*(col(umn)?s?( are|:|\s*=)+)?", "", line, count=1)
        cells = _cells(line if is_comment else re.sub(rf"[\s;,]*{_COMMENT}.*", "", line))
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
    bare = without_remarks(line)
    delimiter = next((mark for mark in ";\t" if mark in bare), None)
    # Between spaces, a comma is a decimal comma.
    if delimiter is None and "," in bare and not re.search(r'\d"?\s+"?-?\d+,\d', line):
        delimiter = ","
    if delimiter is None:
        # A remark in brackets, such as a unit, belongs to the name before it.
        return [cell.strip('"') for cell in re.findall(rf"\S+(?:\s+(?:{_REMARK}))*", line)]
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
