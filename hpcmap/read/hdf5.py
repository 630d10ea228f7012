"""Opening HDF5 files and reading their metadata, however the writer spelled it."""

import contextlib
import json
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from hpcmap.errors import InputError

# What h5py raises for a damaged file depends on where the damage is.
DAMAGE = (OSError, KeyError, RuntimeError, TypeError, ValueError)


def open_file(path: Path, label: str) -> h5py.File:
    """Open for reading without a lock, which many cluster file systems cannot give."""
    # If this process already has the file open, HDF5 insists on the same kind of locking.
    for locking in (False, None, True, "best-effort"):
        try:
            return h5py.File(path, "r", locking=locking)
        except OSError as error:
            failure = error
            if "values don't match" not in str(error):
                break
    raise InputError(f"{label}: {_why_unreadable(failure)}") from None


def _why_unreadable(error: OSError) -> str:
    if sizes := re.search(r"truncated file: eof = (\d+).*stored_eof = (\d+)", str(error)):
        return f"the file is truncated: it has {sizes[1]} of its {sizes[2]} bytes"
    if "signature not found" in str(error):
        return "not an HDF5 file, or one that is truncated to nothing"
    if "already open for write" in str(error):
        return "another program is still writing the file, or died before closing it"
    if "unable to lock" in str(error):
        return "cannot be locked, as HDF5_USE_FILE_LOCKING demands; unset that variable"
    if error.errno:
        return f"cannot be read: {os.strerror(error.errno)}"
    return f"the file is damaged or truncated: {error}"


@contextlib.contextmanager
def reporting_damage(label: str) -> Iterator[None]:
    try:
        yield
    except DAMAGE as error:
        raise damage(label, error) from None


def damage(label: str, error: Exception) -> InputError:
    if isinstance(error, InputError):
        return error
    return InputError(f"{label} cannot be read; the file may be damaged: {error}")


def decode(text: Any) -> str:
    if not isinstance(text, bytes):
        # h5py marks bytes that are not UTF-8 with surrogates, which cannot be printed.
        text = str(text).encode(errors="surrogateescape")
    try:
        return text.decode()
    except UnicodeDecodeError:
        return text.decode("latin-1")


def links_of(group: h5py.h5g.GroupID) -> dict[bytes, int | None]:
    """Each member's name, with the address of its header unless it is a soft or external link.

    In one call: asking for the names by number takes a time that grows as their square.
    """
    links: dict[bytes, int | None] = {}

    def add(name: bytes, link: Any) -> None:
        links[name] = link.u if link.type == h5py.h5l.TYPE_HARD else None

    group.links.iterate(add, info=True)
    return links


def open_dataset(file: h5py.File, name: str | bytes, label: str) -> h5py.h5d.DatasetID:
    """Through h5py's low-level interface, which is far quicker."""
    raw = name.encode() if isinstance(name, str) else name
    try:
        return h5py.h5d.open(file.id, raw)
    except DAMAGE as error:
        cause = f"cannot be opened: {error}" if raw in file.id else "is missing"
        raise InputError(f"{label}: dataset {decode(name)} {cause}") from None


class Attributes:
    """The attributes of a group or dataset, by name in any case. Absent ones give None."""

    def __init__(self, node: Any, label: str) -> None:
        self._id = node if isinstance(node, h5py.h5g.GroupID) else node.id
        self._node, self._label = node, label
        stored: list[bytes] = []
        h5py.h5a.iterate(self._id, stored.append)
        self.names = {decode(name).strip().lower(): name for name in sorted(stored)}

    def refusal(self, name: str, cause: str) -> InputError:
        return InputError(f"{self._label}: attribute {name} {cause}")

    def _items(self, name: str) -> list[Any]:
        if name not in self.names:
            return []
        node = h5py.Group(self._id) if self._node is self._id else self._node
        value = node.attrs[self.names[name]]
        if isinstance(value, h5py.Empty):
            return []
        return [value] if isinstance(value, str | bytes) else np.ravel(value).tolist()

    def text(self, name: str) -> str | None:
        return " ".join(map(decode, self._items(name))).strip("\0\ufeff \t\r\n") or None

    def numbers(self, name: str) -> list[float] | None:
        if name not in self.names:
            return None
        attribute = h5py.h5a.open(self._id, self.names[name])
        if isinstance(attribute.get_type(), h5py.h5t.TypeFloatID):  # the usual, at a third the cost
            values = np.empty(attribute.get_space().get_simple_extent_npoints())
            attribute.read(values, h5py.h5t.NATIVE_DOUBLE)
            return values.tolist() or None
        items = self._items(name)
        if len(items) == 1 and isinstance(items[0], str | bytes):
            items = re.split(r"\s*,\s+|\s+", decode(items[0]).strip("[]() \0"))
        try:
            return [float(item) for item in items] or None
        except (TypeError, ValueError):
            raise self.refusal(name, f"must be numeric, not {self.text(name)!r}") from None

    def number(self, name: str) -> float | None:
        values = self.numbers(name)
        if values is not None and (len(values) != 1 or not math.isfinite(values[0])):
            raise self.refusal(name, f"must be one finite number, not {self.text(name)}")
        return None if values is None else values[0]

    def required_number(self, name: str) -> float:
        if (value := self.number(name)) is None:
            raise self.refusal(name, "is missing")
        return value

    def rate(self, name: str) -> float:
        if (value := self.required_number(name)) <= 0:
            raise self.refusal(name, f"must be more than 0, not {value:g}")
        return value

    def json(self, name: str, kind: type) -> Any:
        """A list or a dict stored as JSON; an empty one if absent."""
        try:
            value = json.loads(text) if (text := self.text(name)) else kind()
        except ValueError as error:
            raise self.refusal(name, f"is not valid JSON: {error}") from None
        if not isinstance(value, kind):
            raise self.refusal(name, f"must be a JSON {kind.__name__}")
        return value
