"""Null tests, and how `spectra` removes noise that is not white."""

import json

import healpy as hp
import numpy as np
import pytest
from analysis.skies import write_folder, write_map
from analysis.streams import map_pairs
from scipy import stats

from hpcmap.analysis.folder import ResultFolder
from hpcmap.analysis.spectra.estimate import SpectraOptions, estimate_spectra
from hpcmap.analysis.spectra.null_tests import _band_edges, compare_with_white_noise, null_test
from hpcmap.analysis.tables import spectra_table
from hpcmap.simulate import load_simulation, observe

SURVEY = {"preset": "demo", "nside": 16, "fwhm_arcmin": 600, "sample_rate_hz": 0.0101}


def spectra_of(path, **options):
    return estimate_spectra(ResultFolder(path), SpectraOptions(**options))


def simulate(path, pair=None, split="halves,odd-even,pairs", **changes):
    settings = SURVEY | {"noise_uk_sqrt_s": 10, "pairs": {"a": pair or {}, "b": {}}} | changes
    return map_pairs(observe(load_simulation(settings)), path, split=split, split_length=9000.0)


@pytest.mark.parametrize("level_known", [True, False])
def test_probabilities_are_uniform_on_a_cut_sky_with_holes(level_known):
    rng, x = np.random.default_rng(0), hp.pix2vec(16, np.arange(3072), nest=True)[0]
    used = (x > 0.2) & (rng.random(len(x)) > 0.1)
    edges, level = _band_edges(32, used.mean()), 1 if level_known else 7
    probabilities = [
        compare_with_white_noise(
            rng.normal(size=(2, len(x))) * used * level,
            used,
            edges,
            level_known=level_known,
            false_alarm=0.01,
        )["probability"]
        for _ in range(400)
    ]
    assert stats.kstest(probabilities, "uniform").pvalue > 0.01


def test_uneven_and_correlated_noise_in_kelvin_is_whitened(tmp_path):
    rng = np.random.default_rng(1)
    write_folder(tmp_path, np.zeros((3, 12288)), np.ones((3, 1)))
    sky = rng.normal(size=(3, 12288)) * 1e-7
    for side in (1, 2):
        root = rng.normal(size=(2, 2, 12288)) * 1e-9 * rng.uniform(1, 30, 12288)
        maps = sky.copy()
        maps[1:] += np.einsum("ijp,jp->ip", root, rng.normal(size=(2, 12288)))
        (qq, qu), (_, uu) = np.einsum("ikp,jkp->ijp", root, root)
        place = write_folder(tmp_path / f"splits/pairs-{side}", maps, np.ones((3, 1)))
        write_map(place / "cov.fits", {"II": qq, "QQ": qq, "QU": qu, "UU": uu})
    test = null_test(ResultFolder(tmp_path), "pairs", 32, 64, None, 1)
    assert test["passed"] and test["power_ratio"] == pytest.approx(1, abs=0.03)


def test_a_sound_survey_passes_and_a_gain_that_drifts_fails_in_halves(tmp_path):
    sound = spectra_of(simulate(tmp_path, {"gain": [1.002, 1]}))
    assert [test["passed"] for test in sound["null_tests"].values()] == [True] * 3
    assert sound["noise"] == "cov" and sound["warnings"] == []
    drifting = spectra_of(simulate(tmp_path, {"gain_drift": [0.01, 0]}, sky={"dipole": True}))
    assert drifting["null_tests"]["halves"]["probability"] < 1e-6
    assert "# Warning: The null test fails for halves" in spectra_table(drifting)


def test_halves_that_share_no_sky_are_not_tested_and_not_crossed(tmp_path):
    maps = np.random.default_rng(2).normal(size=(3, 3072))
    write_folder(tmp_path, maps, np.ones((3, 1)), noise_known=False)
    for side in (1, 2):
        part = np.where(np.arange(3072) // 1536 == side - 1, maps, np.nan)
        write_folder(tmp_path / f"splits/halves-{side}", part, np.ones((3, 1)))
        write_folder(tmp_path / f"splits/odd-even-{side}", maps, np.ones((3, 1)))
    record = spectra_of(tmp_path)
    assert record["noise"] == "odd-even" and record["null_tests"]["halves"]["passed"] is None
    assert "halves: not made" in spectra_table(record)


@pytest.mark.parametrize("found", [{"fit": {"verdict": "poor"}}, {"solver": {"converged": True}}])
def test_noise_that_is_not_white_is_crossed_away_or_warned_of(tmp_path, found):
    simulate(tmp_path, split="pairs", knee_hz=1e-3, fmin_hz=1e-6, noise_uk_sqrt_s=100)
    path = tmp_path / "summary.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"fit": None} | found))

    def significance(record):
        return np.sum(np.divide(*record["spectra"]["BB"].values())) / len(record["ell"]) ** 0.5

    crossed, subtracted = spectra_of(tmp_path), spectra_of(tmp_path, noise="cov")
    assert crossed["noise"] == "pairs" and abs(significance(crossed)) < 3
    assert significance(subtracted) > 5 and "--noise pairs" in subtracted["warnings"][0]
    assert crossed["null_tests"]["pairs"]["passed"] is (None if "solver" in found else False)
    assert ("Inconclusive" in spectra_table(crossed)) == ("solver" in found)
    (tmp_path / "splits").rename(tmp_path / "elsewhere")
    assert "Map with --split halves" in spectra_of(tmp_path)["warnings"][0]
