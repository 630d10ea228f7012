"""The findings do not depend on the ranks, nor on a checkpoint."""

import json
from dataclasses import replace

import pytest
from diagnose.patch import NSIDE, RATE_HZ, make_patch, with_nuisances
from support.launch import run_hpcmap
from support.surveys import write_pairs

from hpcmap import make_maps
from hpcmap.base import signals
from hpcmap.errors import Stopped

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(scope="module")
def tod(tmp_path_factory):
    pairs = with_nuisances(make_patch(0, n_observations=1, length=140_000), "plate")
    pairs[3] = replace(pairs[3], d2=0 * pairs[3].d2)
    return write_pairs(tmp_path_factory.mktemp("tod"), pairs, rate_hz=RATE_HZ)


def assert_same_findings(out, tod, **options):
    found = json.loads((out / "summary.json").read_text())
    expected = make_maps(tod, NSIDE, **options).summary
    assert expected["fit"]["suspect_pairs"] == {"p3": "dead"}
    assert "--hwp-harmonics 3" in expected["warnings"][0]
    assert (found["warnings"], found["pairs"]) == (expected["warnings"], expected["pairs"])
    assert found["fit"]["map_chi2"] == pytest.approx(expected["fit"]["map_chi2"], rel=1e-9)


@pytest.mark.parametrize("groups", [1, 3])
def test_on_three_ranks(tod, tmp_path, groups):
    flags = "--nside", NSIDE, "--spins", 0, "--pair-groups", groups, "--out", tmp_path
    done = run_hpcmap("map", tod, *flags, ranks=3)
    assert done.stderr.count("hpcmap: warning: the model does not fit") == 1
    assert "fit:     poor" in done.stdout
    assert_same_findings(tmp_path, tod, spins=(0,))


@pytest.mark.parametrize("spins", [(), (0,)])
def test_stopped_after_every_round(tod, tmp_path, monkeypatch, spins):
    options = {"spins": spins, "out": tmp_path, "resume": True}
    with monkeypatch.context() as patch:
        patch.setattr(signals, "stop_requested", lambda: True)
        for _ in range(5):
            with pytest.raises(Stopped):
                make_maps(tod, NSIDE, **options)
    make_maps(tod, NSIDE, **options)
    assert_same_findings(tmp_path, tod, spins=spins)
