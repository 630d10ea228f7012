"""The commands of docs/ground.md, on a ground survey that the real TOAST makes."""

import importlib.util
import json
import re
import shlex

import healpy as hp
import numpy as np
import pytest
from support.launch import PEERS, TESTS, run_hpcmap, run_python

MAKER = PEERS.parent / "cases/toast_ground.py"
COMPONENTS = "signal,red,observation_offsets,plate_1,plate_2,plate_4,ground,common_mode"


@pytest.mark.timeout(900)
@pytest.mark.parametrize("source", ["toast", "preset"])
def test_the_tutorial_gives_band_powers_near_the_inputs(tmp_path, source):
    if source == "toast":
        if not (MAKER.exists() and importlib.util.find_spec("toast")):
            pytest.skip("needs TOAST, and the script that makes its ground survey")
        small = "--pairs", 4, "--days", 3, "--minutes", 40, "--sky-nside", 128
        run_python(MAKER, tmp_path / "observations", *small, timeout=400)
        sky, more = tmp_path / "observations/input_map.fits", ["--components", COMPONENTS]
    else:
        (tmp_path / "ground.toml").write_text('preset = "ground"\nduration_days = 0.125\n')
        run_hpcmap("simulate", "ground.toml", "--out", "sim", cwd=tmp_path)
        (tmp_path / "sim/tod").rename(tmp_path / "observations")
        sky, more = tmp_path / "sim/sky.fits", []
    page = (TESTS.parent / "docs/ground.md").read_text(encoding="utf-8")
    commands = [
        shlex.split(b.replace("\\\n", "")) for b in re.findall(r"```sh\n(.*?)```", page, re.S)
    ]
    assert [command[1] for command in commands] == ["inspect", "map", "spectra"]
    for _, *words in commands:
        run_hpcmap(*words, *more * (words[0] != "spectra"), cwd=tmp_path, timeout=400)

    summary = json.loads((tmp_path / "maps/summary.json").read_text())
    assert summary["solver"]["converged"]
    assert summary["fit"]["verdict"] == "good"
    truth = hp.ud_grade(hp.read_map(sky, (1, 2), nest=True), 64, order_in="NEST")
    maps, cov, hits = (
        hp.read_map(tmp_path / f"maps/{name}.fits", None, nest=True)
        for name in ("maps", "cov", "hits")
    )
    deep = hits > 100
    assert np.mean((maps[1:] - truth)[:, deep] ** 2 / cov[[1, 3]][:, deep]) < 1.5
    table = np.loadtxt(tmp_path / "maps/spectra.txt")
    bb, error = table[:, 6], table[:, 7]
    assert len(bb) == 5
    assert (
        np.abs(bb) < 4 * error
    ).all()  # both skies have far less BB than so small a survey can see
