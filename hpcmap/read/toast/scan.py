"""Checking one TOAST file, and finding its pairs."""

import math

import h5py
import numpy as np

from hpcmap.errors import InputError
from hpcmap.read.degrees import check_angles, unflagged
from hpcmap.read.hdf5 import Attributes
from hpcmap.read.listing import Source
from hpcmap.read.observation import PairModel
from hpcmap.read.pairing import Partners, find_pairs, note_pairing, wrapped
from hpcmap.read.stored import Scan, common_units, unpacking_bytes
from hpcmap.read.toast.compressed import detdata_units, open_detdata
from hpcmap.read.toast.datasets import find_datasets, find_noise_model
from hpcmap.read.toast.focalplane import TABLE, FocalPlane, own_gamma, read_focal_plane, read_sigmas
from hpcmap.read.toast.observation import Datasets, Layout, ToastObservation

FORMAT = "TOAST"
NEWEST_VERSION = 2
SHARED_MASK, DETECTOR_MASK = 15, 7  # those of TOAST's own map-maker

# The pole of the Earth's orbit in each frame, as colatitude and longitude in degrees.
_ORBIT_POLES = {"equatorial": (23.44, 270.0), "ecliptic": (0.0, 0.0), "galactic": (60.19, 96.38)}


def recognises(file: h5py.File, root: Attributes) -> bool:
    return "observation_detectors" in root.names or (
        "toast_format_version" in root.names and "detdata" in file
    )


def scan_file(file: h5py.File, root: Attributes, source: Source, scan: Scan) -> ToastObservation:
    label, options = source.label, scan.options
    if (version := root.number("toast_format_version") or 0) > NEWEST_VERSION:
        raise InputError(
            f"{label}: TOAST format version {version:g} is newer than {NEWEST_VERSION}, "
            "the last that this hpcmap knows"
        )
    if "observation_detectors" not in root.names:
        raise root.refusal("observation_detectors", "is missing")
    names = [str(name) for name in root.json("observation_detectors", list)]
    n_samples = int(root.required_number("observation_samples")) if names else 0
    masks = (
        SHARED_MASK if options.shared_flag_mask is None else options.shared_flag_mask,
        DETECTOR_MASK if options.detector_flag_mask is None else options.detector_flag_mask,
    )
    observation = ToastObservation(
        label=label,
        format=FORMAT,
        n_samples=n_samples,
        pairs=(),
        has_hwp=False,
        frame=None,
        units=None,
        sample_rate_hz=None,
        source=source,
        layouts=(),
        shared_mask=masks[0],
        detector_mask=masks[1],
        datasets=Datasets((), "", None, None, None),
        identity=root.text("observation_name"),
    )
    if n_samples:
        observation.datasets = find_datasets(file, (len(names), n_samples), masks, label, scan)
        _describe(observation, file, root, names, scan)
    return observation


def _describe(
    observation: ToastObservation, file: h5py.File, root: Attributes, names: list[str], scan: Scan
) -> None:
    label, datasets = observation.label, observation.datasets
    units = {name: detdata_units(file, name, label) for name in datasets.components}
    observation.units = common_units(units, label)
    streams = [
        open_detdata(file, n, label) for n in (*datasets.components, datasets.detector_flags) if n
    ]
    observation.unpacking_bytes = unpacking_bytes(streams, label, scan.notes)
    observation.has_hwp = datasets.hwp is not None
    observation.frame = scan.options.input_frame or _assume_frame(file, label, scan)
    plane = read_focal_plane(file, label, scan)
    _set_times(observation, file, plane)
    model = find_noise_model(file, label, scan)
    sigmas = read_sigmas(file, model, observation.units, label, scan) if model else {}
    if model and sigmas.keys().isdisjoint(names):
        scan.notes.add("the noise model gives no weights, so all pairs count equally", label)
        sigmas = {}
    usable = _usable_detectors(observation, root, names, plane, sigmas, scan)
    key = id(plane), scan.shared(tuple(usable))
    if key not in scan.remembered:
        scan.remembered[key] = find_pairs([plane.detectors[name] for name in usable])
    pairs, alone = scan.remembered[key]
    note_pairing(pairs, [usable[index] for index in alone], label, scan.notes)
    if plane.merged_bands:
        text = "detectors whose band centres differ slightly are taken as one band"
        scan.notes.add(text, label, plane.merged_bands)
    if observation.has_hwp and plane.gamma_rad is None:
        scan.notes.add(f"{TABLE} has no column gamma; it is taken from the quaternions", label)
    row_of = {name: row for row, name in enumerate(names)}
    described = [_pair(pair, usable, row_of, plane, sigmas, observation.has_hwp) for pair in pairs]
    observation.pairs = tuple(model for model, _ in described)
    observation.layouts = tuple(layout for _, layout in described)
    _check_plate(observation, scan)


