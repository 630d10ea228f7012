"""Simulation 3 at the paper's size: the epic preset, mapped by the command a user would type."""

import json
import shutil
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import healpy
import numpy as np
import psutil

from benchmarks.paper.scaling import FULL_NSIDE, band_errors, estimator, satellite_edges
from hpcmap.simulate import input_spectra, load_simulation

RANKS = 2


def run_full_size(out: Path) -> dict[str, Any]:
    """A rank's own peak counts all of the shared sky, so the machine's memory is watched too."""
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
    options = f"--nside {FULL_NSIDE} --write binned --memory 10.3G --overwrite".split()
    command = [sys.executable, "-m", "hpcmap", "map", "epic", *options, "--out", str(out)]
    started = time.monotonic()
    free_before = least_free = psutil.virtual_memory().available
    with subprocess.Popen([mpiexec, "-n", str(RANKS), *command]) as process:
        while process.poll() is None:
            least_free = min(least_free, psutil.virtual_memory().available)
            time.sleep(0.2)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, process.args)
    summary = json.loads((out / "summary.json").read_text())
    kept = ("seconds", "peak_memory_bytes", "noise_penalty", "pixels", "samples")
    return {
        "wall_s": time.monotonic() - started,
        "machine_memory_bytes": free_before - least_free,
        **{key: summary[key] for key in kept},
    }


def full_size_spectra(out: Path) -> dict[str, Any]:
    """B modes of the maps that `run_full_size` wrote, with the noise bias removed."""

    def read(name: str, *columns: int) -> np.ndarray:
        return healpy.read_map(out / f"{name}.fits", columns, np.float32, nest=True)

    epic, cleaned, variance = load_simulation("epic"), read("maps", 1, 2), read("cov", 1, 3)
    solved = ~healpy.mask_bad(cleaned[0])
    bands = estimator(epic, solved.astype(np.float32), satellite_edges(FULL_NSIDE))
    theory = bands.expected({"BB": input_spectra(epic)[2]})["BB"]
    # With even weights, only the mean variance enters the noise bias.
    binned_variance = variance / json.loads((out / "summary.json").read_text())["noise_penalty"]
    return {
        "ell": bands.ell,
        "theory": theory,
        "errors": band_errors(bands, theory, variance),
        "spectra": {
            "cleaned": bands.bandpowers(cleaned, variance=list(variance))["BB"],
            "binned": bands.bandpowers(read("binned", 0, 1), variance=list(binned_variance))["BB"],
        },
    }
