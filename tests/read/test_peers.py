"""Larger sets from TOAST and litebird_sim, which are not part of the repository."""

import json

import healpy
import numpy as np
import pytest
from read.reading import catalog_of, compare_with_sky
from support.launch import PEERS, run_python

import hpcmap

pytestmark = pytest.mark.skipif(not PEERS.is_dir(), reason="the sample files are absent")

# The precision of each set's samples, over the rms of Q.
SETS = {
    "litebird_sim/default": 1e-5,  # float32
    "litebird_sim/no_hwp": 1e-12,
    "litebird_sim/stored_pointing": 1e-12,
    "toast/ground": 1e-12,
    "toast/satellite": 1e-12,
    "toast/satellite_flac": 1e-7,  # quantised
    "toast/satellite_no_hwp": 1e-12,
}
MAP_ALL = """
import json, sys, hpcmap, numpy
from mpi4py import MPI

for name, (folder, nside) in json.loads(sys.argv[2]).items():
    maps = hpcmap.make_maps(folder, nside, comm=MPI.COMM_WORLD).gather("maps")
    if maps.size:
        numpy.save(f"{sys.argv[1]}/{name.replace('/', '-')}", maps)
"""


def input_sky(name):
    return healpy.read_map(next((PEERS / name).glob("input_*.fits")), field=None, dtype=float)


def check_maps(maps, name):
    sky = healpy.reorder(input_sky(name), r2n=True)
    solved = maps[1] != healpy.UNSEEN
    assert solved.sum() > 0.8 * np.count_nonzero(maps[0] != healpy.UNSEEN) > 50
    # The poorest pixel that is solved may amplify the samples' errors by 1 / sqrt(rcond),
    # about 30. The solver itself is good to 1e-9.
    assert np.abs(maps - sky)[1:, solved].max() < (30 * SETS[name] + 1e-9) * sky[1].std()


@pytest.mark.parametrize("name", SETS)
def test_each_set_gives_its_sky(name):
    sky = input_sky(name)
    assert compare_with_sky(catalog_of(PEERS / name), sky)[0] < SETS[name]
    check_maps(hpcmap.make_maps(PEERS / name, healpy.get_nside(sky)).gather("maps"), name)


def test_each_set_gives_its_sky_on_three_ranks(tmp_path):
    jobs = {name: (str(PEERS / name), int(healpy.get_nside(input_sky(name)))) for name in SETS}
    run_python("-c", MAP_ALL, tmp_path, json.dumps(jobs), ranks=3)
    for name in SETS:
        check_maps(np.load(tmp_path / f"{name.replace('/', '-')}.npy"), name)
