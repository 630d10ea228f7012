"""The signal that turns with the half-wave plate: harmonics of its angle, in each segment."""

from typing import Any

import numpy as np

from hpcmap.base.team import Team
from hpcmap.kernels.jit import inline, kernel
from hpcmap.kernels.lanes import WIDTH, fma
from hpcmap.kernels.memory import BLOCK, add_to_rows, get, put, read_rows
from hpcmap.terms.held.arrivals import to_units
from hpcmap.terms.held.cells import sincos_of_word
from hpcmap.terms.kinds.kind import Kind, Probe, Slots
from hpcmap.terms.segments import Located, Segments

_STILL = 1e-10  # a combination that varies less than this is the offset over again


class Plate(Kind):
    """A set holds the factors of cos and sin of each multiple of the angle, padded with zeros.

    The constant is left to the baselines, of which each segment has at least one.
    """

    name, n_words = "hwp", 1

    def __init__(self, segments: Segments, team: Team, n_harmonics: int) -> None:
        super().__init__(segments, team)
        self.n_harmonics, self.size = n_harmonics, -(-2 * n_harmonics // BLOCK) * BLOCK
        self._scratch = np.zeros(WIDTH, np.int64), np.zeros(self.size * WIDTH)

    def words(self, samples: Located) -> list[np.ndarray]:
        return [to_units(samples.angles[2, : samples.records.shape[1]])]

    def add(self, table: np.ndarray, slots: Slots, values: np.ndarray) -> None:
        _add(table, self.n_harmonics, slots.rows, slots.sets, slots.words[0], values, self._scratch)

    def add_transposed(self, table: np.ndarray, slots: Slots, values: np.ndarray) -> None:
        _add_transposed(
            table, self.n_harmonics, slots.rows, slots.sets, slots.words[0], values, self._scratch
        )

    def prepare(self, probe: Probe) -> None:
        n = 2 * self.n_harmonics
        gram = np.stack([probe(self.zeros() + unit)[:, :n] for unit in np.eye(self.size)[:n]], 1)
        self.weights = self.zeros()
        self.weights[:, :n] = np.einsum("sii->si", gram)
        means, weight = probe(None)[:, :n], gram[:, 0, 0] + gram[:, 1, 1]
        weight = np.where(weight > 0, weight, 1)[:, None, None]
        # What a stepped or still plate cannot tell from a constant is left to that.
        values, vectors = np.linalg.eigh(
            (gram - means[:, None] * means[..., None] / weight) / weight
        )
        self._is_free = values > _STILL
        vectors = vectors * self._is_free[:, None]
        within = vectors.swapaxes(1, 2) @ gram @ vectors
        self._inverse = vectors @ np.linalg.pinv(within, hermitian=True) @ vectors.swapaxes(1, 2)

    def precondition(self, residual: np.ndarray) -> np.ndarray:
        result, n = self.zeros(), 2 * self.n_harmonics
        result[:, :n] = np.einsum("sij,sj->si", self._inverse, residual[:, :n])
        return result

    def n_fitted(self) -> np.ndarray:
        counts = super().n_fitted()
        counts[self.owned] = self._is_free.sum(axis=1)
        return counts

    def describe(self, pair: int, amplitudes: np.ndarray) -> list[dict[str, Any]]:
        harmonics = np.arange(1, self.n_harmonics + 1)
        shaped = amplitudes[..., : 2 * self.n_harmonics].reshape(len(amplitudes), 3, -1, 2)
        return [{"harmonic": harmonics, "difference": d, "sum": s} for d, s, _ in shaped]


@inline
def find_sets(rows: np.ndarray, sets: np.ndarray, step: int, size: int, starts: np.ndarray) -> None:
    for lane in range(WIDTH):
        starts[lane] = sets[np.uint32(rows[np.uint64(step * WIDTH + lane)])] * size


@kernel
def _add(
    table: np.ndarray,
    n_harmonics: int,
    rows: np.ndarray,
    sets: np.ndarray,
    angles: np.ndarray,
    values: np.ndarray,
    scratch: tuple[np.ndarray, np.ndarray],
) -> None:
    starts, factors = scratch
    for step in range(len(rows) // WIDTH):
        find_sets(rows, sets, step, table.shape[1], starts)
        for column in range(0, table.shape[1], BLOCK):
            read_rows(table, starts, 0, column, factors)
        sin_1, cos_1 = sincos_of_word(get(angles, step))
        sine, cosine, total = sin_1, cos_1, get(values, step)
        for k in range(n_harmonics):
            total = fma(get(factors, 2 * k), cosine, fma(get(factors, 2 * k + 1), sine, total))
            sine, cosine = fma(sine, cos_1, cosine * sin_1), fma(cosine, cos_1, -sine * sin_1)
        put(values, step, total)


@kernel
def _add_transposed(
    table: np.ndarray,
    n_harmonics: int,
    rows: np.ndarray,
    sets: np.ndarray,
    angles: np.ndarray,
    values: np.ndarray,
    scratch: tuple[np.ndarray, np.ndarray],
) -> None:
    starts, products = scratch
    for slot in range(len(products)):
        products[slot] = 0.0
    for step in range(len(rows) // WIDTH):
        find_sets(rows, sets, step, table.shape[1], starts)
        sin_1, cos_1 = sincos_of_word(get(angles, step))
        sine, cosine = sin_1 * get(values, step), cos_1 * get(values, step)
        for k in range(n_harmonics):
            put(products, 2 * k, cosine)
            put(products, 2 * k + 1, sine)
            sine, cosine = fma(sine, cos_1, cosine * sin_1), fma(cosine, cos_1, -sine * sin_1)
        for column in range(0, table.shape[1], BLOCK):
            add_to_rows(table, starts, 0, column, products)
