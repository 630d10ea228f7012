"""White noise that depends on the seed, the pair's name and the sample number alone."""

import hashlib

import numpy as np

NOISE_STREAM = 1  # of random numbers
BLOCK = 1 << 14  # samples that one generator draws; changing it changes every realisation


def add_noise(data: np.ndarray, start: int, sigma: np.ndarray, seed: int, pair_name: str) -> None:
    """Add noise to the two rows of `data`, which begins at sample `start`."""
    pair_key = int.from_bytes(hashlib.sha256(pair_name.encode()).digest()[:16])
    stop = start + data.shape[1]
    noise = np.empty((2, BLOCK))
    for first in range(start - start % BLOCK, stop, BLOCK):
        key = np.random.SeedSequence(seed, spawn_key=(NOISE_STREAM, pair_key, first // BLOCK))
        np.random.Generator(np.random.SFC64(key)).standard_normal(out=noise)
        noise *= sigma[:, None]
        low, high = max(start, first), min(stop, first + BLOCK)
        data[:, low - start : high - start] += noise[:, low - first : high - first]