def _usable_detectors(
    observation: ToastObservation,
    root: Attributes,
    names: list[str],
    plane: FocalPlane,
    sigmas: dict[str, float],
    scan: Scan,
) -> list[str]:
    label, flags = observation.label, root.json("observation_detector_flags", dict)
    if len(set(names)) < len(names):
        raise root.refusal("observation_detectors", "names a detector twice")
    if not all(isinstance(flag, int) for flag in flags.values()):
        raise root.refusal("observation_detector_flags", "must hold whole numbers")
    usable = []
    for name in names:
        if flags.get(name, 0) & observation.detector_mask:
            scan.notes.add("detectors are left out, being flagged as a whole", label, [name])
        elif name not in plane.names:
            raise InputError(f"{label}: dataset {TABLE} has no row for the detector {name}")
        elif name not in plane.detectors:
            scan.notes.add("detectors are left out, having no valid quaternion", label, [name])
        elif sigmas and name not in sigmas:
            scan.notes.add("detectors are left out, having no noise weight", label, [name])
        else:
            usable.append(name)
    return usable


def _pair(
    pair: Partners,
    usable: list[str],
    row_of: dict[str, int],
    plane: FocalPlane,
    sigmas: dict[str, float],
    has_hwp: bool,
) -> tuple[PairModel, Layout]:
    a, b = plane.detectors[usable[pair.first]], plane.detectors[usable[pair.second]]
    gamma = own_gamma(a)
    angles = [gamma, gamma + pair.roll_rad]
    if has_hwp:
        # The plate mirrors the sensitive direction in the axis from which gamma is counted.
        for k, detector in enumerate((a, b)):
            stored = plane.gamma_rad[detector.name] if plane.gamma_rad else math.nan
            angles[k] -= 2 * (stored if math.isfinite(stored) else own_gamma(detector))
    model = PairModel(
        pair.name,
        (wrapped(angles[0]), wrapped(angles[1])),
        (a.efficiency, b.efficiency),
        (sigmas[a.name], sigmas[b.name]) if sigmas else None,
        a.band,
    )
    return model, Layout((row_of[a.name], row_of[b.name]), a.quaternion, gamma)


def _set_times(observation: ToastObservation, file: h5py.File, plane: FocalPlane) -> None:
    """The time stamps give the rate if they can, since the data may have been resampled."""
    observation.sample_rate_hz, last = plane.sample_rate_hz, observation.n_samples - 1
    times = file.get("shared/times")
    if isinstance(times, h5py.Dataset) and times.size == last + 1 == len(times):
        first_s, last_s = (float(np.ravel(times[index])[0]) for index in (0, last))
        if math.isfinite(first_s):
            observation.start_time_s = first_s
        if 0 < last_s - first_s < math.inf:
            observation.sample_rate_hz = last / (last_s - first_s)


def _assume_frame(file: h5py.File, label: str, scan: Scan) -> str:
    """TOAST stores the observer's orbit in the frame of the pointing, which gives it away."""
    frame, reason = "equatorial", "TOAST's default"
    orbit = [file.get(f"shared/{name}") for name in ("position", "velocity")]
    if all(
        isinstance(part, h5py.Dataset) and part.shape[1:] == (3,) and part.size for part in orbit
    ):
        pole = np.cross(orbit[0][0], orbit[1][0])
        for name, place in _ORBIT_POLES.items():
            theta, phi = np.radians(place)
            expected = np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)
            if pole @ expected > math.cos(math.radians(3)) * np.linalg.norm(pole):
                frame, reason = name, "as the observer's orbit suggests"
    text = f"the frame is not recorded; it is taken as {frame}, {reason} (see --input-frame)"
    scan.notes.add(text, label)
    return frame


def _check_plate(observation: ToastObservation, scan: Scan) -> None:
    def sample(start: int, stop: int) -> dict[str, np.ndarray]:
        angles = observation.read_hwp(start, stop)
        return {"hwp": unflagged(angles, observation.read_shared_flags(start, stop))}

    if name := observation.datasets.hwp:
        check_angles(sample, observation.n_samples, {"hwp": name}, observation.label, scan.notes)
