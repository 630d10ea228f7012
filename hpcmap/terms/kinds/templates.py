"""Each pair's six temperature templates, over all its observations.

They are in the fit so that the terms in time do not take up leakage. Their amplitudes are then
measured again, and subtracted, by `hpcmap.run.deproject`.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from hpcmap.base.team import Team
from hpcmap.kernels.jit import kernel
from hpcmap.kernels.lanes import WIDTH, fma, spread
from hpcmap.kernels.memory import BLOCK, add_to_rows, get, put, read_rows
from hpcmap.terms.kinds.kind import Kind, Probe, Slots
from hpcmap.terms.kinds.plate import find_sets
from hpcmap.terms.lookup import distinct
from hpcmap.terms.segments import Located, Segments, share_out

_N = 6
_LEAST_LEFT = 1e-3  # of a template's power, once the sky and the leakage terms have had theirs
_RIDGE = 1e-6


class TemplateTerms(Kind):
    """A set is a pair's amplitudes, padded with zeros. A word is the bits of a float32.

    Templates are held over their `rms`, so that they weigh in the residual as other terms do.
    """

    name, size, n_words, streams, is_subtracted = "templates", BLOCK, _N, (0,), False

    def __init__(
        self,
        segments: Segments,
        team: Team,
        values_at: Callable[[Any], np.ndarray],
        rms: Sequence[float],
    ) -> None:
        super().__init__(segments, team)
        self.bounds = share_out(np.ones(len(segments.pairs)), team.size)
        self._values_at, self._scales = values_at, np.array([1 / (one or 1) for one in rms])
        self._scratch = np.zeros(WIDTH, np.int64), np.zeros(BLOCK * WIDTH)

    def sets_of(self, baselines: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        pairs = self.segments.pair[self.segments.of_baselines(baselines)]
        return distinct(pairs)

    def words(self, samples: Located) -> list[np.ndarray]:
        values = self._values_at(samples)[:_N, : samples.records.shape[1]]
        return list((values * self._scales[:, None]).astype(np.float32).view(np.int32))

    def add(self, table: np.ndarray, slots: Slots, values: np.ndarray) -> None:
        _add(table, slots.rows, slots.sets, _as_floats(slots), values, self._scratch)

    def add_transposed(self, table: np.ndarray, slots: Slots, values: np.ndarray) -> None:
        _add_transposed(table, slots.rows, slots.sets, _as_floats(slots), values, self._scratch)

    def prepare(self, probe: Probe) -> None:
        units = [self.zeros() + unit for unit in np.eye(BLOCK)[:_N]]
        gram = np.stack([probe(unit)[:, :_N] for unit in units], 1)
        left = np.stack([probe(u, projected=True)[:, k] for k, u in enumerate(units)], 1)
        powers = np.einsum("pkk->pk", gram)
        self.weights = np.pad(powers, ((0, 0), (0, BLOCK - _N)))
        safe = np.where(powers > 0, powers, 1)
        correlation = gram / np.sqrt(safe[:, None] * safe[..., None]) + _RIDGE * np.eye(_N)
        scales = (powers > 0) / np.sqrt(np.clip(left, _LEAST_LEFT * safe, safe))
        self._inverse = np.linalg.inv(correlation) * scales[:, None] * scales[..., None]

    def precondition(self, residual: np.ndarray) -> np.ndarray:
        result = self.zeros()
        result[:, :_N] = np.einsum("pij,pj->pi", self._inverse, residual[:, :_N])
        return result


def _as_floats(slots: Slots) -> tuple[np.ndarray, ...]:
    return tuple(word.view(np.float32) for word in slots.words)


@kernel
def _add(
    table: np.ndarray,
    rows: np.ndarray,
    sets: np.ndarray,
    templates: tuple[np.ndarray, ...],
    values: np.ndarray,
    scratch: tuple[np.ndarray, np.ndarray],
) -> None:
    starts, amplitudes = scratch
    for step in range(len(rows) // WIDTH):
        find_sets(rows, sets, step, BLOCK, starts)
        read_rows(table, starts, 0, 0, amplitudes)
        total = get(values, step)
        for k in range(_N):
            total = fma(get(amplitudes, k), get(templates[k], step), total)
        put(values, step, total)


@kernel
def _add_transposed(
    table: np.ndarray,
    rows: np.ndarray,
    sets: np.ndarray,
    templates: tuple[np.ndarray, ...],
    values: np.ndarray,
    scratch: tuple[np.ndarray, np.ndarray],
) -> None:
    starts, products = scratch
    for k in range(_N, BLOCK):
        put(products, k, spread(0.0))
    for step in range(len(rows) // WIDTH):
        find_sets(rows, sets, step, BLOCK, starts)
        for k in range(_N):
            put(products, k, get(templates[k], step) * get(values, step))
        add_to_rows(table, starts, 0, 0, products)
