"""The samples that the benchmarks map: an EPIC-like scan with a turning plate."""

from pathlib import Path

import h5py
import numpy as np

from hpcmap.simulate import load_simulation, scan_pointing

FIELDS = ("theta", "phi", "psi", "hwp", "d1", "d2")
_BLOCK = 1 << 21
_PLATE_STEP_RAD = 0.7771  # per sample; no simple fraction of a turn


def rate_for(nside: int) -> float:
    """The sample rate that gives about one sample a pixel along the track."""
    return 160 * nside / 2048


def samples(start: int, stop: int, rate_hz: float) -> np.ndarray:
    """Rows of FIELDS; the detectors see white noise."""
    simulation = load_simulation(
        {"preset": "epic", "sample_rate_hz": rate_hz, "duration_days": 1e4}
    )
    rows = np.empty((len(FIELDS), stop - start))
    for first in range(start, stop, _BLOCK):
        last = min(first + _BLOCK, stop)
        block = rows[:, first - start : last - start]
        block[:3] = scan_pointing(simulation, first, last)[:3]
        block[3] = np.arange(first, last) * _PLATE_STEP_RAD % (2 * np.pi)
        block[4:] = np.random.default_rng(first).standard_normal((2, last - first))
    return rows


def write_files(
    folder: Path, n_samples: int, rate_hz: float, *, n_files: int = 10, dtype: str = "float64"
) -> list[Path]:
    """Native files of one pair, in order of time."""
    folder.mkdir(parents=True, exist_ok=True)
    paths = [folder / f"tod-{index:04}.h5" for index in range(n_files)]
    for index, path in enumerate(paths):
        start, stop = (n_samples * k // n_files for k in (index, index + 1))
        write_file(path, samples(start, stop, rate_hz).astype(dtype, copy=False), rate_hz, start)
    return paths


def write_file(path: Path, rows: np.ndarray, rate_hz: float, start: int = 0) -> None:
    with h5py.File(path, "w") as file:
        file.attrs.update(format="hpcmap-tod", version=1, frame="ecliptic", units="K")
        file.attrs.update(sample_rate_hz=rate_hz, start_time_s=start / rate_hz)
        for name, row in zip(FIELDS, rows, strict=True):
            file["hwp" if name == "hwp" else f"pairs/p0/{name}"] = row
