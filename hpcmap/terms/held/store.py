"""One rank's samples, from their arrival to the operations that an iteration needs."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from hpcmap.accumulate.tiles import aligned_empty
from hpcmap.kernels.jit import kernel
from hpcmap.kernels.lanes import WIDTH
from hpcmap.kernels.memory import BLOCK, get, prefetch, put
from hpcmap.terms.held.arrivals import ANGLE, DIFFERENCE, PSI, RADIANS_PER_UNIT, ROW, Rows
from hpcmap.terms.held.cells import (
    OTHER_COLUMNS,
    SKY_SUMS,
    Basis,
    Factors,
    Geometry,
    Scratch,
    factorise,
    of_rows,
)
from hpcmap.terms.held.packing import (
    CHUNK_STEP,
    FIRST_BLOCK,
    FIRST_PIXEL,
    N_STEPS,
    Bin,
    Plan,
    look_up,
    pack,
)
from hpcmap.terms.held.projection import Flow, project_difference, project_sum
from hpcmap.terms.held.shelf import Shelf, Shelved, own_pages
from hpcmap.terms.segments import Segments

HELD_BYTES = 24  # for a sample, before the words of the plate, the ground and the templates
STREAMS = "difference", "sum"


class _Stored(NamedTuple):
    span: slice  # its rows in the store's tables
    plan: list[Shelved]
    words: dict[int, Shelved]
    factors: list[Shelved]  # the arrays of `Factors`, and whether each pixel is solved


class Store:
    def __init__(
        self,
        bins: Iterable[Bin],
        arrived: Rows,
        shelf: Shelf,
        segments: Segments,
        basis: Basis,
        *,
        max_arc: float,
        is_shared: bool,
        rcond: float,
    ) -> None:
        self.shelf, self.basis, self.rcond = shelf, basis, rcond
        fit_of_row = np.zeros(1, np.int32)
        if len(segments.pairs) > 1 and not is_shared:
            fit_of_row = segments.pair.astype(np.int32)[segments.of_baselines(arrived.baseline)]
        # Each part numbers its own rows from 1, so that their amplitudes fit in the cache.
        sources, renumbered = [np.zeros(1, np.int32)], np.zeros(len(arrived.baseline), np.int32)
        span = slice(0, 1)
        self._stored: list[_Stored] = []
        self.n_samples = self.n_pixels = self.n_unknowns = n_slots = 0
        self._largest = np.ones(4, np.int64)  # of a chunk's blocks and steps; a bin's pixels, slots
        for one in bins:
            words, self.n_samples = one.words, self.n_samples + len(one.words)
            plan, columns = pack(one, fit_of_row, max_arc)
            found = np.zeros(len(words) + 1, np.int32)
            sources.append(found[: _renumber(words, renumbered, found)].copy())
            span = slice(span.stop, span.stop + len(sources[-1]))
            look_up(columns[0], renumbered)
            sizes = np.diff(plan.chunks, axis=0).max(axis=0)[[FIRST_BLOCK, CHUNK_STEP]]
            n_pixels = int(plan.chunks[-1, FIRST_PIXEL])
            self._largest = np.maximum(self._largest, [*sizes, n_pixels, len(columns[0])])
            self.n_pixels, n_slots = self.n_pixels + n_pixels, n_slots + len(columns[0])
            shelved = dict(enumerate(map(shelf.put, columns), ROW))
            self._stored.append(_Stored(span, list(map(shelf.put, plan)), shelved, []))
        source, self.most_rows = np.concatenate(sources), max(map(len, sources))
        self.baseline, self.scales = arrived.baseline[source], arrived.scales.take(source, axis=1)
        self.segment = segments.of_baselines(self.baseline).astype(np.int32)
        self.roots = self._for_rows(np.sqrt(segments.weight))
        self.gains = self._for_rows(np.abs(segments.response[0]))
        self.sum_response = segments.response[1] * np.exp(-1j * np.angle(segments.response[0]))
        blocks, steps, pixels, slots = self._largest.tolist()
        stride = (basis.n_terms + OTHER_COLUMNS) * WIDTH
        self.scratch = Scratch(
            aligned_empty(steps * stride),
            aligned_empty(max(basis.n_factors, 1) * WIDTH),
            aligned_empty(blocks * stride),
            np.zeros((pixels, SKY_SUMS)),
            aligned_empty(2 * WIDTH),
        )
        self.values = aligned_empty(slots)
        self._padding, self.least_steps = n_slots / max(self.n_samples, 1), -1

    def _for_rows(self, of_segments: np.ndarray) -> np.ndarray:
        if np.ptp(of_segments) <= 1e-14 * of_segments[0]:
            return of_segments[:1].copy()
        values = of_segments[self.segment]
        values[[stored.span.start for stored in self._stored]] = 0
        return values

    def parts(self) -> Iterator["Part"]:
        return (Part(self, stored) for stored in self._stored)

    def factorise(self, n_words: int) -> None:
        """Get ready for the difference. `n_words` a sample will be held while it is solved."""
        spare = max(HELD_BYTES - 4 * n_words * self._padding, 2)
        before, self.least_steps = self.least_steps, int(np.ceil(8 * self.basis.n_factors / spare))
        if before < 0:
            self.n_unknowns = sum(part.factorise() for part in self.parts())
        else:
            for part in self.parts():
                if part.n_kept(before) != part.n_kept(self.least_steps):
                    part.factorise()

    def release(self, word: int) -> None:
        for stored in self._stored:
            if word in stored.words:
                self.shelf.drop(stored.words.pop(word))


class Part:
    """The samples of one bin, one in each slot. Slots of row 0 are padding, with no weight."""

    def __init__(self, store: Store, stored: _Stored) -> None:
        self._store, self._stored = store, stored
        self.rows, self.span = self.word(ROW), stored.span
        self._roots, self._gains = (
            t if len(t) == 1 else t[self.span] for t in (store.roots, store.gains)
        )
        self.values = store.values[: len(self.rows)]  # shared by all parts

    def word(self, word: int) -> np.ndarray:
        return self._store.shelf.get(self._stored.words[word])

    def _plan(self) -> Plan:
        return Plan(*map(self._store.shelf.get, self._stored.plan))

    def _geometry(self) -> Geometry:
        return Geometry(self.rows, self.word(PSI), self.word(ANGLE), self._roots, self._gains)

    def clear(self) -> None:
        self.values[:] = 0

    def load_data(self, stream: int) -> None:
        scales = self._store.scales[stream, self.span]
        _decode(self.rows, self.word(DIFFERENCE + stream), scales, self.values)

    def weigh(self) -> None:
        """Turn the values into W values."""
        _weigh(self.rows, self._roots, self.values)

    def n_kept(self, least_steps: int) -> int:
        return int(np.count_nonzero(self._plan().blocks[:, N_STEPS] >= least_steps))

    def factorise(self) -> int:
        store, plan = self._store, self._plan()
        while self._stored.factors:
            store.shelf.drop(self._stored.factors.pop())
        n_kept = self.n_kept(store.least_steps)
        cells = own_pages((n_kept * store.basis.n_factors * WIDTH,), float)
        sky = np.empty((plan.chunks[-1, FIRST_PIXEL], 3))
        sums = store.scratch.sky[: len(sky)]
        sums[:] = 0
        factors = Factors(cells, store.least_steps, sky, np.empty(len(plan.blocks), bool))
        count = factorise(plan, self._geometry(), store.basis, factors, store.scratch)
        qq, qu, uu, trace, _ = sums.T
        is_solved = qq + uu - np.hypot(qq - uu, 2 * qu) > max(store.rcond, 1e-10) * trace
        self._stored.factors[:] = map(store.shelf.put, (cells, sky, factors.is_spent, is_solved))
        return count

    def project(self, stream: int, flow: Flow | None = None) -> None:
        """Turn the values into W Z values, unless another `flow` is given."""
        store, plan = self._store, self._plan()
        flow = flow or Flow(self.values, self.values[:0], self.values[:0])
        if stream:
            project_sum(plan, self.rows, self._roots, store.scratch, flow)
        else:
            cells, sky, is_spent = map(store.shelf.get, self._stored.factors[:3])
            factors = Factors(cells, store.least_steps, sky, is_spent)
            project_difference(plan, self._geometry(), store.basis, factors, store.scratch, flow)

    def response(self) -> np.ndarray:
        """c + i s for each slot, over its size."""
        return np.exp(1j * RADIANS_PER_UNIT * self.word(ANGLE))

    def polarisation_in_sum(self) -> np.ndarray:
        """What the Q and U of the last projection put in the sum of a pair that is not ideal."""
        store, plan = self._store, self._plan()
        is_solved = store.shelf.get(self._stored.factors[3])
        q, u = store.scratch.sky[: len(is_solved), :2].T * is_solved
        pixels = np.repeat(plan.pixels, plan.blocks[:, N_STEPS], axis=0).reshape(-1)
        response = self.response() * store.sum_response[store.segment[self.span][self.rows]]
        return response.real * q[pixels] + response.imag * u[pixels]


@kernel
def _renumber(words: np.ndarray, renumbered: np.ndarray, found: np.ndarray) -> int:
    """List a bin's rows after row 0, and count them. A row's samples are still together."""
    count = 1
    for i in range(len(words)):
        if i == 0 or words[i, ROW] != words[i - 1, ROW]:
            found[count], renumbered[words[i, ROW]] = words[i, ROW], count
            count += 1
    return count


@kernel
def _decode(rows: np.ndarray, words: np.ndarray, scales: np.ndarray, values: np.ndarray) -> None:
    for first in range(0, scales.size, BLOCK):  # in order, which is far quicker than at random
        prefetch(scales, first)
    for i in range(len(rows)):
        row = np.uint32(rows[i])
        values[i] = scales[row, 0] + scales[row, 1] * words[i]


@kernel
def _weigh(rows: np.ndarray, roots: np.ndarray, values: np.ndarray) -> None:
    for step in range(len(rows) // WIDTH):
        root = of_rows(roots, rows, step)
        put(values, step, root * root * get(values, step))
