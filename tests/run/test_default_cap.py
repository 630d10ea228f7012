"""The default memory cap of a process that already holds most of its grant."""

from support.launch import run_python

PIPELINE = """
import numpy as np, hpcmap
from hpcmap.base.resources import peak_memory, resident_memory

theta, *others = np.random.default_rng(0).uniform(0, 3, (6, 1_000_000))
pair = hpcmap.Pair("p", theta, *others[:4], hwp=others[4])
hpcmap.make_maps(pair, 1)  # may compile
held = np.ones((826 << 20) - resident_memory(), np.uint8)
print(hpcmap.make_maps(pair, 32).summary["memory_cap_bytes"] >> 20, peak_memory() >> 20)
"""


def test_the_cap_allows_for_what_the_caller_holds():
    done = run_python("-c", PIPELINE, env={"SLURM_MEM_PER_NODE": "1000"})
    cap_mb, peak_mb = map(int, done.stdout.split())
    assert 140 < cap_mb <= 0.9 * (1000 - 826) + 2
    assert peak_mb < 1000
