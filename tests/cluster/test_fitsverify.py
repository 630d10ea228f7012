"""Every kind of FITS file that hpcmap writes, before HEASARC's checker."""

import shutil
import subprocess
from dataclasses import replace

import pytest
from support.launch import run_hpcmap
from support.release import STORED
from support.surveys import make_survey

from hpcmap import make_maps

pytestmark = pytest.mark.skipif(not shutil.which("fitsverify"), reason="needs fitsverify")


def assert_valid(folder, count):
    paths = list(folder.rglob("*.fits"))
    assert len(paths) >= count
    for path in paths:
        with path.open("rb") as file:
            run = subprocess.run(["fitsverify", "-"], stdin=file, capture_output=True, timeout=60)
        assert b"0 warning(s) and 0 error(s)" in run.stdout, (path, run.stdout, run.stderr)


@pytest.mark.parametrize(
    "options",
    [
        {"split": "pairs", "method": "auto"},
        {"partial": True, "dtype": "float64", "leakage": "shared", "frame": "galactic"},
    ],
)
def test_maps(tmp_path, options):
    pairs = [
        replace(
            pair,
            name=f"{pair.name} it's µ & " + "long " * 15 + ".",
            frame="ecliptic",
            units="µK",
        )
        for pair in make_survey(7, nside=2, depth=100).pairs
    ]
    make_maps(pairs, 2, out=tmp_path, write="all", **options)
    if "split" in options:
        assert b"CONTINUE" in next(tmp_path.glob("leakage/*.fits")).read_bytes()
    assert_valid(tmp_path, 6)


def test_a_simulated_sky(tmp_path):
    run_hpcmap("simulate", STORED / "ground.toml", "--out", tmp_path)
    assert_valid(tmp_path, 1)
