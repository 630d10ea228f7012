"""`hpcmap simulate`: what it writes, and what it leaves alone."""

import json
from dataclasses import replace

import h5py
import healpy
import numpy as np
import pytest
from support.launch import run_hpcmap
from support.simulations import samples_of, small

import hpcmap
from hpcmap.errors import InputError
from hpcmap.simulate import injected_faults, input_sky, load_simulation, observe, write_simulation

TOML = """preset = "demo"
nside = 16
sample_rate_hz = 0.01
pairs."é 1" = {gain = [1.1, 1], efficiency = [0.9, 0.8], pol_angle_deg = [3, 91]}
pairs.beams.noise_uk_sqrt_s = [1, 2]
"""


def contents(folder):
    return {p.relative_to(folder): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


def test_files_from_two_ranks_are_the_simulation(tmp_path):
    source, out = tmp_path / "survey.toml", tmp_path / "a [folder]"
    source.write_text(TOML, encoding="utf-8")
    run_hpcmap("simulate", source, "--seed", 7, "--out", out, ranks=2, timeout=120)
    simulation = replace(load_simulation(source), seed=7)
    paths = sorted((out / "tod").iterdir())
    assert len(paths) == 3
    for index, pair in enumerate(simulation.pairs):
        expected, done = samples_of(simulation, index), 0
        for path in paths:
            with h5py.File(path) as file:
                assert file.attrs["start_time_s"] == pytest.approx(done / 0.01)
                part = slice(done, done := done + len(file["hwp"]))
                for name, dataset in {"hwp": file["hwp"], **file["pairs"][pair.name]}.items():
                    assert np.array_equal(dataset, getattr(expected, name)[part])
        assert done == simulation.n_samples

    sky, header = healpy.read_map(out / "sky.fits", None, nest=None, h=True)
    np.testing.assert_allclose(sky, input_sky(simulation), rtol=1e-6)
    wanted = {"ORDERING": "NESTED", "COORDSYS": "E", "POLCCONV": "COSMO", "TUNIT2": "uK_CMB"}
    assert wanted.items() <= dict(header).items()
    assert json.loads((out / "faults.json").read_text()) == {"pairs": injected_faults(simulation)}

    stored, made = (hpcmap.make_maps(x, nside=16) for x in ([out / "tod"], observe(simulation)))
    for name in ("maps", "cov", "hits"):
        np.testing.assert_allclose(stored.gather(name), made.gather(name), rtol=1e-9, atol=1e-9)


def test_overwriting_replaces_only_the_simulation(tmp_path):
    write_simulation(small(sample_rate_hz=0.005), tmp_path)
    (tmp_path / "tod" / "mine.h5").write_text("kept")
    before = contents(tmp_path)
    with pytest.raises(InputError, match="--overwrite"):
        write_simulation(small(), tmp_path)
    with pytest.raises(InputError, match="is this simulation's input"):
        write_simulation(small(sky={"map_file": tmp_path / "sky.fits"}), tmp_path, overwrite=True)
    assert contents(tmp_path) == before
    write_simulation(small(), tmp_path, overwrite=True)
    assert sorted(p.name for p in (tmp_path / "tod").iterdir()) == ["mine.h5", "simulated_00000.h5"]


def test_a_failed_run_leaves_the_earlier_one_whole(tmp_path, monkeypatch):
    write_simulation(small(), tmp_path)
    before = contents(tmp_path)

    def full_disk(*_, **__):
        raise OSError("No space left on device")

    monkeypatch.setattr(healpy, "write_map", full_disk)
    with pytest.raises(OSError, match="No space"):
        write_simulation(small(seed=1), tmp_path, overwrite=True)
    assert contents(tmp_path) == before


@pytest.mark.parametrize(
    ("changes", "message"),
    [({"sample_rate_hz": 1e7}, "GB on disk"), ({"pairs": {"../up": {}}}, "rename that pair")],
)
def test_refused_before_anything_is_written(tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        write_simulation(small(**changes), tmp_path / "out")
    assert not list(tmp_path.iterdir())


def test_a_mistake_gets_one_message_from_all_ranks(tmp_path):
    (tmp_path / "bad.toml").write_text('preset = "demo"\nsed = 1')
    result = run_hpcmap(
        "simulate", tmp_path / "bad.toml", "--out", tmp_path, ranks=2, status=2, timeout=60
    )
    assert result.stderr.count("unknown key sed; did you mean seed?") == 1
    assert "Traceback" not in result.stderr


def test_the_demo_is_plainly_better_cleaned_than_binned():
    demo = load_simulation("demo")
    result = hpcmap.make_maps(observe(demo), nside=demo.nside, write="binned")
    assert result.summary["pixels"]["solved"] == 12 * demo.nside**2
    sky = input_sky(demo)[1:]
    cleaned, binned = (result.gather("maps")[1:] - sky).std(), (result.gather("binned") - sky).std()
    assert cleaned < 0.3 * sky.std() and binned > 4 * cleaned
