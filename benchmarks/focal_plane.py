"""A real focal plane: many pairs in many short files, against an older hpcmap.

    python benchmarks/focal_plane.py [--pairs 1000 --files 20 --samples 4000] [--against DIR]

DIR is a checkout of the older version. Each run is a whole `hpcmap map` on one core, with its
files in the page cache; times are medians. Bytes are those that the process read, less what a run
on one short file reads. With --against, exits with 1 unless each format is 5 times faster.
"""

import argparse
import json
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import h5py
import numpy as np
from formats import RATE_HZ, make_survey, write_litebird, write_native, write_toast

LEAST_SPEED_UP = 5.0
WRITERS = {"native": write_native, "TOAST": write_toast, "litebird_sim": write_litebird}
MAP = """
import json, runpy, sys, time, psutil
sys.argv[0] = "hpcmap"
try:
    runpy.run_module("hpcmap", run_name="__main__")
except SystemExit as exit:
    assert not exit.code
print(json.dumps([time.process_time(), psutil.Process().io_counters().read_chars]))
"""


def write_files(folder, write, survey, n_files):
    """Copies of one file, which follow each other in time."""
    folder.mkdir()
    with h5py.File(folder / "0.h5", "w") as file:
        write(file, survey)
    for number in range(1, n_files):
        later_s = number * len(survey["times"]) / RATE_HZ
        with h5py.File(shutil.copy(folder / "0.h5", folder / f"{number}.h5"), "r+") as file:
            file.attrs["start_time_s"] = later_s
            if "shared" in file:
                file["shared/times"][:] += later_s
            for name in {"tod", "pointing_provider_rot_quaternion"} & set(file):
                file[name].attrs["start_time"] = later_s


def run(checkout, folder, nside):
    """CPU seconds, bytes read, and the maps."""
    out = folder.with_name("out")
    options = ["--nside", str(nside), "--out", out, "--overwrite"]
    command = [sys.executable, "-c", MAP, "map", folder, *options]
    done = subprocess.run(command, cwd=checkout, capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)
    from astropy.io import fits

    maps = fits.getdata(out / "maps.fits", memmap=False)
    return *json.loads(done.stdout.splitlines()[-1]), np.array(maps.tolist())


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    defaults = {"pairs": 1000, "files": 20, "samples": 4000, "nside": 64, "repeats": 3}
    for name, default in defaults.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument("--formats", nargs="+", choices=WRITERS, default=list(WRITERS))
    parser.add_argument("--against", type=Path, metavar="DIR")
    parser.add_argument("--folder", help="where to keep up to 41 bytes a pair-sample meanwhile")
    arguments = parser.parse_args()
    checkouts = {"this": Path(__file__).parent.parent, "older": arguments.against}
    survey, small = make_survey(arguments.samples, arguments.pairs), make_survey(4000)
    n_segments, too_slow = arguments.pairs * arguments.files, False
    print(f"{'':22}  CPU s  ms a pair and file  bytes a pair-sample  speed-up")
    for name in arguments.formats:
        with tempfile.TemporaryDirectory(dir=arguments.folder) as top:
            write_files(Path(top, "small").absolute(), WRITERS[name], small, 1)
            write_files(Path(top, "tod").absolute(), WRITERS[name], survey, arguments.files)
            runs = {version: [] for version, checkout in checkouts.items() if checkout}
            for _ in range(arguments.repeats):
                for version, found in runs.items():
                    folders = (Path(top, part).absolute() for part in ("small", "small", "tod"))
                    # The first may compile.
                    _, base, whole = (run(checkouts[version], f, arguments.nside) for f in folders)
                    found.append((whole[0], whole[1] - base[1], whole[2]))
            times = {version: np.median([one[0] for one in runs[version]]) for version in runs}
            for version, seconds in times.items():
                each = runs[version][0][1] / (n_segments * arguments.samples)
                row = f"{seconds:5.1f}  {1e3 * seconds / n_segments:18.2f}  {each:19.1f}"
                ratio = f"{seconds / times['this']:8.1f}" * (version == "older")
                print(f"{f'{name}, {version}':22}  {row}  {ratio}", flush=True)
            if len(runs) == 2:
                ours, theirs = (found[0][2] for found in runs.values())
                np.testing.assert_allclose(ours, theirs, rtol=1e-5, atol=1e-10)
                too_slow |= times["older"] < LEAST_SPEED_UP * times["this"]
    return int(too_slow)


if __name__ == "__main__":
    sys.exit(main())
