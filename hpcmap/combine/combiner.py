"""Getting each round of records into their owners' sums, by either strategy."""

import math
import time
from collections import Counter

import numpy as np

from hpcmap.accumulate.accumulator import Accumulator
from hpcmap.accumulate.pointing import RECORD, Locator
from hpcmap.accumulate.table import table_bytes
from hpcmap.base.stopwatch import Stopwatch
from hpcmap.base.team import Team
from hpcmap.combine.allreduce import reduce_sums
from hpcmap.combine.mail import Mail
from hpcmap.combine.scatter import Scatter

_PROBE_VALUES = 1 << 15
# Around the Allreduce itself a row is written to fresh memory, picked out and merged.
_COPIES_PER_REDUCTION = 3


def largest_worth_reducing(samples_per_rank: float) -> float:
    """Bytes of sums. Larger ones could save little time, and every rank would hold them all."""
    return samples_per_rank * 8 * RECORD / 16


class Combiner:
    """All methods but `take` are collective.

    Both strategies feed the same sums, so `auto` is free to change its mind. It starts each
    fit by scattering, and times that. It goes over to allreduce once scattering has cost more
    than reducing the tiles seen so far would, and goes back if the tiles then multiply.
    """

    def __init__(
        self,
        team: Team,
        strategy: str,
        owned: Accumulator,
        local: Accumulator | None,
        local_bytes: int,
        mail: Mail | None,
        round_length: int,
        stopwatch: Stopwatch,
    ) -> None:
        self._team, self._strategy, self._stopwatch = team, strategy, stopwatch
        self._owned, self._local, self._local_bytes = owned, local, local_bytes
        self._scatter = Scatter(team, owned.tiling, round_length) if team.size > 1 else None
        self._mail, self._unsent = mail, 0
        self._reduce_s_per_byte = 0.0
        self.rounds: Counter[str] = Counter()
        self._start_fit()

    def _start_fit(self) -> None:
        self._reducing = self._strategy == "allreduce" and self._local is not None
        self._undecided = self._strategy == "auto" and self._local is not None
        self._scattered = self._kept = 0
        self._scatter_s = 0.0

    def take(self, locator: Locator) -> None:
        """Do what can be done with a round before the ranks meet. `settle` does the rest.

        Every meeting waits for the slowest rank, so all this work comes before a single one.
        """
        records, self._unsent = locator.records, 0
        with self._stopwatch("accumulate"):
            self._collect_mail()
            if self._scatter is None:
                self._owned.add_fields(records, locator.count)
                if self._owned.is_due():
                    self._owned.sum_waiting()
            elif self._reducing:
                assert self._local is not None
                self._local.add_fields(records, locator.count)
            elif self._mail is None:
                self._unsent = locator.count
            else:
                self._unsent = self._mail.post(records, locator.count, self._owned)

    def settle(self, locator: Locator, n_samples: int, n_left: int) -> None:
        """Finish a round, of `n_samples` over all ranks, with `n_left` of the fit still to come."""
        team = self._team
        self.rounds["allreduce" if self._reducing else "scatter"] += 1
        if self._scatter is None:
            return
        if self._reducing:
            assert self._local is not None
            self._sum_in_step(self._local, n_samples, n_left)
            self._kept += n_samples
            if team.any(self._local.bytes_once_summed() > self._local_bytes):
                self.flush()
                self._reducing = self._strategy == "allreduce"
                self._undecided = False
        else:
            if self._mail is None or team.any(self._unsent > 0):
                self._send(self._scatter, locator)
            if not self._scattered:
                self._scatter_s = 0.0  # the first round also loads the kernels
            self._sum_in_step(self._owned, n_samples, n_left)
            self._scattered += n_samples
        if self._undecided and n_left and self._scattered:
            self._decide(n_left)

    def _collect_mail(self) -> None:
        if self._mail is not None and self._mail.is_waiting:
            # These records are filed twice, which is what scattering by mail costs.
            with self._stopwatch("combine"):
                started = time.perf_counter()
                self._mail.collect(self._owned)
                self._scatter_s += time.perf_counter() - started

    def _sum_in_step(self, sums: Accumulator, n_samples: int, n_left: int) -> None:
        """All ranks sum in the same round. Left to themselves, each would wait for every other."""
        team = self._team
        n_coming = 2 * min(n_samples, n_left) // team.size
        if n_left and team.any(sums.is_due(n_coming)):
            with team.together(), self._stopwatch("accumulate"):
                sums.sum_waiting()

    def _send(self, scatter: Scatter, locator: Locator) -> None:
        started = time.perf_counter()
        for records in scatter.send(locator.records, self._unsent):
            # The wait for the busiest owner is a cost of scattering; one's own sums are not.
            with self._team.together(), self._stopwatch("accumulate"):
                self._scatter_s += time.perf_counter() - started
                self._owned.add_records(records)
                started = time.perf_counter()
        self._scatter_s += time.perf_counter() - started

    def _decide(self, n_left: int) -> None:
        assert self._local is not None
        team, tiling = self._team, self._owned.tiling
        measured = np.array([self._scatter_s, self._owned.n_tiles, self._local.n_tiles], float)
        scatter_s, owned_tiles, local_tiles = team.sum(measured)
        spent_s = scatter_s / team.size
        if not spent_s:
            return
        n_tiles = max(owned_tiles, local_tiles / team.size)
        size = table_bytes(tiling, self._owned.layout.stride, n_tiles * tiling.tile_pixels, n_tiles)
        per_rank = (self._scattered + self._kept + n_left) / team.size
        is_small = size <= min(largest_worth_reducing(per_rank), self._local_bytes / 2)
        reduce_s = size * self._measure_reduction() if is_small else math.inf
        avoidable_s = spent_s / self._scattered * (self._kept + n_left)
        if reduce_s > avoidable_s:
            self.flush()
            self._reducing = self._undecided = False
        elif reduce_s < min(spent_s, avoidable_s / 2):
            self._reducing = True

    def _measure_reduction(self) -> float:
        """Seconds per byte, the same on all ranks."""
        if not self._reduce_s_per_byte:
            probe, times = np.zeros(_PROBE_VALUES), []
            for _ in range(3):
                started = time.perf_counter()
                self._team.sum(probe)
                times.append(time.perf_counter() - started)
            slowest = self._team.max(np.array([min(times)]))[0]
            self._reduce_s_per_byte = _COPIES_PER_REDUCTION * slowest / probe.nbytes
        return self._reduce_s_per_byte

    def flush(self) -> None:
        """Bring everything taken so far to its owner."""
        team, owned = self._team, self._owned
        if self._mail is not None:
            with team.together():
                self._collect_mail()
        if not self._kept:
            return
        assert self._local is not None
        with self._stopwatch("combine"):
            with team.together(), self._stopwatch("accumulate"):
                self._local.sum_waiting()
            for pixels, rows in reduce_sums(team, owned.tiling, owned.layout, self._local.table):
                with team.together():
                    owned.add_sums(pixels, rows)
        self._local.clear()
        self._kept = 0

    def finish_fit(self) -> None:
        self.flush()
        self._start_fit()
