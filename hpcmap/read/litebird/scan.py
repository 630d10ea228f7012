"""Checking one litebird_sim file, and reading what it says of its detectors."""

import math
import re
from collections import Counter
from typing import Any

import h5py
import numpy as np

from hpcmap.errors import InputError
from hpcmap.read.degrees import check_angles, unflagged
from hpcmap.read.hdf5 import Attributes, check_shape, decode, open_dataset, read_whole
from hpcmap.read.listing import Source
from hpcmap.read.litebird.clock import read_start
from hpcmap.read.litebird.flags import GLOBAL, Runs, flags_name
from hpcmap.read.litebird.observation import TABLE, LitebirdObservation, Plate, Table, mount_name
from hpcmap.read.pairing import Detector, Quaternion, is_rotation, name_bands
from hpcmap.read.stored import Scan, choose_components, common_units, unpacking_bytes
from hpcmap.read.streams import Column, rows, series, workspace

FORMAT = "litebird_sim"

_PLATE = "pointing_provider_hwp"
_NOT_COMPONENTS = re.compile(r"(flags|rot_quaternion)_\d+")
_IDEAL_PLATE = np.diag([1.0, 1.0, -1.0, -1.0]).tolist()
_PER_MICROKELVIN = {"K": 1e-6, "mK": 1e-3, "uK": 1.0}


def recognises(file: h5py.File, root: Attributes) -> bool:
    if {"mpi_rank", "global_index"} <= root.names.keys() or TABLE in file:
        return True
    return "tod" in file and "detectors" in file["tod"].attrs


def scan_file(file: h5py.File, root: Attributes, source: Source, scan: Scan) -> LitebirdObservation:
    label, options = source.label, scan.options
    components, (n_rows, n_samples), units = _components(file, label, scan)
    tod = Attributes(file[components[0]], f"{label}: dataset {components[0]}")
    rate_hz = tod.rate("sampling_rate_hz")
    is_date = (tod.text("mjd_time") or "").lower() in ("true", "1")
    records = tod.json("detectors", list)
    if len(records) != n_rows or not all(isinstance(record, dict) for record in records):
        raise tod.refusal("detectors", f"must describe {n_rows} detectors, one for each row")
    if any(record.get("pol_angle_rad") is None for record in records):
        raise tod.refusal(
            "detectors", "has no pol_angle_rad: files from before litebird_sim 0.14 cannot be read"
        )
    table = None
    if "pointings" in file:
        check_shape(file, "pointings", label, (n_rows, n_samples, 3))
    else:
        table = _table(file, label, is_date)
    by_row = components if table else [*components, "pointings"]
    held_bytes = unpacking_bytes([rows(file, name, label) for name in by_row], label, scan.notes)
    has_hwp, plate = _plate(file, records, n_samples, label, scan)
    names = _names(records, root.json("det_idx", list))
    if table or mount_name(0) in file or not n_samples:
        mounts = [_mount(file, row, table, label, scan) for row in range(n_rows)]
    else:
        mounts = _first_pointings(file, label)
    noise_scale = _noise_scale(units, records, label, scan) * math.sqrt(rate_hz)
    try:
        detectors = _detectors(records, names, mounts, noise_scale)
    except (TypeError, ValueError) as error:
        raise tod.refusal("detectors", f"holds a value that is not a number: {error}") from None
    shared_flags = Runs(file, GLOBAL, label, n_samples, options.shared_flag_mask)
    own_flags = [
        Runs(file, flags_name(row), label, n_samples, options.detector_flag_mask)
        for row in range(n_rows)
    ]
    if table is None and n_rows and n_samples:
        _check_radians(source, [shared_flags, own_flags[0]], n_samples, "hwp_angle" in file, scan)
    if options.input_frame is None:
        scan.notes.add("the frame is taken as ecliptic, the one that litebird_sim points in", label)
    start = read_start(tod, is_date=is_date)
    return LitebirdObservation(
        label=label,
        format=FORMAT + (" (quaternions)" if table else " (stored pointing)"),
        n_samples=n_samples,
        pairs=(),
        has_hwp=has_hwp,
        frame=options.input_frame or "ecliptic",
        units=units,
        sample_rate_hz=rate_hz,
        start_time_s=float(start.seconds) - (start.leap_seconds or 0.0),
        source=source,
        layouts=(),
        shared_mask=options.shared_flag_mask,
        detector_mask=options.detector_flag_mask,
        unpacking_bytes=held_bytes,
        components=tuple(components),
        detectors=detectors,
        start=start,
        writer=(int(root.number("mpi_rank") or 0), int(root.number("mpi_size") or 1)),
        table=table,
        plate=plate,
    )


