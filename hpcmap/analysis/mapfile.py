"""Reading a result's FITS files piece by piece, at their own resolution or a lower one."""

import contextlib
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import healpy as hp
import numpy as np
from astropy.io import fits

from hpcmap.errors import InputError

Columns = dict[str, np.ndarray]

PIECE_PIXELS = 1 << 20


class MapFile:
    """A NESTED HEALPix table, of the full sky or with a PIXEL column. UNSEEN becomes NaN."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with self._table() as table:
            self.nside: int = table.header["NSIDE"]
            self.names: list[str] = table.columns.names
            if not table.header["ORDERING"].startswith("NEST"):
                raise InputError(f"{path}: not in NESTED order, so not as hpcmap wrote it")

    def means(self, names: Sequence[str], nside: int) -> np.ndarray:
        """Each column, averaged over what was seen of each pixel of `nside`."""
        totals, counts = self._totals(names, nside)
        return divide(totals, counts)

    def variances(self, names: Sequence[str], nside: int) -> np.ndarray:
        """From columns of variances, the variance of such an average."""
        totals, counts = self._totals(names, nside)
        return divide(divide(totals, counts), counts)

    def sums(
        self, names: Sequence[str], nside: int, terms: Callable[[Columns], Sequence[np.ndarray]]
    ) -> np.ndarray:
        """Rows that `terms` makes from the named columns, summed in each pixel of `nside`."""
        shift = 2 * (self.nside // nside).bit_length() - 2
        n_rows = len(terms({name: np.empty(0) for name in names}))
        totals = np.zeros((n_rows, 12 * nside**2), np.float32)
        for pixels, columns in self._pieces(names):
            parents = pixels >> shift
            first = parents.min()
            parents -= first
            for total, term in zip(totals, terms(columns), strict=True):
                added = np.bincount(parents, term)
                total[first : first + len(added)] += added
        return totals

    def _totals(self, names: Sequence[str], nside: int) -> tuple[np.ndarray, np.ndarray]:
        if nside == self.nside:
            totals = np.full((len(names), 12 * nside**2), np.nan, np.float32)
            for pixels, columns in self._pieces(names):
                for total, values in zip(totals, columns.values(), strict=True):
                    total[pixels] = values
            return totals, np.ones((len(names), 1), np.float32)

        def terms(columns: Columns) -> list[np.ndarray]:
            rows = list(columns.values())
            return [*map(np.nan_to_num, rows), *map(np.isfinite, rows)]

        both = self.sums(names, nside, terms)
        return both[: len(names)].copy(), both[len(names) :]

    def _pieces(self, names: Sequence[str]) -> Iterator[tuple[np.ndarray, Columns]]:
        if missing := [name for name in names if name not in self.names]:
            raise InputError(f"{self.path}: has no column {missing[0]}")
        with self._table() as table:
            n_rows, per_row = table.header["NAXIS2"], table.columns[0].format.repeat
        step = max(1, PIECE_PIXELS // per_row)
        for start in range(0, n_rows, step):
            # Opened anew for each piece, so that mapped pages do not pile up in this process.
            with self._table() as table:
                rows = table.data[start : start + step]
                columns = {name: rows[name].astype(float).ravel() for name in names}
                if "PIXEL" in self.names:
                    pixels = rows["PIXEL"].astype(np.int64).ravel()
                else:
                    pixels = np.arange(start * per_row, (start + len(rows)) * per_row)
                del rows
            for values in columns.values():
                values[~(np.abs(values) < -hp.UNSEEN / 2)] = np.nan
            yield pixels, columns

    @contextlib.contextmanager
    def _table(self) -> Iterator[Any]:
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("error", "File may have been truncated")
                with fits.open(self.path) as units:
                    yield units[1]
        except (OSError, LookupError, Warning) as error:
            reason = getattr(error, "strerror", None) or error
            raise InputError(f"{self.path}: cannot be read as a HEALPix map: {reason}") from None


def divide(totals: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """totals / weights in place, which is NaN where there is nothing."""
    with np.errstate(invalid="ignore"):
        totals /= weights
    return totals
