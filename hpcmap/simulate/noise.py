"""White noise that depends on the seed, the pair's name and the sample number alone."""

import hashlib

import numpy as np

NOISE_STREAM = 1  # of random numbers
BLOCK = 1 << 14  # samples that one generator draws; changing it changes every realisation


def add_noise(data: np.ndarray, start: int, sigma: np.ndarray, seed: int, pair_name: str) -> None:
    """Add noise to the two rows of `data`, which begins at sample `start`."""
    pair_key = int.from_bytes(hashlib.sha256(pair_name.encode()).digest()[:16])
    stop = start + data.shape[1]
    for first in range(start - start % BLOCK, stop, BLOCK):
        key = np.random.SeedSequence(seed, spawn_key=(NOISE_STREAM, pair_key, first // BLOCK))
        # The Box-Muller transform vectorises, and takes half the time of standard_normal.
        uniform = np.random.Generator(np.random.SFC64(key)).random((2, BLOCK))
        radius = np.sqrt(-2 * np.log(1 - uniform[0]))
        angle = (2 * np.pi * uniform[1]).astype(np.float32)
        low, high = max(start, first), min(stop, first + BLOCK)
        for row, level, side in zip(data, sigma, (np.cos, np.sin), strict=True):
            noise = level * radius * side(angle)
            row[low - start : high - start] += noise[low - first : high - first]
