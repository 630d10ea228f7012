import os
import re

import numpy as np
import pytest
from click.testing import CliRunner
from read.reading import DATA, observe_sky
from support.launch import run_hpcmap
from support.native import write_native

from hpcmap.cli.inspect import command
from hpcmap.diagnose import preview
from hpcmap.errors import InputError
from hpcmap.read import degrees, overview
from hpcmap.read.streams import PlainColumn

PAIR, HWP = observe_sky()


def inspect(*arguments):
    result = CliRunner().invoke(command, list(map(str, arguments)))
    if not isinstance(result.exception, InputError | None):
        raise result.exception
    return re.sub(" +", " ", result.stdout), result.exception


def test_the_report():
    text, error = inspect(DATA / "toast/satellite")
    assert error is None
    for line in (
        "Format TOAST",
        "Pairs 2",
        "Pair-samples 1,800",
        "Flagged 59 (3.28%)",
        "HWP yes",
        "Frame equatorial",
        "Units mK",
        "Sample rate 0.5 Hz",
        "w1_150 150GHz 1,200 -22, -118 0.9231, 0.8182 0.04243, 0.05657",
        "Ready to map.",
    ):
        assert line in text.splitlines()
    assert "w2_A_150" in text


def test_bands_are_listed_and_options_apply():
    text, error = inspect(DATA / "litebird_sim/untidy")
    assert error is None
    assert text.endswith("Choose --band: L100, M140\n")
    text, _ = inspect(DATA / "litebird_sim/untidy", "--band", "L100", "--shared-flag-mask", "0")
    assert {"Pairs 1", "Flagged 0 (0.00%)", "Ready to map."} <= set(text.splitlines())


def test_every_fault_is_listed_beside_what_is_sound(tmp_path):
    write_native(tmp_path / "a.h5", {"p0": PAIR}, HWP)
    write_native(tmp_path / "b.h5", {"p0": PAIR}, HWP, version=9)
    write_native(tmp_path / "c.h5", {"p0": PAIR}, HWP, frame="galactic")
    os.truncate(write_native(tmp_path / "d.h5", {"p0": PAIR}, HWP), 5000)
    done = run_hpcmap("inspect", tmp_path, ranks=2, status=2)
    report, _, faults = done.stdout.partition("Would be refused")
    assert report.count("ecliptic (1), galactic (1)") == 1
    for part in ("b.h5: format version 9", "c.h5: attribute frame", "d.h5: the file is truncated"):
        assert faults.count(part) == 1
    assert done.stderr.count("hpcmap: error") == 1


def test_a_missing_path(tmp_path):
    text, error = inspect(tmp_path / "absent.h5")
    assert text == ""
    assert "absent.h5: no such file" in str(error)


def test_large_input_is_only_sampled(tmp_path, monkeypatch):
    flags = np.random.default_rng(0).random(len(HWP)) < 0.25
    write_native(tmp_path / "tod.h5", {f"p{k}": PAIR for k in range(40)}, HWP, flags)
    counts, read = {}, PlainColumn.read

    def counting(self, start, stop, slot, row=0):
        counts[slot] = counts.get(slot, 0) + stop - start
        return read(self, start, stop, slot, row)

    monkeypatch.setattr(PlainColumn, "read", counting)
    monkeypatch.setattr(degrees, "_GLANCE", 50)
    monkeypatch.setattr(overview, "_FLAG_SAMPLES", 50)
    monkeypatch.setattr(preview, "_MOST_PAIRS", 1)
    text, _ = inspect(tmp_path)
    share = float(re.search(r"Flagged about ([\d.]+)%", text)[1])
    assert share == pytest.approx(25, abs=3)
    assert 0 < counts["d1"] <= max(counts.values()) < 0.1 * 40 * len(HWP)
    assert "and 28 more" in text
    assert "p9 " in inspect(tmp_path, "--all")[0]


def test_a_simulation():
    text, error = inspect("demo")
    assert error is None
    assert {"HWP yes", "Ready to map."} <= set(text.splitlines())
