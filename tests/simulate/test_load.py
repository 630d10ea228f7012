"""Presets, changes to them, and TOML files that are wrong."""

import re
import tomllib
from dataclasses import replace
from pathlib import Path

import pytest
from support.simulations import SMALL, small

from hpcmap.errors import InputError
from hpcmap.simulate import PRESETS, load_simulation
from hpcmap.simulate.keys import RULES
from hpcmap.simulate.load import as_toml
from hpcmap.simulate.settings import RotatingPlate

MANUAL = Path(__file__).parents[2] / "docs" / "simulation.md"


@pytest.mark.parametrize("name", ["demo", "epic", "litebird", "lspe", "planck"])
def test_a_preset_comes_back_from_its_own_toml(name):
    assert name in PRESETS
    preset = load_simulation(name)
    assert replace(load_simulation(tomllib.loads(as_toml(preset))), label=name) == preset


def test_any_pair_name_comes_back():
    simulation = small(pairs={'é "x".\\\n\x7f/🛰': {}})
    assert load_simulation(tomllib.loads(as_toml(simulation))) == simulation


def test_a_file_changes_a_few_keys_of_a_preset(tmp_path):
    (tmp_path / "é sky.txt").write_text("2 9 4 1 0\n")
    path = tmp_path / "mine.toml"
    text = """preset = "EPIC"
        nside = 64.0
        scan.spin_period_s = 120
        hwp = {kind = "Rotating", rotation_hz = 2}
        sky.spectra_file = "é sky.txt"
        pairs.p0.gain = 1.5"""
    path.write_bytes(text.replace("\n", "\r\n").encode("utf-8-sig"))
    mine, epic = load_simulation(path), load_simulation("epic")
    assert (mine.nside, mine.fwhm_arcmin, mine.hwp) == (64, 7, RotatingPlate(rotation_hz=2))
    assert mine.scan == replace(epic.scan, spin_period_s=120)
    assert mine.sky.spectra_file == tmp_path / "é sky.txt"
    assert mine.pairs[0].detectors == tuple(replace(d, gain=1.5) for d in epic.pairs[0].detectors)


def test_new_pairs_replace_those_of_the_preset_that_are_not_named():
    def pairs(changes):
        return {p.name: p for p in load_simulation({"preset": "demo", "pairs": changes}).pairs}

    demo = pairs({})
    assert pairs({"gain": {"gain": 2}}).keys() == demo.keys()
    assert list(pairs({"mine": {}, "beams": {}})) == ["mine", "beams"]
    assert pairs({"mine": {}, "beams": {}})["beams"] == demo["beams"]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"nsides": 4}, "unknown key nsides; did you mean nside?"),
        ({"nside": 48}, "nside must be a power of two"),
        ({"seed": -1}, "seed must be a whole number"),
        ({"seed": True}, "seed must be"),
        ({"fwhm_arcmin": "7"}, "fwhm_arcmin must be a number"),
        ({"duration_days": float("nan")}, "duration_days must be"),
        ({"duration_days": 1e-9}, "give 0 samples"),
        ({"version": 2, "new": 1}, "this hpcmap reads version 1"),
        ({"preset": "wmap"}, "preset must be one of 'demo'"),
        ({"scan": {"kind": "satellite"}}, "scan.precession_angle_deg is missing"),
        ({"scan": SMALL["scan"] | {"spin_period_s": 5e-324}}, "scan.spin_period_s must be"),
        ({"scan": {}}, "scan.kind is missing"),
        ({"scan": SMALL["scan"] | {"latitude_deg": 1}}, "unknown key scan.latitude_deg"),
        ({"hwp": "none"}, "hwp must be a table"),
        ({"hwp": {"kind": "none", "step_deg": 1}}, "unknown key hwp.step_deg"),
        ({"sky": {"dipole": "yes"}}, "sky.dipole must be true or false"),
        ({"sky": {"map_file": "a", "spectra_file": "b"}}, "not both"),
        ({"sky": {"map_file": "absent.fits"}}, "there is no file"),
        ({"sky": {"units": "K"}}, "sky.units has no meaning without"),
        ({"pairs": [{"gain": 1}]}, "headed [pairs.NAME]"),
        ({"pairs": {"gain": 1}}, "pairs.gain must be a table"),
        ({"pairs": {"p": {"gain": [1, 1, 1]}}}, "pairs.p.gain must be one value"),
        ({"pairs": {"p": {"gian": 1}}}, "pairs.p.gian; did you mean gain?"),
        ({"pairs": {"p": {"beam_file": "a", "axis_ratio": 1.1}}}, "gives the whole beam"),
        ({"pairs": {"p": {"noise_uk_sqrt_s": 1}, "q": {}}}, "pair 'q' has a detector without"),
    ],
)
def test_mistakes_are_named(changes, message):
    with pytest.raises(InputError, match=re.escape(message)):
        small(**changes)


def test_an_unknown_source_lists_the_presets():
    with pytest.raises(InputError, match=r"epik is neither a file nor a preset \(demo, epic"):
        load_simulation("epik")


def test_the_manual_has_every_key_and_its_examples_load():
    manual = MANUAL.read_text()
    assert [key for key in RULES if f"`{key}`" not in manual] == []
    examples = re.findall(r"```toml\n(.*?)```", manual, re.DOTALL)
    assert len(examples) >= 2
    for example in examples:
        assert load_simulation(tomllib.loads(example)).n_samples > 0


def test_the_manuals_python_runs(capsys):
    (example,) = re.findall(r"```python\n(.*?)```", MANUAL.read_text(), re.DOTALL)
    exec(example, {})
    binned, cleaned = map(float, re.findall(r"\d+\.\d+", capsys.readouterr().out))
    assert binned > cleaned > 0
