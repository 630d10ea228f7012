"""Time streams that would give a wrong map in silence."""

import json
import re

import h5py
import numpy as np
import pytest
from read.reading import DATA, catalog_of, copy_of, notes_of, observe_sky, refusal
from support.launch import PEERS
from support.native import write_native

import hpcmap

CASES = PEERS.parent / "cases"
PAIR, HWP = observe_sky()


def native_with(tmp_path, place, **attributes):
    path = write_native(tmp_path / "tod.h5", {"p0": PAIR}, HWP)
    with h5py.File(path, "r+") as file:
        for name in ("frame", "sample_rate_hz", "start_time_s"):
            file.attrs.pop(name, None)
        file[place].attrs.update(attributes)
    return path


@pytest.mark.parametrize(
    ("name", "meant"),
    [
        ("sigmas", "sigma"),
        ("simga", "sigma"),
        ("noise_rms", "sigma"),
        ("efficiencies", "efficiency"),
        ("pol_efficiency", "efficiency"),
        ("polang", "pol_angle_rad"),
        ("pol-angle-rad", "pol_angle_rad"),
    ],
)
def test_a_near_miss_that_changes_the_map_is_refused(tmp_path, name, meant):
    assert f"{name} must be called {meant}" in refusal(
        native_with(tmp_path, "pairs/p0", **{name: 1})
    )
    beside = native_with(tmp_path, "pairs/p0", **{name: 1, meant: (1.0, 0.5)})
    assert f"ignored: {name}" in notes_of(beside)


@pytest.mark.parametrize(
    ("place", "name", "meant"),
    [
        ("pairs/p0", "fknee", "called knee_hz, and be in Hz"),
        ("pairs/p0", "alpha", "called noise_slope"),
        ("/", "sampling_rate", "called sample_rate_hz"),
        ("/", "start_time", "called start_time_s, and be in seconds"),
        ("/", "coordsys", "called frame"),
        ("/", "sigmas", "sigma of a pair's group"),
    ],
)
def test_other_near_misses_are_warned_of(tmp_path, place, name, meant):
    (warning,) = catalog_of(native_with(tmp_path, place, **{name: 1})).warnings
    assert f"{name} is ignored; to be used, it must be {meant}" in warning


def test_other_attributes_are_no_cause_for_alarm(tmp_path):
    attributes = dict.fromkeys(["sigma_beam_arcmin", "fwhm", "wafer", "name", "creator", "date"], 1)
    for place in ("/", "pairs/p0"):
        assert not catalog_of(native_with(tmp_path, place, **attributes)).warnings


@pytest.mark.parametrize("stored", [np.float32, np.float64])
def test_a_coarse_plate_angle_is_warned_of_with_its_true_loss(tmp_path, stored):
    exact = 3e6 + HWP * 1000
    rounded = exact.astype(np.float32).astype(stored)
    loss = 1 - np.cos(4 * (rounded - exact)).mean()
    (warning,) = catalog_of(write_native(tmp_path / "a.h5", {"p0": PAIR}, rounded)).warnings
    assert float(re.search(r"up to ([\d.]+)%", warning)[1]) == pytest.approx(100 * loss, rel=0.1)
    for sound in (exact, (exact % (2 * np.pi)).astype(stored), 3e6 + np.arange(len(HWP))):
        assert not catalog_of(write_native(tmp_path / "b.h5", {"p0": PAIR}, sound)).warnings


def test_coarse_angles_in_the_other_inputs(tmp_path):
    (path,) = copy_of("toast/flac", tmp_path / "toast")
    with h5py.File(path, "r+") as file:
        file["shared/hwp_angle"][:] = (file["shared/hwp_angle"][:] + 1e6).astype(np.float32)
    assert "hwp is stored too coarsely" in catalog_of(path).warnings[0]
    pair = hpcmap.Pair("p", **PAIR | {"phi": PAIR["phi"].astype(np.float16)}, hwp=HWP)
    with pytest.warns(UserWarning) as caught:
        hpcmap.make_maps(pair, 1)
    assert any("phi is stored too coarsely" in str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("prefix", "remedy"), [("demod4r_", "before demodulation"), ("diff_", "were combined")]
)
def test_streams_that_are_not_a_polarimeters(tmp_path, prefix, remedy):
    (path,) = copy_of("litebird_sim/stored", tmp_path)
    with h5py.File(path, "r+") as file:
        records = json.loads(file["tod"].attrs["detectors"])
        file["tod"].attrs["detectors"] = json.dumps(
            [r | {"name": prefix + r["name"]} for r in records]
        )
    assert remedy in refusal(path)
    assert "not a detector's signal" in refusal(DATA / "toast/satellite", components=("flags",))


def test_assumptions_are_noted():
    assert "scan_map_in_observations is not saved" in notes_of(DATA / "litebird_sim/stored")
    assert "half-wave plate" not in notes_of(DATA / "litebird_sim/untidy", band=("M140",))
    assert "taken as COSMO" in notes_of(DATA / "toast/satellite")


def test_pairs_can_be_excluded():
    folder = DATA / "toast/satellite"
    assert catalog_of(folder, pairs=("w*",), exclude_pairs=("w0*",)).pair_names == ("w1_150",)
    assert "--exclude-pairs 'x' matches none" in refusal(folder, exclude_pairs=("x",))


@pytest.mark.skipif(not CASES.is_dir(), reason="the sample files are absent")
def test_the_sample_cases():
    assert "from before demodulation" in refusal(CASES / "demodulated")
    assert "sigmas must be called sigma" in refusal(CASES / "files/misspelt_sigma.h5")
    assert "% of Q and U" in catalog_of(CASES / "files/coarse_plate_angle.h5").warnings[0]
