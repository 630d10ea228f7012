"""Checking one native file, and reading its attributes."""

import math
import os
import zlib
from collections.abc import Iterator
from typing import Any

import h5py
import numpy as np

from hpcmap.errors import InputError
from hpcmap.read.degrees import check_angles, unflagged
from hpcmap.read.hdf5 import Attributes, decode, open_dataset
from hpcmap.read.listing import Source
from hpcmap.read.native.observation import REQUIRED, Layout, NativeObservation
from hpcmap.read.observation import PairModel
from hpcmap.read.options import FRAMES
from hpcmap.read.stored import Scan
from hpcmap.read.streams import series

FORMAT = "hpcmap-tod"
VERSION = 1

_PAIRS_SAMPLED = 32  # for degrees, over all files, but at least one in each
_SLOW_TO_SAMPLE_BYTES = 16 << 20
_PAIR_ATTRIBUTES = ("pol_angle_rad", "efficiency", "sigma")
_FRAME_ALIASES = {
    **{frame: frame for frame in FRAMES},
    **dict.fromkeys(["e", "ecl"], "ecliptic"),
    **dict.fromkeys(["g", "gal"], "galactic"),
    **dict.fromkeys(["c", "q", "equ", "celestial", "icrs", "fk5", "j2000", "radec"], "equatorial"),
}
# To ignore these would give a wrong map without a word.
_MISNAMED = {
    **dict.fromkeys(["hwp_angle", "hwp_angles", "hwp_rad", "hwp_deg", "hwp_angle_rad"], "hwp"),
    **dict.fromkeys(
        ["pol_angle", "pol_angles", "pol_angle_deg", "pol_angles_rad"], "pol_angle_rad"
    ),
    "flag": "flags",
}


def recognises(file: h5py.File, root: Attributes) -> bool:
    if (stated := root.text("format")) is not None:
        return stated.lower().replace("_", "-") == FORMAT
    return isinstance(file.get("pairs"), h5py.Group)


def scan_file(file: h5py.File, root: Attributes, source: Source, scan: Scan) -> NativeObservation:
    label = source.label
    _check_version(root, label, scan)
    members = members_of(file, b"")
    _check_names(members, ("pairs", "hwp", "flags"), "dataset ", label, scan)
    if "pairs" not in members and members:
        raise InputError(f"{label}: the group pairs is missing")
    if scan.options.components:
        raise InputError(f"{label}: a native file has no components; leave out --components")
    for name in root.names.keys() & _PAIR_ATTRIBUTES:
        raise root.refusal(name, "belongs to each pair's group, not to the root")
    lengths: dict[bytes, int] = {}
    models, layouts, band = [], [], root.text("band")
    for name, group, found in pair_groups(file, members.get("pairs"), label):
        paths = [found.get(field, f"pairs/{name}/{field}".encode()) for field in REQUIRED]
        layout = Layout._make([*paths, found.get("flags")])
        model = PairModel(name, band=band)
        if scan.options.selects_name(name):
            if "hwp" in found and "hwp" not in members:
                raise InputError(f"{label}: dataset pairs/{name}/hwp must be at the root, as hwp")
            _check_names(found, Layout._fields, f"dataset pairs/{name}/", label, scan, group)
            own = {path: length_of(file, path, label) for path in layout if path is not None}
            if not any(own.values()):
                continue
            lengths |= own
            model = _model(name, group, root, band, label, scan)
        models.append(model)
        layouts.append(layout)
    if lengths:
        shared = [members[name] for name in ("hwp", "flags") if name in members]
        lengths |= {path: length_of(file, path, label) for path in shared}
    observation = NativeObservation(
        label=label,
        format=FORMAT,
        n_samples=common_length(lengths, label),
        pairs=tuple(models),
        has_hwp="hwp" in members,
        frame=_frame(root, scan),
        units=root.text("units"),
        sample_rate_hz=root.rate("sample_rate_hz") if "sample_rate_hz" in root.names else None,
        start_time_s=root.number("start_time_s") or 0.0,
        source=source,
        layouts=tuple(layouts),
        shared_mask=scan.options.shared_flag_mask,
        detector_mask=scan.options.detector_flag_mask,
        hwp_path=members.get("hwp"),
        flags_path=members.get("flags"),
    )
    chosen = [index for index, model in enumerate(models) if scan.options.selects_name(model.name)]
    if not chosen:
        return observation
    opened = [*layouts[chosen[0]], observation.hwp_path, observation.flags_path]
    observation.unpacking_bytes = sum(series(file, p, label).held_bytes for p in opened if p)
    slow = observation.unpacking_bytes > _SLOW_TO_SAMPLE_BYTES
    step = math.ceil(len(chosen) * (1 if slow else min(1, scan.n_files / _PAIRS_SAMPLED)))
    # Each file starts at another pair, so that many files between them cover all pairs.
    sampled = chosen[zlib.crc32(os.fsencode(source.path.name)) % step :: step]
    for pair in sampled:
        _check_radians(file, observation, pair, scan, with_hwp=pair == sampled[0])
    return observation


