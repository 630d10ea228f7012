"""Finding a TOAST file's datasets, which a writer may rename or omit."""

import h5py

from hpcmap.errors import InputError
from hpcmap.read.hdf5 import check_shape, decode
from hpcmap.read.notes import listed
from hpcmap.read.options import ReadOptions
from hpcmap.read.stored import Scan, choose_components
from hpcmap.read.toast.compressed import open_detdata
from hpcmap.read.toast.observation import Datasets

# For each role: its group, its usual name, and a word that other names for it would hold.
_ROLES = {
    "boresight": ("shared", "boresight_radec", "bore"),
    "hwp": ("shared", "hwp_angle", "hwp"),
    "shared_flags": ("shared", "flags", "flag"),
    "detector_flags": ("detdata", "flags", "flag"),
    "noise_model": ("metadata", "noise_model", ""),
}
_NOT_SIGNALS = ("pixels", "weights", "quats")


def given_names(options: ReadOptions) -> dict[str, str]:
    names = {}
    for item in options.toast_names:
        role, _, name = (part.strip() for part in item.partition("="))
        role = role.lower().replace("-", "_")
        if role not in _ROLES or not name or (role, name) == ("boresight", "none"):
            raise InputError(
                f"--toast-names {item!r}: give ROLE=NAME, with a role from {', '.join(_ROLES)}"
            )
        names[role] = name.removeprefix(f"{_ROLES[role][0]}/")
    return names


def find_datasets(
    file: h5py.File, shape: tuple[int, int], masks: tuple[int, int], label: str, scan: Scan
) -> Datasets:
    """`shape` is detectors by samples; `masks` are those of the shared and detector flags."""
    present = [
        name
        for name in _members(file, "detdata")
        if name in scan.options.components or not ("flag" in name or name.startswith(_NOT_SIGNALS))
    ]
    components = choose_components(present, "signal", label, scan, "detdata/")
    datasets = Datasets(
        tuple(f"detdata/{name}" for name in components),
        _find(file, "boresight", label, scan) or "shared/boresight_radec",
        _find(file, "hwp", label, scan),
        _find(file, "shared_flags", label, scan) if masks[0] else None,
        _find(file, "detector_flags", label, scan) if masks[1] else None,
    )
    check_shape(file, datasets.boresight, label, (shape[1], 4))
    for name in filter(None, (datasets.hwp, datasets.shared_flags)):
        check_shape(file, name, label, (shape[1],), (shape[1], 1))
    for name in filter(None, (*datasets.components, datasets.detector_flags)):
        if (found := open_detdata(file, name, label).shape) not in (shape, (*shape, 1)):
            raise InputError(f"{label}: dataset {name} has shape {found}, not {shape}")
    return datasets


def find_noise_model(file: h5py.File, label: str, scan: Scan) -> str | None:
    """The name of the model to take weights from."""
    name = given_names(scan.options).get("noise_model")
    if scan.options.equal_weights or name == "none":
        return None
    models = [m for m in _members(file, "metadata") if f"metadata/{m}/detector_weights" in file]
    if name is None and (len(models) < 2 or "noise_model" in models):
        name = "noise_model" if len(models) > 1 else next(iter(models), None)
        if others := [model for model in models if model != name]:
            text = "weights come from noise_model; --toast-names noise_model=NAME can choose"
            scan.notes.add(text, label, others)
    elif name not in models:
        raise InputError(
            f"{label}: dataset metadata/{name or 'noise_model'}/detector_weights is missing; give "
            f"--toast-names noise_model=NAME, with one of: {listed([*models, 'none'], 20)}"
        )
    return name


def _members(file: h5py.File, group: str) -> list[str]:
    node = file.get(group)
    return [decode(name) for name in node.id] if isinstance(node, h5py.Group) else []


def _find(file: h5py.File, role: str, label: str, scan: Scan) -> str | None:
    group, usual, word = _ROLES[role]
    given, members = given_names(scan.options).get(role), _members(file, group)
    if given == "none":
        return None
    if (name := given or usual) in members:
        return f"{group}/{name}"
    # To pass over a renamed plate or renamed flags would give a wrong map.
    similar = [member for member in members if word in member.lower()]
    if given or similar:
        choices = (similar or members) + ["none"] * (role != "boresight")
        raise InputError(
            f"{label}: dataset {group}/{name} is missing; give --toast-names {role}=NAME, "
            f"with one of: {listed(choices, 20)}"
        )
    if role == "hwp":
        scan.notes.add(f"there is no {group}/{usual}, so no half-wave plate is assumed", label)
    return None
