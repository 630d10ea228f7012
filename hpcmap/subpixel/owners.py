"""Values that stay with their pixels' owners, and how any rank reads or adds to those it needs."""

from collections.abc import Iterable

import numpy as np

from hpcmap.accumulate.table import PixelTable, new_table, prefetch_row_number, row_for
from hpcmap.accumulate.tiles import Tiling, aligned_zeros, local_tile, owner, tile_sky
from hpcmap.base.team import Team
from hpcmap.combine.scatter import find_owners
from hpcmap.kernels.jit import inline, kernel
from hpcmap.kernels.lanes import WIDTH
from hpcmap.kernels.memory import BLOCK, load, prefetch, put, read_rows

AHEAD = 2 * WIDTH  # how many samples ahead their rows are fetched into the cache
_RECENT = 1 << 16  # pixels remembered, so that a rank seldom asks for one twice


class OwnedPixels:
    """Numbers the pixels that this rank holds, from 1. Row 0 stands for all the others.

    With `width`, each pixel also has a row of that many sums.
    """

    def __init__(self, team: Team, nside: int, capacity: int, width: int = 0) -> None:
        self.team, self.nside = team, nside
        self.table = new_table(tile_sky(nside, team.size), width, capacity)

    @property
    def pixels(self) -> np.ndarray:
        return self.table.pixels

    @property
    def n_rows(self) -> int:
        return self.table.n_rows

    @property
    def sums(self) -> np.ndarray:
        """With room for the rows to come."""
        values, width = self.table.values, self.table.stride
        return values[: len(self.table.pixel_of_row) * width].reshape(-1, width)

    def new_values(self, width: int) -> np.ndarray:
        """float32 zeros for each row, and one more, since a vector may run past the last."""
        n_rows = self.table.n_rows + 2
        return aligned_zeros(n_rows * width // 2).view(np.float32).reshape(n_rows, width)

    def sort(self) -> None:
        """Number the pixels in NESTED order, in which a scan stays longer on a page of memory."""
        old, order = self.table, np.argsort(self.pixels)
        self.table = new_table(old.tiling, old.stride, old.n_rows)
        for start in range(0, len(order), _RECENT):
            part = order[start : start + _RECENT]
            self.rows_of(old.pixels[part].astype(np.int64), grow=True)
            if old.stride:
                self.table.rows[start:] = old.rows[part]

    def drop_sums(self) -> None:
        self.table = self.table._replace(stride=0, values=np.empty(0))

    def rows_of(self, pixels: np.ndarray, *, grow: bool = False) -> np.ndarray:
        """Of pixels that this rank owns, with AHEAD zeros after. `grow` gives new ones a row."""
        rows = np.zeros(len(pixels) + AHEAD, np.int64)
        if _find_rows(self.table, pixels, grow, rows):
            raise MemoryError("more pixels were hit than there is room for")
        return rows


def give_to_owners(
    team: Team, nside: int, pixels: np.ndarray, tables: Iterable[np.ndarray]
) -> tuple[OwnedPixels, list[np.ndarray]]:
    """Send these pixels' rows of each table where they belong. No pixel is on two ranks."""
    owners = np.empty(len(pixels), np.int32)
    find_owners(tile_sky(nside, team.size), pixels, owners)
    order, counts = np.argsort(owners, kind="stable"), np.bincount(owners, minlength=team.size)
    received = team.exchange(pixels[order], counts)
    owned = OwnedPixels(team, nside, len(received))
    owned.rows_of(np.sort(received), grow=True)
    rows, values = owned.rows_of(received)[: len(received)], []
    for table in tables:
        values.append(owned.new_values(table.shape[1]))
        values[-1][rows] = team.exchange(table.astype(np.float32)[order], counts)
    return owned, values


class Visit:
    """One rank's business with the owners of some pixels. All of it is collective.

    `rows[i]` is where `pixels[i]` is found in the arrays that `read` and `blank` give.
    """

    def __init__(self, owned: OwnedPixels, pixels: np.ndarray, *, grow: bool = False) -> None:
        self._team = team = owned.team
        if team.size == 1:
            self.rows = owned.rows_of(pixels, grow=grow)
            return
        self.rows = np.zeros(len(pixels) + AHEAD, np.int64)
        self._asked = np.zeros(team.size, np.int64)
        wanted, scratch = np.empty(len(pixels), np.int64), np.empty((3, len(pixels) + 1), np.int64)
        tables = np.zeros(_RECENT, np.int32), np.empty(team.size, np.int64)
        _list_wanted(owned.table.tiling, pixels, *tables, scratch, self._asked, wanted, self.rows)
        self._served = team.exchange(self._asked, np.ones(team.size, np.int64))
        received = team.exchange(wanted, self._asked)
        with team.together():
            self._own_rows = owned.rows_of(received, grow=grow)[: len(received)]

    def read(self, values: np.ndarray) -> np.ndarray:
        """The owners' `values[row]`, whose row 0 is blank."""
        if self._team.size == 1:
            return values
        answer = np.empty((2 + self._asked.sum(), values.shape[1]), values.dtype)
        answer[0] = answer[-1] = values[0]
        self._team.exchange(values.take(self._own_rows, axis=0), self._served, answer[1:])
        return answer

    def blank(self, sums: np.ndarray) -> np.ndarray:
        """Where to add what is meant for the owners' `sums[0]`, before `hand_over`."""
        return (
            sums[0] if self._team.size == 1 else np.zeros((1 + self._asked.sum(), sums.shape[-1]))
        )

    def hand_over(self, added: np.ndarray, sums: np.ndarray, layer: int = 0) -> None:
        """The owners add this rank's part to `sums[layer, row]`."""
        if (team := self._team).size > 1:
            layers = team.exchange(np.full(team.size, layer), np.ones(team.size, np.int64))
            rows = self._own_rows + np.repeat(layers * sums.shape[1], self._served)
            _add_rows(sums.reshape(-1, sums.shape[2]), rows, team.exchange(added[1:], self._asked))


@kernel
def _find_rows(table: PixelTable, pixels: np.ndarray, grow: bool, rows: np.ndarray) -> int:
    """Returns 1 if the table is full."""
    tiling, n = table.tiling, len(pixels)
    for i in range(n):
        prefetch_row_number(table, max(pixels[min(i + AHEAD, n - 1)], 0))
        pixel = pixels[i]
        if pixel < 0:
            continue
        index = int(table.index_of_tile[local_tile(tiling, pixel)]) << tiling.shift
        rows[i] = table.row_of_pixel[index + (pixel & ((1 << tiling.shift) - 1))]
        if grow and rows[i] == 0:
            if table.used[0] == len(table.pixel_of_row):
                return 1
            rows[i] = row_for(table, pixel)
    return 0


@kernel
def _list_wanted(
    tiling: Tiling,
    pixels: np.ndarray,
    recent: np.ndarray,
    ends: np.ndarray,
    scratch: np.ndarray,
    counts: np.ndarray,
    wanted: np.ndarray,
    rows: np.ndarray,
) -> None:
    """List the pixels by owner with few repeats, and give each its place in the list, from 1."""
    found, owners, places = scratch[0], scratch[1], scratch[2]
    found[0], places[0], n = -1, 0, 0
    for i in range(len(pixels)):
        pixel = pixels[i]
        if pixel >= 0:
            slot = np.uint64((pixel ^ pixel >> 16) & (len(recent) - 1))
            if found[recent[slot]] != pixel:
                n += 1
                recent[slot], found[n], owners[n] = n, pixel, owner(tiling, pixel)
                counts[owners[n]] += 1
            rows[i] = recent[slot]
    place = 0
    for rank in range(len(counts)):
        ends[rank] = place
        place += counts[rank]
    for k in range(1, n + 1):
        wanted[ends[owners[k]]] = found[k]
        ends[owners[k]] += 1
        places[k] = ends[owners[k]]
    for i in range(len(pixels)):
        rows[i] = places[rows[i]]


@kernel
def _add_rows(sums: np.ndarray, rows: np.ndarray, added: np.ndarray) -> None:
    width = sums.shape[1]
    for i in range(len(rows)):
        for column in range(0, width, BLOCK):
            prefetch(sums, rows[min(i + WIDTH, len(rows) - 1)] * width + column)
        target, source = sums[rows[i]], added[i]
        for column in range(width):
            target[column] += source[column]


@inline
def row_starts(table: np.ndarray, rows: np.ndarray, first: int, starts: np.ndarray) -> None:
    """Where the rows of WIDTH samples begin in `table`."""
    width = table.shape[1]
    for lane in range(WIDTH):
        starts[lane] = rows[np.uint64(first + lane)] * width
        for column in range(0, width, BLOCK):
            prefetch(table, rows[np.uint64(first + lane + AHEAD)] * width + column)


@inline
def look_up(
    table: np.ndarray, rows: np.ndarray, first: int, starts: np.ndarray, scratch: np.ndarray
) -> None:
    """Put the Lanes of each column of a `new_values` table in that slot of `scratch[0]`."""
    width = table.shape[1]
    for lane in range(WIDTH):
        prefetch(table, rows[np.uint64(first + lane + AHEAD)] * width)
        put(scratch[1], lane, load(table, rows[np.uint64(first + lane)] * width))
        starts[lane] = lane * WIDTH
    for column in range(0, width, BLOCK):
        read_rows(scratch[1], starts, 0, column, scratch[0])
