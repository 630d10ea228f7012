"""Arrays put aside: in memory while there is room, and otherwise in a file."""

import mmap
import os
import tempfile
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from hpcmap.errors import InputError


class OnDisk(NamedTuple):
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype


Shelved = np.ndarray | OnDisk


def own_pages(shape: tuple[int, ...], dtype: type, *, is_filled: bool = False) -> np.ndarray:
    """Zeros whose memory goes back to the system when they are dropped, as malloc's may not."""
    size = max(1, int(np.prod(shape)) * np.dtype(dtype).itemsize)
    at_once = getattr(mmap, "MAP_POPULATE", 0) * is_filled  # quicker than a fault for each page
    return np.ndarray(shape, dtype, mmap.mmap(-1, size, mmap.MAP_PRIVATE | at_once))


class Shelf:
    """The file has no name, so it goes with the process however that ends."""

    def __init__(self, room: float, folder: Path | None) -> None:
        self.room, self.folder = room, folder or Path(tempfile.gettempdir())
        self.in_memory = self.on_disk = self.most_held = 0
        self._file: IO[bytes] | None = None

    def put(self, array: np.ndarray) -> Shelved:
        if self.in_memory + array.nbytes > self.room:
            return self.write(array)
        self.count(array.nbytes)
        return array

    def count(self, n_bytes: int) -> None:
        """Allow for memory that is held elsewhere, or with a negative number no longer."""
        self.in_memory += n_bytes
        self.most_held = max(self.most_held, self.in_memory + self.on_disk)

    def write(self, array: np.ndarray) -> OnDisk:
        try:
            self._file = self._file or tempfile.TemporaryFile(dir=self.folder)  # noqa: SIM115
            offset = self._file.seek(0, os.SEEK_END)
            self._file.write(array.reshape(-1).view(np.uint8).data)
            self._file.flush()
        except OSError as error:
            raise InputError(
                f"the samples do not fit in memory, and cannot be put in {self.folder}: "
                f"{error.strerror}. Give more --memory or more ranks, or make room there"
            ) from None
        self.on_disk += array.nbytes
        self.count(0)
        return OnDisk(offset, array.shape, array.dtype)

    def get(self, shelved: Shelved) -> np.ndarray:
        if isinstance(shelved, np.ndarray):
            return shelved
        assert self._file is not None
        array = np.empty(shelved.shape, shelved.dtype)
        self._file.seek(shelved.offset)
        if self._file.readinto(array.reshape(-1).view(np.uint8).data) != array.nbytes:  # type: ignore[attr-defined]
            raise OSError(f"the samples put in {self.folder} were cut short")
        return array

    def drop(self, shelved: Shelved) -> None:
        if isinstance(shelved, np.ndarray):
            self.in_memory -= shelved.nbytes
        else:
            self.on_disk -= int(np.prod(shelved.shape)) * shelved.dtype.itemsize

    @property
    def has_spilled(self) -> bool:
        return self._file is not None

    def close(self) -> None:
        if self._file is not None:
            self._file.close()
