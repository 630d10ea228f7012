"""hpcmap, with the options in the environment variable OPTIONS, as JSON."""

import json
import os

import numpy as np
import timing

import hpcmap

OPTIONS = json.loads(os.environ.get("OPTIONS", "{}"))
N_PAIRS = OPTIONS.pop("n_pairs", 1)
TURN = 1000  # samples that a pair gets in one go, so that each covers the whole sky


def load(rows: np.ndarray) -> list[hpcmap.Pair]:
    pairs = []
    for index in range(N_PAIRS):
        own = rows.reshape(len(rows), -1, TURN)[:, index::N_PAIRS]
        theta, phi, psi, hwp, d1, d2 = np.array(own).reshape(len(rows), -1)
        pairs.append(hpcmap.Pair(f"p{index}", theta, phi, psi, d1, d2, hwp=hwp))
    return pairs


def solve(pairs: list[hpcmap.Pair], nside: int) -> np.ndarray:
    return hpcmap.make_maps(pairs, nside, **OPTIONS).gather("maps")[1:]


timing.main(load, solve)
