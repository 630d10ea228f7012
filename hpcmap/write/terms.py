"""terms/<pair>.h5: a pair's fitted terms in time. docs/destriping.md has the layout."""

from pathlib import Path
from typing import Any

FORMAT, VERSION = "hpcmap-terms", 1


def write_terms(path: Path, pair: str, units: str | None, content: list[dict[str, Any]]) -> None:
    import h5py

    def text(value: str) -> str:  # HDF5 holds neither a null nor a lone surrogate
        return value.replace("\0", "\\0").encode(errors="backslashreplace").decode()

    with h5py.File(path, "w") as file:
        file.attrs.update(format=FORMAT, version=VERSION, pair=text(pair))
        for number, observation in enumerate(content):
            group = file.create_group(f"{number:05d}")
            group.attrs["source"] = text(observation["source"])
            for kind in sorted(observation.keys() - {"source"}):
                for name, values in observation[kind].items():
                    dataset = group.create_dataset(f"{kind}/{name}", data=values)
                    if name in ("difference", "sum"):
                        dataset.attrs["units"] = text(units or "")