def _components(
    file: h5py.File, label: str, scan: Scan
) -> tuple[list[str], tuple[int, int], str | None]:
    """The chosen time streams, their shape and their units."""
    present = [
        name
        for name in map(decode, file.id)
        if not _NOT_COMPONENTS.fullmatch(name)
        and (name == "tod" or "detectors" in file[name].attrs)
    ]
    chosen = choose_components(present, "tod", label, scan)
    shape = open_dataset(file, chosen[0], label).shape
    if shape is None or len(shape) != 2:
        raise InputError(
            f"{label}: dataset {chosen[0]} has shape {shape}, not (detectors, samples)"
        )
    for name in chosen:
        check_shape(file, name, label, shape)
    units = {name: Attributes(file[name], label).text("units") for name in chosen}
    return chosen, shape, common_units(units, label)


def _table(file: h5py.File, label: str, is_date: bool) -> Table:
    if TABLE not in file:
        raise InputError(
            f"{label}: datasets pointings and {TABLE} are both missing; "
            "call prepare_pointings before writing the observations"
        )
    shape = open_dataset(file, TABLE, label).shape
    if not shape or shape[1:] != (4,) or shape[0] < 2:
        raise InputError(f"{label}: dataset {TABLE} has shape {shape}, not (2 or more, 4)")
    attributes = Attributes(file[TABLE], f"{label}: dataset {TABLE}")
    start = read_start(attributes, is_date=is_date)
    return Table(start, attributes.rate("sampling_rate_hz"), shape[0])


def _plate(
    file: h5py.File, records: list[dict[str, Any]], n_samples: int, label: str, scan: Scan
) -> tuple[bool, Plate | None]:
    """Whether there is a plate, and its motion unless the angles are stored."""
    matrices = [r[key] for r in records for key in ("mueller_hwp", "jones_hwp") if r.get(key)]
    if any(matrix != _IDEAL_PLATE for matrix in matrices):
        scan.notes.add("the half-wave plate is not ideal, but is mapped as if it were", label)
    if "hwp_angle" in file:
        check_shape(file, "hwp_angle", label, (n_samples,), (n_samples, 1), (1, n_samples))
        return True, None
    if _PLATE in file:
        attributes = Attributes(file[_PLATE], f"{label}: dataset {_PLATE}")
        motion = map(attributes.required_number, ("start_angle_rad", "ang_speed_radpsec"))
        return True, Plate(*motion)
    if matrices:
        raise InputError(
            f"{label}: the detectors are behind a half-wave plate, but datasets hwp_angle and "
            f"{_PLATE} are both missing; call set_hwp before prepare_pointings"
        )
    return False, None


def _names(records: list[dict[str, Any]], positions: list[Any]) -> list[str]:
    """Unnamed or equally named detectors go by their place in the simulation's list."""
    if len(positions) != len(records):
        positions = list(range(len(records)))
    given = [str(record.get("name") or "") for record in records]
    uses = Counter(given)
    return [
        name if name and uses[name] == 1 else f"{name or 'detector'}_{position}"
        for name, position in zip(given, positions, strict=True)
    ]