def _check_version(root: Attributes, label: str, scan: Scan) -> None:
    version = root.number("version")
    if version is None or root.text("format") is None:
        text = f"the attribute format or version is missing; read as {FORMAT} version {VERSION}"
        scan.notes.add(text, label)
    if version not in (None, VERSION):
        hint = "; a newer hpcmap may read it" if version and version > VERSION else ""
        raise InputError(
            f"{label}: format version {version:g} is not known; this is version {VERSION}{hint}"
        )


def _check_names(
    found: dict[str, bytes],
    known: tuple[str, ...],
    prefix: str,
    label: str,
    scan: Scan,
    group: h5py.Group | None = None,
) -> None:
    for name in sorted(found.keys() - known):
        if name in _PAIR_ATTRIBUTES:
            raise InputError(f"{label}: {prefix}{name} must be an attribute of the pair's group")
        if _MISNAMED.get(name, "pairs") not in (*found, "pairs"):
            raise InputError(f"{label}: {prefix}{name} must be called {_MISNAMED[name]}")
        if group is None or not isinstance(group.file[found[name]], h5py.Group):
            scan.notes.add("not part of the format, and ignored", label, [name])


def _model(
    name: str, group: h5py.Group, root: Attributes, band: str | None, label: str, scan: Scan
) -> PairModel:
    attributes = Attributes(group, f"{label}: pairs/{name}")
    for key in attributes.names.keys() & _MISNAMED:
        if _MISNAMED[key] == "pol_angle_rad" and "pol_angle_rad" not in attributes.names:
            raise attributes.refusal(key, "must be called pol_angle_rad, and be in radians")
    for key in attributes.names.keys() & ("frame", "units"):
        own, common = attributes.text(key) or "", root.text(key) or ""
        if own.lower() != common.lower():
            raise attributes.refusal(
                key, f"is {own!r}, but the root's, for all pairs, is {common!r}"
            )

    def two(key: str) -> tuple[float, float] | None:
        values = attributes.numbers(key)
        if values is not None and len(values) != 2 and (len(values) > 2 or key == "pol_angle_rad"):
            raise attributes.refusal(key, "must be two numbers, one for each detector")
        return None if values is None else (values[0], values[-1])

    return PairModel(
        name,
        two("pol_angle_rad") or PairModel.pol_angle_rad,
        two("efficiency") or PairModel.efficiency,
        None if scan.options.equal_weights else two("sigma"),
        attributes.text("band") or band,
    )


def _frame(root: Attributes, scan: Scan) -> str | None:
    stated = root.text("frame")
    if stated is None or stated.lower() in _FRAME_ALIASES:
        return stated and _FRAME_ALIASES[stated.lower()]
    if scan.options.input_frame is None and stated.lower() not in ("none", "unknown"):
        raise root.refusal(
            "frame", f"is {stated!r}, not one of {', '.join(FRAMES)}; give --input-frame"
        )
    return None


def _check_radians(
    file: h5py.File, observation: NativeObservation, pair: int, scan: Scan, *, with_hwp: bool
) -> None:
    label, layout = observation.label, observation.layouts[pair]
    paths = {"theta": layout.theta, "phi": layout.phi, "psi": layout.psi}
    if with_hwp and observation.hwp_path is not None:
        paths["hwp"] = observation.hwp_path
    names = {}
    for field, path in paths.items():
        unit = ""
        if h5py.h5a.get_num_attrs(h5py.h5o.open(file.id, path)):
            attributes = Attributes(file[path], label)
            unit = (attributes.text("units") or attributes.text("unit") or "").lower()
        if unit.startswith("deg"):
            raise InputError(f"{label}: dataset {decode(path)} is in degrees, not in radians")
        if field == "theta" or not unit.startswith("rad"):
            names[field] = decode(path)

    def sample(start: int, stop: int) -> dict[str, np.ndarray]:
        flagged = observation.read_flags(pair, start, stop)
        return {
            field: unflagged(observation.read_dataset(path, start, stop, field), flagged)
            for field, path in paths.items()
        }

    check_angles(sample, observation.n_samples, names, label, scan.notes)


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
