"""Reading stretches of HDF5 datasets into reused buffers, with few files open."""

import contextlib
import math
import threading
from collections.abc import Callable, Hashable
from typing import Any, Protocol, TypeVar

import h5py
import numpy as np

from hpcmap.errors import InputError
from hpcmap.read.hdf5 import decode, open_dataset, open_file, reporting_damage
from hpcmap.read.listing import Source

MAX_OPEN_FILES = 4
_USUAL_READ = 1 << 17  # samples
_CHUNK_CACHE_BYTES = 32 << 20  # for each dataset, unless its chunks are larger still

T = TypeVar("T")


class Stream(Protocol):
    shape: tuple[int, ...]
    held_bytes: int  # the most memory that unpacking takes
    rows_packed_together: int

    def read(self, start: int, stop: int, slot: str, row: int = 0) -> np.ndarray:
        """Samples start to stop; valid until `slot` is used again."""


class Column:
    """A dataset with time along `axis`. If that is 1, each row is a detector."""

    def __init__(self, file: h5py.File, name: str | bytes, label: str, axis: int = 0) -> None:
        self._label = f"{label}: dataset {decode(name)}"
        self._axis = axis
        self._dataset = open_dataset(file, name, label)
        self.shape: tuple[int, ...] = self._dataset.shape
        self._dtype = self._dataset.dtype
        self._memory_type = h5py.h5t.py_create(self._dtype)
        self.held_bytes = 0
        self.rows_packed_together = 1
        if self._dataset.get_offset() is None:
            layout = self._dataset.get_create_plist()
            if layout.get_nfilters():
                self._require_filters(layout)
                # HDF5 sizes the cache only when a dataset is not yet open.
                self._dataset.close()
                raw = name.encode() if isinstance(name, str) else name
                self._dataset = h5py.h5d.open(file.id, raw, self._cache_for(layout.get_chunk()))
        self._space = self._dataset.get_space()

    def _require_filters(self, layout: Any) -> None:
        for code, _, _, name in map(layout.get_filter, range(layout.get_nfilters())):
            if not h5py.h5z.filter_avail(code):
                with contextlib.suppress(ImportError):
                    import hdf5plugin  # noqa: F401
            if not h5py.h5z.filter_avail(code):
                raise InputError(
                    f"{self._label} needs the HDF5 filter {decode(name) or code}; "
                    "pip install hdf5plugin"
                )

    def _cache_for(self, chunk: tuple[int, ...]) -> Any:
        """Room for the chunks that the next read will need again, so each is unpacked once."""
        axis = self._axis
        across = math.prod(
            -(-size // step)
            for size, step in zip(self.shape[axis + 1 :], chunk[axis + 1 :], strict=True)
        )
        chunk_bytes = math.prod(chunk) * self._dtype.itemsize
        least = across * (2 if axis else 1)
        wanted = least * (_USUAL_READ // chunk[axis] + 2) if axis else least
        n_chunks = max(least, min(wanted, _CHUNK_CACHE_BYTES // chunk_bytes))
        self.held_bytes = (n_chunks + 1) * chunk_bytes
        self.rows_packed_together = chunk[0] if axis else 1
        access = h5py.h5p.create(h5py.h5p.DATASET_ACCESS)
        access.set_chunk_cache(min(100 * n_chunks, 1 << 16) + 1, n_chunks * chunk_bytes, 0.0)
        return access

    def read(self, start: int, stop: int, slot: str, row: int = 0) -> np.ndarray:
        axis, count = self._axis, stop - start
        if not 0 <= start <= stop <= self.shape[axis]:
            raise InputError(f"{self._label} has {self.shape[axis]} samples, fewer than {stop}")
        rest = self.shape[axis + 1 :]
        # In the file's own type: NumPy converts faster than HDF5.
        values = workspace.buffer(slot, count * math.prod(rest), self._dtype)
        if count:
            extent = (1,) * axis + (count, *rest)
            with reporting_damage(f"{self._label}, samples {start} to {stop},"):
                self._space.select_hyperslab((row,) * axis + (start,) + (0,) * len(rest), extent)
                memory = h5py.h5s.create_simple(extent)
                self._dataset.read(memory, self._space, values, self._memory_type)
        return values if math.prod(rest) == 1 else values.reshape(count, *rest)


def series(file: h5py.File, name: str | bytes, label: str) -> Column:
    """A dataset of shape (N,), (N, 1) or (1, N)."""
    column = Column(file, name, label)
    if len(column.shape) == 2 and column.shape[1] != 1:
        del column
        return Column(file, name, label, axis=1)
    return column


def rows(file: h5py.File, name: str | bytes, label: str) -> Column:
    """A dataset with one row for each detector."""
    return Column(file, name, label, axis=1)


class _Workspace(threading.local):
    """The open files and the buffers that all observations share."""

    def __init__(self) -> None:
        self._files: dict[Source, h5py.File] = {}  # the last is the most recently used
        self._streams: dict[tuple[Source, Hashable], Any] = {}
        self._pairs_own: list[tuple[Source, Hashable]] = []
        self._buffers: dict[str, np.ndarray] = {}
        self._focus: tuple[Source | None, int] = (None, 0)

    def focus(self, source: Source, pair: int) -> None:
        """Drop the streams, with their caches, that only earlier reads needed."""
        if (source, pair) != self._focus:
            for key in self._pairs_own if source == self._focus[0] else list(self._streams):
                self._streams.pop(key, None)
            self._pairs_own = []
            self._focus = source, pair

    def stream(
        self,
        source: Source,
        name: Any,
        opener: Callable[[h5py.File, Any, str], T],
        *,
        shared: bool = True,
    ) -> T:
        """What `opener` makes of a dataset; kept for this pair, or if `shared` for this file."""
        key = source, name
        if key not in self._streams:
            with reporting_damage(f"{source.label}: dataset {decode(name)}"):
                self._streams[key] = opener(self.file(source), name, source.label)
            if not shared:
                self._pairs_own.append(key)
        return self._streams[key]

    def file(self, source: Source) -> h5py.File:
        file = self._files.pop(source, None)
        if file is None:
            if len(self._files) >= MAX_OPEN_FILES:
                self._close(next(iter(self._files)))
            source.check_unchanged()
            file = open_file(source.path, source.label)
        self._files[source] = file
        return file

    def _close(self, source: Source) -> None:
        self._streams = {key: held for key, held in self._streams.items() if key[0] != source}
        self._files.pop(source).close()

    def buffer(self, slot: str, count: int, dtype: Any = np.float64) -> np.ndarray:
        """Memory that is already mapped, since fresh pages cost more than the read itself."""
        n_bytes = count * np.dtype(dtype).itemsize
        if slot not in self._buffers or len(self._buffers[slot]) < n_bytes:
            self._buffers[slot] = np.empty(n_bytes, np.uint8)
        return self._buffers[slot][:n_bytes].view(dtype)

    def close_files(self) -> None:
        for source in list(self._files):
            self._close(source)

    def release(self) -> None:
        self.close_files()
        self._buffers.clear()


workspace = _Workspace()
