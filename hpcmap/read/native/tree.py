"""Finding the pairs and datasets of a native file, and their length."""

import math
from collections.abc import Iterator
from typing import Any

import h5py

from hpcmap.errors import InputError
from hpcmap.read.hdf5 import decode, open_dataset
from hpcmap.read.native.observation import REQUIRED, Layout


def members_of(group: h5py.Group, path: bytes) -> dict[str, bytes]:
    """Paths by lower-case name. An exact spelling wins."""
    return {decode(name).lower(): path + name for name in sorted(group.id)}


def pair_groups(
    file: h5py.File, top: bytes | None, label: str
) -> Iterator[tuple[str, h5py.Group, dict[str, bytes]]]:
    """Each pair's name, group and members. HDF5 makes nested groups of a name with a slash."""
    if top is None:
        return
    if not isinstance(file[top], h5py.Group):
        raise InputError(f"{label}: pairs must be a group, with one group for each pair")
    groups = _subgroups(file[top], list(file[top].id), ())
    if not groups and len(file[top]):
        raise InputError(f"{label}: each pair's datasets must be in a group, pairs/NAME")
    pending = [(top + b"/" + name, *rest) for name, *rest in reversed(groups)]
    while pending:
        path, group, above = pending.pop()
        found = members_of(group, path + b"/")
        others = [name for name in group.id if decode(name).lower() not in Layout._fields]
        inner = _subgroups(group, others, above)
        # A group straight under pairs is a pair even if all its datasets are misnamed.
        if not found.keys().isdisjoint(REQUIRED) or (found and not inner and len(above) == 1):
            yield decode(path[len(top) + 1 :]), group, found
        pending += [(path + b"/" + name, *rest) for name, *rest in reversed(inner)]


def _subgroups(
    group: h5py.Group, names: list[bytes], above: tuple[Any, ...]
) -> list[tuple[bytes, h5py.Group, tuple[Any, ...]]]:
    """Each with its name and its ancestors, which a link could lead back to."""
    above = (*above, group.id)
    members = ((name, h5py.h5o.open(group.id, name)) for name in names)
    return [
        (name, h5py.Group(member), above)
        for name, member in members
        if isinstance(member, h5py.h5g.GroupID) and member not in above
    ]


def length_of(file: h5py.File, path: bytes, label: str) -> int:
    shape = open_dataset(file, path, label).shape
    if not shape or len(shape) > 2 or (len(shape) == 2 and 1 not in shape):
        raise InputError(f"{label}: dataset {decode(path)} has shape {shape}, not (N,) or (N, 1)")
    return math.prod(shape)


def common_length(lengths: dict[bytes, int], label: str) -> int:
    counts = list(lengths.values())
    usual = max(dict.fromkeys(counts), key=counts.count, default=0)
    for path, length in lengths.items():
        if length != usual:
            other = list(lengths)[counts.index(usual)]
            raise InputError(
                f"{label}: dataset {decode(path)} has {length} samples, "
                f"but {decode(other)} has {usual}; all must have the same length"
            )
    return usual
