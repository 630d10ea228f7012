"""Arithmetic on long vectors, with no temporary arrays and none of BLAS's spinning threads."""

import numpy as np

from hpcmap.kernels.jit import kernel
from hpcmap.kernels.lanes import WIDTH, fma, spread
from hpcmap.kernels.memory import get, put


def dot(first: np.ndarray, second: np.ndarray) -> float:
    lanes, whole = np.empty(WIDTH), len(first) // WIDTH * WIDTH
    _dot(first, second, lanes)
    return float(lanes.sum() + np.sum(first[whole:] * second[whole:]))


@kernel
def _dot(first: np.ndarray, second: np.ndarray, lanes: np.ndarray) -> None:
    sums = spread(0.0)
    for step in range(len(first) // WIDTH):
        sums = fma(get(first, step), get(second, step), sums)
    put(lanes, 0, sums)


@kernel
def combine(keep: float, target: np.ndarray, factor: float, other: np.ndarray) -> None:
    """target = keep target + factor other"""
    for i in range(len(target)):
        target[i] = keep * target[i] + factor * other[i]


@kernel
def add_product(target: np.ndarray, first: np.ndarray, second: np.ndarray) -> None:
    for i in range(len(target)):
        target[i] += first[i] * second[i]
