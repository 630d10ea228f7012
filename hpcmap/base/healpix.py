"""Reading HEALPix FITS files piece by piece, at their own resolution or a lower one."""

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
_FRAMES = {"ecliptic": "E ECL", "galactic": "G GAL", "equatorial": "C Q EQU CEL"}  # in COORDSYS


class MapFile:
    """A table of the full sky, or with a column of pixels. UNSEEN becomes NaN."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with self._table() as table:
            self.cards = {key: str(value).strip() for key, value in table.header.items()}
            self.names: list[str] = table.columns.names
            self._shape = table.header["NAXIS2"], getattr(table.columns[-1].format, "repeat", 1)
            self.nside: int = table.header.get("NSIDE") or hp.npix2nside(np.prod(self._shape))
        is_partial = self.cards.get("INDXSCHM") == "EXPLICIT" or self.names[0] == "PIXEL"
        self._index = self.names.pop(0) if is_partial else None
        ordering, system = (self.cards.get(key, "").upper() for key in ("ORDERING", "COORDSYS"))
        if not ordering.startswith(("RING", "NEST")):
            raise InputError(f"{path}: its header must give ORDERING as RING or NESTED")
        self._is_nested = ordering.startswith("NEST")
        self.frame = next((f for f, words in _FRAMES.items() if system[:3] in words.split()), None)

    def whole(self, names: Sequence[str], dtype: type, *, nested: bool = True) -> np.ndarray:
        maps: np.ndarray = np.full((len(names), 12 * self.nside**2), np.nan, dtype)
        for pixels, columns in self._pieces(names, nested):
            for row, values in zip(maps, columns.values(), strict=True):
                row[pixels] = values
        return maps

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
        for pixels, columns in self._pieces(names, nested=True):
            parents = pixels >> shift
            first = parents.min()
            parents -= first
            for total, term in zip(totals, terms(columns), strict=True):
                added = np.bincount(parents, term)
                total[first : first + len(added)] += added
        return totals

    def _totals(self, names: Sequence[str], nside: int) -> tuple[np.ndarray, np.ndarray]:
        if nside == self.nside:
            return self.whole(names, np.float32), np.ones((len(names), 1), np.float32)

        def terms(columns: Columns) -> list[np.ndarray]:
            rows = list(columns.values())
            return [*map(np.nan_to_num, rows), *map(np.isfinite, rows)]

        both = self.sums(names, nside, terms)
        return both[: len(names)].copy(), both[len(names) :]

    def _pieces(self, names: Sequence[str], nested: bool) -> Iterator[tuple[np.ndarray, Columns]]:
        if missing := [name for name in names if name not in self.names]:
            raise InputError(f"{self.path}: has no column {missing[0]}")
        n_rows, per_row = self._shape
        step = max(1, n_rows if self.path.suffix == ".gz" else PIECE_PIXELS // per_row)
        for start in range(0, n_rows, step):
            # Opened anew for each piece, so that mapped pages do not pile up in this process.
            with self._table() as table:
                rows = table.data[start : start + step]
                columns = {name: rows[name].astype(float).ravel() for name in names}
                if self._index:
                    pixels = rows[self._index].astype(np.int64).ravel()
                else:
                    pixels = np.arange(start * per_row, (start + len(rows)) * per_row)
                del rows
            if nested != self._is_nested:
                pixels = (hp.ring2nest if nested else hp.nest2ring)(self.nside, pixels)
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
        except (OSError, LookupError, ValueError, TypeError, AttributeError, Warning) as error:
            reason = getattr(error, "strerror", None) or error
            raise InputError(f"{self.path}: cannot be read as a HEALPix map: {reason}") from None


def divide(totals: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """totals / weights in place, which is NaN where there is nothing."""
    with np.errstate(invalid="ignore"):
        totals /= weights
    return totals
