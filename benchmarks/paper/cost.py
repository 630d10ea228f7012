"""What the two options cost: the whole `hpcmap map` command, on case 3 read from files."""

import json
import resource
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

from benchmarks.paper.satellite import Record
from benchmarks.paper.scaling import scaled_satellite
from hpcmap.simulate import write_simulation

_FLAGS = {
    "plain": [],
    "deproject": ["--deproject"],
    "subpixel": ["--subpixel"],
    "both": ["--deproject", "--subpixel"],
}
_REPEATS = 3


def time_options(nside: int, folder: Path) -> Record:
    """The best of some runs on one rank, taken in turn."""
    tod, out = folder / f"case-3-tod-{nside}", folder / "cost"
    if not tod.exists():
        write_simulation(scaled_satellite(nside, folder), tod)
    command = [
        sys.executable,
        "-m",
        "hpcmap",
        "map",
        tod / "tod",
        "--nside",
        str(nside),
        "--out",
        out,
    ]
    runs: dict[str, list[list[float]]] = {name: [] for name in _FLAGS}
    for _ in range(_REPEATS):
        for name, flags in _FLAGS.items():
            started = time.perf_counter(), _cpu_of_children()
            subprocess.run([*command, "--overwrite", *flags], check=True, capture_output=True)
            spent = time.perf_counter() - started[0], _cpu_of_children() - started[1]
            summary = json.loads((out / "summary.json").read_text())
            runs[name].append([*spent, summary["seconds"]["total"], summary["peak_memory_bytes"]])
    best = {name: np.min(figures, axis=0) for name, figures in runs.items()}
    names = "wall_s", "cpu_s", "without_start_up_s", "peak_memory_bytes"
    return {
        name: dict(zip(names, figures, strict=True)) | {"over_plain": figures / best["plain"]}
        for name, figures in best.items()
    }


def _cpu_of_children() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime
