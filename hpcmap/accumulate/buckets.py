"""Records waiting to be summed, sorted by tile as they arrive.

Adding each sample straight to its pixel would miss the cache every time. Waiting lets a tile's
samples be added together, and shallow data never needs rows for the whole sky: a record is a
sixth of the size of a row.
"""

from typing import NamedTuple

import numpy as np

from hpcmap.accumulate.pointing import FLAGGED, MODEL_STEP, RECORD, TAG
from hpcmap.accumulate.tiles import Tiling, aligned_empty, local_tile
from hpcmap.kernels.jit import kernel
from hpcmap.kernels.memory import prefetch

PAGE = 32  # records
PAGE_BYTES = PAGE * RECORD * 8 + 4
PAGES, TILES, RECORDS = range(3)


class Buckets(NamedTuple):
    """A linked list of pages for each local tile. Page 0 is unused, so that 0 can mean none."""

    tiling: Tiling
    records: np.ndarray  # flat, with a spare record, since vector loads run past the end
    next_page: np.ndarray
    first_page: np.ndarray  # of each tile
    end: np.ndarray  # of each tile: one past its last record
    tiles: np.ndarray  # those that have records
    used: np.ndarray  # PAGES handed out, TILES listed and RECORDS held

    @property
    def n_records(self) -> int:
        return int(self.used[RECORDS])

    @property
    def n_tiles(self) -> int:
        return int(self.used[TILES])

    @property
    def nbytes(self) -> int:
        return int(self.used[PAGES]) * PAGE_BYTES

    def sorted_tiles(self) -> np.ndarray:
        return np.sort(self.tiles[: self.n_tiles])

    def all_records(self) -> np.ndarray:
        """A view of the pages in use, in which the empty places are marked as flagged."""
        records = self.records.reshape(-1, RECORD)
        ends = self.end[self.tiles[: self.n_tiles]]
        for _ in range(PAGE):
            ends = ends[ends % PAGE != 0]
            records[ends] = FLAGGED
            ends += 1
        return records[PAGE : self.used[PAGES] * PAGE]

    def clear(self) -> None:
        self.end[self.tiles[: self.n_tiles]] = 0
        self.used[:] = 1, 0, 0


def new_buckets(tiling: Tiling, size_bytes: int) -> Buckets:
    n_pages = max(size_bytes // PAGE_BYTES, 2)
    return Buckets(
        tiling,
        aligned_empty((n_pages * PAGE + 1) * RECORD),
        np.empty(n_pages, np.int32),
        np.empty(tiling.tiles_per_rank, np.int32),
        np.zeros(tiling.tiles_per_rank, np.int64),
        np.empty(tiling.tiles_per_rank, np.int32),
        np.array([1, 0, 0]),
    )


@kernel
def append(
    buckets: Buckets, source: np.ndarray, sample_step: int, field_step: int, start: int, stop: int
) -> int:
    """File the usable records from start to stop. Returns how far it got before pages ran out.

    Field f of record i is source[i * sample_step + f * field_step].
    """
    records, end, used = buckets.records, buckets.end, buckets.used
    filed, reached = 0, stop
    for i in range(start, stop):
        tag = source[np.uint64(i * sample_step + TAG * field_step)]
        if tag < 0:
            continue
        tile = np.uint64(local_tile(buckets.tiling, np.int64(tag) & (MODEL_STEP - 1)))
        place = end[tile]
        if place & (PAGE - 1) == 0:
            page = used[PAGES]
            if page == len(buckets.next_page):
                reached = i
                break
            used[PAGES] += 1
            buckets.next_page[page] = 0
            if place:
                buckets.next_page[place // PAGE - 1] = page
            else:
                buckets.first_page[tile], buckets.tiles[used[TILES]] = page, tile
                used[TILES] += 1
            place = page * PAGE
        for field in range(RECORD):
            value = source[np.uint64(i * sample_step + field * field_step)]
            records[np.uint64(place * RECORD + field)] = value
        prefetch(records, (place + 3) * RECORD)
        end[tile] = place + 1
        filed += 1
    used[RECORDS] += filed
    return reached
