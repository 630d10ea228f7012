"""Writing native files with plain h5py, as a user would."""

import h5py

ROOT_ATTRIBUTES = {
    "format": "hpcmap-tod",
    "version": 1,
    "frame": "ecliptic",
    "units": "K",
    "sample_rate_hz": 10.0,
}
PAIR_ATTRIBUTES = ("pol_angle_rad", "efficiency", "sigma", "band")


def write_native(path, pairs, hwp=None, flags=None, storage=None, **root_attributes):
    """Write `pairs`, {name: {dataset or attribute: values}}, and return the path.

    Whatever is None is left out. `storage` holds keywords for `create_dataset`.
    """
    with h5py.File(path, "w") as file:
        for key, value in {**ROOT_ATTRIBUTES, **root_attributes}.items():
            if value is not None:
                file.attrs[key] = value
        _fill(file, {"hwp": hwp, "flags": flags}, storage)
        file.create_group("pairs")
        for name, members in pairs.items():
            _fill(file.require_group(f"pairs/{name}"), members, storage)
    return path


def _fill(group, members, storage):
    for key, value in members.items():
        if value is not None and key.lower() in PAIR_ATTRIBUTES:
            group.attrs[key] = value
        elif value is not None:
            group.create_dataset(key, data=value, **(storage or {}))
