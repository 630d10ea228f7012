"""TOAST's noise models: each detector's white level, and the shape of its 1/f noise."""

import hashlib
import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import h5py
import numpy as np

from hpcmap.errors import InputError
from hpcmap.read.hdf5 import Attributes, decode
from hpcmap.read.noise_shape import NoiseShape, fit_shapes, noise_shape
from hpcmap.read.stored import Scan
from hpcmap.read.toast.focalplane import conversion

Spectrum = tuple[np.ndarray, np.ndarray]  # frequencies in Hz, and the PSD


class NoiseModel(NamedTuple):
    weights: dict[str, float]  # inverse variances
    unit: str
    shapes: dict[str, NoiseShape]


def read_noise_model(file: h5py.File, model: str, label: str, scan: Scan) -> NoiseModel:
    """Files with equal models get the same object."""
    group, name = file[f"metadata/{model}"], f"metadata/{model}/detector_weights"
    keys = ["detector_weights", "analytic"] if "analytic" in group else list(group)
    tables = {k: np.asarray(group[k][()]) for k in keys if isinstance(group[k], h5py.Dataset)}
    if len(tables.get("detector_weights", np.empty(0)).dtype.names or ()) != 2:
        raise InputError(f"{label}: dataset {name} must have two columns, name and weight")
    unit, digest = Attributes(file[name], label).text("unit") or "", hashlib.sha256()
    for table in tables.values():
        digest.update(repr(table.tolist()).encode() if table.dtype.hasobject else table.tobytes())
    key = NoiseModel, unit, digest.digest()
    if key not in scan.remembered:
        weights = {decode(name): weight for name, weight in tables["detector_weights"].tolist()}
        try:
            shapes = _shapes(tables)
        except (TypeError, ValueError, LookupError):
            scan.notes.add("the noise model's spectra cannot be read, and are left out", label)
            shapes = {}
        scan.remembered[key] = NoiseModel(weights, unit, shapes)
    return scan.remembered[key]


def _shapes(tables: dict[str, np.ndarray]) -> dict[str, NoiseShape]:
    if "analytic" in tables:
        rows = tables["analytic"].tolist()
        found = {decode(n): noise_shape(knee, slope, fmin) for n, _, fmin, knee, slope, _ in rows}
        return {name: shape for name, shape in found.items() if shape}
    spectra = {
        decode(stream): (table[0], psd)
        for name, table in tables.items()
        if re.fullmatch("[0-9a-f]{16}", name)
        for stream, psd in zip(tables[f"{name}_keys"], table[1:], strict=True)
    }
    mixing = tables["mixing_matrix"].tolist() if spectra else []
    return shapes_of_spectra([(decode(d), decode(s), size) for d, s, size in mixing], spectra)


def shapes_of_spectra(
    mixing: Iterable[tuple[str, str, float]], spectra: Mapping[str, Spectrum]
) -> dict[str, NoiseShape]:
    """From rows of detector, stream and amplitude. A common mode cancels in a pair's difference,
    so it counts only for a detector that has no stream of its own.
    """
    rows = [row for row in mixing if row[2] and row[1] in spectra]
    users = Counter(stream for _, stream, _ in rows)
    parts = defaultdict(list)
    for detector, stream, amplitude in rows:
        parts[detector].append((stream == detector or users[stream] == 1, stream, amplitude))
    alike: dict[bytes, tuple[np.ndarray, dict[str, np.ndarray]]] = {}
    for detector, streams in parts.items():
        streams = (
            [s for s in streams if s[1] == detector] or [s for s in streams if s[0]] or streams
        )
        frequency_hz = np.asarray(spectra[streams[0][1]][0], float)
        psd = sum(size**2 * np.interp(frequency_hz, *spectra[name]) for _, name, size in streams)
        alike.setdefault(frequency_hz.tobytes(), (frequency_hz, {}))[1][detector] = np.array(psd)
    return {
        detector: shape
        for frequency_hz, psds in alike.values()
        for detector, shape in zip(psds, fit_shapes(frequency_hz, [*psds.values()]), strict=True)
        if shape
    }


def sigmas_of(model: NoiseModel, units: str | None, label: str, scan: Scan) -> dict[str, float]:
    """The rms of one sample, for the detectors that have a usable weight."""
    wanted = f"1 / {units}2" if (units or "").isalpha() else f"1 / ({units})2"
    factor = conversion(model.unit, wanted)
    if factor is None or not units:
        text = "the noise model is not in the data's units: weights are relative"
        scan.notes.add(f"{text}, and cov.fits is unscaled", label)
    return {
        detector: (weight * (factor or 1.0)) ** -0.5
        for detector, weight in model.weights.items()
        if 0 < weight < math.inf
    }
