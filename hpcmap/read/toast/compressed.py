"""TOAST's detector data: a plain dataset, or a group with one compressed stream a detector."""

import functools
import gzip
import io
import zlib
from collections.abc import Callable

import h5py
import numpy as np

from hpcmap.errors import InputError
from hpcmap.read.hdf5 import Attributes, open_dataset, read_whole, reporting_damage
from hpcmap.read.streams import Stream, rows
from hpcmap.read.toast import flac

_FLACARRAY_VERSION = 1


def open_detdata(file: h5py.File, name: str, label: str) -> Stream:
    if file.get(name, getclass=True) is h5py.Group:
        return Compressed(file, name, label)
    return rows(file, name, label)


def detdata_units(file: h5py.File, name: str, label: str) -> str | None:
    node = file[name]
    if isinstance(node, h5py.Group) and "ranges" in node:
        node = node["compressed"]
    return Attributes(node, label).text("units")


class Compressed:
    """Holds the compressed bytes of the last two detectors, and decodes only what is asked."""

    rows_packed_together = 1

    def __init__(self, file: h5py.File, name: str, label: str) -> None:
        self._label = f"{label}: dataset {name}"
        self._bytes = h5py.Dataset(open_dataset(file, f"{name}/compressed", label))
        self._decoders: dict[int, Callable[[int, int], np.ndarray]] = {}

        def member(key: str) -> np.ndarray:
            return read_whole(file, f"{name}/{key}", label)

        group = file[name]
        if "ranges" in group:
            attributes = Attributes(group["compressed"], self._label)
            self._codec, self._wide = attributes.text("comp_type"), False
            self._dtype = np.dtype(attributes.text("dtype"))
            self._starts, self._stops = member("ranges").reshape(-1, 2).T
            extent = (attributes.text("det_shape") or "").strip("(,) ").split(",")
            n_samples = int(extent[0]) if len(extent) == 1 and extent[0].isdigit() else -1
            scaling = ("offsets", "gains")
        else:
            attributes = Attributes(group, self._label)
            version = attributes.required_number("flacarray_format_version")
            if version > _FLACARRAY_VERSION:
                raise attributes.refusal("flacarray_format_version", f"is too new: {version:g}")
            self._codec, self._wide = "flac", attributes.number("flac_channels") == 2
            self._starts = member("stream_starts").reshape(-1)
            self._stops = self._starts + member("stream_bytes").reshape(-1)
            sizes = Attributes(group["stream_starts"], f"{self._label}/stream_starts")
            n_samples = int(sizes.required_number("stream_size"))
            scaling = ("stream_offsets", "stream_gains")
        self._scaling = [member(key).reshape(-1) for key in scaling if scaling[1] in group]
        self.shape: tuple[int, ...] = (len(self._starts), n_samples)
        self.held_bytes = 3 * int((self._stops - self._starts).max(initial=0))
        if self._codec not in ("flac", "gzip", "none"):
            raise InputError(f"{self._label} has the unknown compression {self._codec!r}")
        if self._codec == "flac":
            self._decode_flac = flac.import_decoder(self._label)

    def read(self, start: int, stop: int, slot: str, row: int = 0) -> np.ndarray:
        if start == stop:
            return np.empty(0)
        with reporting_damage(f"{self._label}, row {row},"):
            if row not in self._decoders:
                self._decoders = dict(list(self._decoders.items())[-1:])
                self._decoders[row] = self._decoder(row)
            return self._decoders[row](start, stop)

    def _decoder(self, row: int) -> Callable[[int, int], np.ndarray]:
        packed = self._bytes[self._starts[row] : self._stops[row]].astype(np.uint8, copy=False)
        if not 0 < len(packed) == self._stops[row] - self._starts[row]:
            raise OSError("its stream is cut short")
        if self._codec == "gzip":
            return _Unzipper(packed, self._dtype).read
        if self._codec == "none":
            return lambda start, stop: packed.view(self._dtype)[start:stop]
        if not flac.is_intact(packed):
            raise OSError("its FLAC checksums do not match")
        place = np.zeros(1, np.int64), np.array([len(packed)], np.int64)
        precision = np.float64 if self._wide else np.float32
        scaling = [values[row : row + 1].astype(precision) for values in self._scaling]
        decode = functools.partial(
            self._decode_flac, packed, self.shape[1], *place, *scaling, is_int64=self._wide
        )
        return functools.partial(flac.read_range, decode)


class _Unzipper:
    """A gzip stream cannot be entered in the middle, so this goes on from the last read."""

    def __init__(self, packed: np.ndarray, dtype: np.dtype) -> None:
        self._dtype = dtype
        self._file = gzip.GzipFile(fileobj=io.BytesIO(packed.tobytes()))

    def read(self, start: int, stop: int) -> np.ndarray:
        size = self._dtype.itemsize
        try:
            self._file.seek(start * size)
            raw = self._file.read((stop - start) * size)
        except (EOFError, zlib.error) as error:
            raise OSError(error) from None
        if len(raw) < (stop - start) * size:
            raise OSError("its stream is cut short")
        return np.frombuffer(bytearray(raw), self._dtype)