def _mount(file: h5py.File, row: int, table: Table | None, label: str, scan: Scan) -> Quaternion:
    """The detector's place on the focal plane; at the start, if it moves."""
    name = mount_name(row)
    shape = open_dataset(file, name, label).shape
    if shape == (1, 4):
        x, y, z, w = read_whole(file, name, label)[0].tolist()
    else:
        n_rows = table.n_rows if table else max(shape[0] if shape else 1, 1)
        check_shape(file, name, label, (1, 4), (n_rows, 4))
        x, y, z, w = Column(file, name, label).read(0, 1, "mount")[0].tolist()
        text = "detectors move on the focal plane; the angle between partners is taken as fixed"
        scan.notes.add(text, label)
    if not is_rotation((x, y, z, w)):
        raise InputError(f"{label}: dataset {name} is not a rotation: {(x, y, z, w)}")
    return x, y, z, w


def _first_pointings(file: h5py.File, label: str) -> list[Quaternion]:
    """Without quaternions, one sample shows how the detectors lie to each other."""
    from scipy.spatial.transform import Rotation

    angles = file["pointings"][:, 0].astype(np.float64)
    if not np.isfinite(angles).all():
        raise InputError(f"{label}: dataset {mount_name(0)} is missing")
    return list(map(tuple, Rotation.from_euler("ZYZ", angles[:, [1, 0, 2]]).as_quat().tolist()))


def _noise_scale(units: str | None, records: list[dict[str, Any]], label: str, scan: Scan) -> float:
    """What turns net_ukrts into the units of the data; 0 to leave it unused."""
    if scan.options.equal_weights or not any(record.get("net_ukrts") for record in records):
        return 0.0
    scale = _PER_MICROKELVIN.get((units or "K").removesuffix("_CMB"))
    if scale is None:
        text = f"net_ukrts has no value in {units}: weights are relative, and cov.fits is unscaled"
        scan.notes.add(text, label)
    return scale or _PER_MICROKELVIN["K"]


def _detectors(
    records: list[dict[str, Any]], names: list[str], mounts: list[Quaternion], noise_scale: float
) -> tuple[Detector, ...]:
    def numbers(key: str, default: float) -> list[float]:
        return [default if r.get(key) is None else float(r[key]) for r in records]

    bands = name_bands(numbers("bandcenter_ghz", 0.0), numbers("bandwidth_ghz", 0.0))
    angles, efficiencies = numbers("pol_angle_rad", 0.0), numbers("pol_efficiency", 1.0)
    noise = numbers("net_ukrts", 0.0)
    return tuple(
        Detector(
            names[row],
            mounts[row],
            angles[row],
            efficiencies[row],
            sigma=noise[row] * noise_scale or None,
            band=str(record.get("channel") or "") or bands[row],
            pixel=None
            if record.get("pixel") is None
            else f"{record.get('wafer')} {record['pixel']}",
            polarity=str(record.get("pol") or "").upper() or None,
        )
        for row, record in enumerate(records)
    )


def _check_radians(
    source: Source, flags: list[Runs], n_samples: int, has_hwp_angle: bool, scan: Scan
) -> None:
    """Check the stored angles of the first detector."""
    names = {field: f"pointings ({field})" for field in ("theta", "phi", "psi")}

    def sample(start: int, stop: int) -> dict[str, np.ndarray]:
        flagged = np.zeros(stop - start, bool)
        for runs in flags:
            flagged |= False if (part := runs.read(start, stop)) is None else part
        stored = workspace.stream(source, "pointings", rows).read(start, stop, "pointings")
        angles = dict(zip(names, stored.T, strict=True))
        if has_hwp_angle:
            angles["hwp"] = workspace.stream(source, "hwp_angle", series).read(start, stop, "hwp")
        return {field: unflagged(values, flagged) for field, values in angles.items()}

    checked = names | ({"hwp": "hwp_angle"} if has_hwp_angle else {})
    check_angles(sample, n_samples, checked, source.label, scan.notes)
