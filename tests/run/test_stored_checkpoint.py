"""A checkpoint of format version 1 must resume in every later release. Never remake it."""

import os
import shutil
from pathlib import Path

import pytest
from support.dense import assert_same_sky

from hpcmap import make_maps
from hpcmap.simulate import load_simulation, observe

# It was stopped in the second of two pairs, with records, sums, totals and a leakage file.
STORED = Path(__file__).with_name("checkpoint_v1")
OPTIONS = {"nside": 1, "method": "auto", "write": "all", "dtype": "float64"}


def lay_out_input(folder):
    shutil.copytree(STORED / "tod", folder)
    for path in folder.iterdir():
        os.utime(path, (1e9, 1e9))  # git does not keep the times, which the checkpoint knows
    return folder


def test_version_1_resumes(tmp_path, capsys):
    tod = lay_out_input(tmp_path / "tod")
    shutil.copytree(STORED / "work", tmp_path / "out/.work")
    resumed = make_maps(tod, out=tmp_path / "out", resume=True, progress=True, **OPTIONS)
    assert "100% of 60 samples" in capsys.readouterr().err
    fresh = make_maps(tod, **OPTIONS)
    assert resumed.summary["samples"] == fresh.summary["samples"]
    assert fresh.summary["fit"]["sample_chi2"] > 0
    assert resumed.summary["fit"]["sample_chi2"] is resumed.summary["fit"]["map_chi2"] is None
    assert [pair["sample_chi2"] for pair in resumed.summary["pairs"].values()] == [None, None]
    assert not resumed.gather("chi2")[1::2].any()
    for name in ("maps", "cov", "hits", "binned", "coverage", "leakage/skewed", "leakage/uneven"):
        assert_same_sky(resumed.gather(name), fresh.gather(name), 1e-9)


@pytest.mark.parametrize(
    ("preset", "stored"), [("demo", "98e22530bb7aa51e"), ("epic", "0f4ce2bbe7f43d64")]
)
def test_a_simulation_keeps_the_fingerprint_that_its_checkpoints_hold(preset, stored):
    # It is made from the settings' repr, which must leave out a new setting at its default.
    assert observe(load_simulation(preset))[0].fingerprint().startswith(stored)
