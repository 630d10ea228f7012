import json
import re

import numpy as np
import pytest
from click.testing import CliRunner
from support.dense import assert_same_sky, reader_of
from support.launch import PEERS, run_hpcmap, run_python
from support.surveys import make_survey, write_pairs

import hpcmap
from hpcmap import InputError, make_maps
from hpcmap.cli.main import cli
from hpcmap.options import MapOptions, parse_options


@pytest.mark.parametrize(
    ("name", "given", "expected"),
    [
        ("spins", "2, 0,0", (0, 2)),
        ("spins", "None", ()),
        ("spins", np.arange(2), (0, 1)),
        ("spins", 0, (0,)),
        ("nside", np.int64(64), 64),
        ("memory", "1.5G", 3 << 29),
        ("memory", "600 MiB", 600 << 20),
        ("memory", 4e9, 4_000_000_000),
        ("write", "all", ("binned", "leakage", "coverage", "terms")),
        ("split", ["pairs", "Odd_Even"], ("odd-even", "pairs")),
        ("dtype", np.dtype(float), "float64"),
        ("leakage", "per_pair", "per-pair"),
    ],
)
def test_spellings(name, given, expected):
    assert getattr(parse_options(MapOptions, {name: given}), name) == expected


@pytest.mark.parametrize(
    ("name", "given", "cause"),
    [
        ("nside", 100, "power of two"),
        ("nside", 16384, "from 1 to 8192"),
        ("nside", True, "must be a number"),
        ("spins", "0,9", "from 0 to 8"),
        ("spins", "", "or none"),
        ("spins", [0.5], "whole number"),
        ("order", 6, "from 0 to 5"),
        ("max_arc", 30, "radians"),
        ("rcond", "nan", "must be a number"),
        ("memory", "4", "bare number is in bytes"),
        ("write", "hitz", "choose from"),
        ("partial", "false", "true or false"),
        ("checkpoint_every", 0, "more than 0"),
        ("nsides", 4, "unknown option 'nsides'; did you mean 'nside'"),
    ],
)
def test_bad_values_are_named(name, given, cause):
    with pytest.raises(InputError, match=cause):
        make_maps([], **{"nside": 4, name: given})


@pytest.mark.parametrize(
    ("encoding", "newline"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n")]
)
def test_flags_win_over_the_config_file(tmp_path, monkeypatch, encoding, newline):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("hpcmap.base.signals.listen", lambda: None)
    write_pairs(tmp_path / "tod", make_survey(1).pairs)
    text = (
        'nside = 4\nspins = [0]\nout = "résultat"\nmax-arc = 0.2\npartial = true\npairs = "*ed"\n'
    )
    (tmp_path / "run.toml").write_text(text, encoding=encoding, newline=newline)
    flags = [
        "--config",
        "run.toml",
        "--nside",
        "2",
        "--no-partial",
        "--write",
        "binned",
        "--write",
        "leakage",
    ]
    done = CliRunner().invoke(cli, ["map", "tod", *flags], catch_exceptions=False)
    assert "48 solved of 48 hit" in done.stdout
    options = json.loads((tmp_path / "résultat/summary.json").read_text())["options"]
    expected = {
        "nside": 2,
        "spins": [0],
        "max_arc": 0.2,
        "partial": False,
        "write": ["binned", "leakage"],
    }
    assert {name: options[name] for name in expected} == expected
    result = make_maps("tod", 2, config="run.toml", out="other")
    assert list(result.summary["pairs"]) == ["skewed"]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--config", "run.toml"], "run.toml: unknown option 'colour'"),
        (["--nside", "12", "--out", "o"], "--nside '12': Nside must be a power of two"),
        (["--nside", "2"], "--out is required"),
        (["--nsid", "2"], "No such option"),
    ],
)
def test_usage_errors_are_one_line_from_all_ranks(tmp_path, words, message):
    (tmp_path / "run.toml").write_text("colour = 1")
    done = run_hpcmap("map", "tod", *words, cwd=tmp_path, ranks=2, status=2)
    assert len(re.findall(f"hpcmap: error: {message}", done.stderr)) == 1
    assert "Traceback" not in done.stderr


@pytest.mark.skipif(not PEERS.exists(), reason="needs the peers' files")
def test_signs_against_litebird_sim(tmp_path):
    folder = PEERS / "litebird_sim/stored_pointing"
    run_hpcmap("map", folder, "--nside", 8, "--out", tmp_path, ranks=2)
    assert_same_sky(reader_of(tmp_path)("maps"), reader_of(folder)("input_map"), 1e-6)


def test_the_public_names_load_without_mpi():
    assert set(hpcmap.__all__) == {"InputError", "Pair", "Result", "make_maps", "__version__"}
    script = "import sys; from hpcmap import *; print([m for m in sys.modules if 'mpi4py' in m])"
    assert run_python("-c", script).stdout.strip() == "[]"
