"""The path of the data for one set of maps: read, accumulate, combine, solve, write."""

import time
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from hpcmap.accumulate.accumulator import Accumulator
from hpcmap.accumulate.fold import new_workspace
from hpcmap.accumulate.tiles import tile_sky
from hpcmap.base import signals
from hpcmap.base.team import on_every_rank
from hpcmap.combine.combiner import Combiner
from hpcmap.combine.scatter import deliver
from hpcmap.errors import Stopped
from hpcmap.read.observation import PairModel
from hpcmap.run.context import Run
from hpcmap.run.map_spec import SHARED
from hpcmap.run.memory.model import round_length
from hpcmap.run.restart.checkpoint import Checkpoints
from hpcmap.run.stream import Stream
from hpcmap.run.summary import explain_no_solution
from hpcmap.run.timeline import Piece, Selection, count_samples, own_share
from hpcmap.solve.products import SparseMap
from hpcmap.solve.solver import Solver
from hpcmap.solve.stokes import BINNABLE, BINNED_NOISE, NOISE, SOLVED
from hpcmap.write.sink import MemorySink, within


def map_selection(run: Run, selection: Selection) -> None:
    """Make and hand over one selection's maps, going on from `run.state`. Collective."""
    with run.team.together():
        mapper = _Mapper(run, selection)
    try:
        mapper.fit_all_pairs()
        maps, outcome = mapper.solve_sky()
    finally:
        vars(mapper).clear()  # its parts refer back to it, and must not wait for the collector
    with run.stopwatch("write"):
        for name, part in maps.items():
            run.state.files.append(within(selection.name, f"{name}.fits"))
            run.sink.put(run.state.files[-1], part, run.team)
    run.state.finish_selection(outcome)


class _Mapper:
    """Each group of ranks takes one pair a turn, so memory does not grow with the pairs."""

    def __init__(self, run: Run, selection: Selection) -> None:
        self._run, self._selection = run, selection
        spec, group, budget = run.spec, run.group, run.budget
        self._is_shared = spec.shares_one_fit
        tiling, length = tile_sky(spec.options.nside, group.size), round_length(group.size)
        self._stream = Stream(spec, length, run.stopwatch)
        self._sums = [Accumulator(tiling, spec.layout, budget.owned, self._check_memory)]
        if budget.local is not None:
            whole_sky = tiling._replace(ranks=1)
            self._sums.append(Accumulator(whole_sky, spec.layout, budget.local, self._check_memory))
        owned, local = self._sums[0], self._sums[1] if budget.local else None
        self._combiner = Combiner(
            group,
            spec.options.reduce,
            owned,
            local,
            budget.local_bytes,
            run.mail,
            length,
            run.stopwatch,
        )
        self._solvers = [self._new_solver(group.size)]
        self._models: dict[tuple[Any, ...], tuple[int, PairModel]] = {}
        self._left: dict[str, int] = {}  # samples still to read, of each pair
        self._saved_turn = -1

    def _new_solver(self, ranks: int) -> Solver:
        run, spec = self._run, self._run.spec
        return Solver(
            tile_sky(spec.options.nside, ranks),
            spec.layout,
            spec.products,
            rcond=spec.options.rcond,
            dtype="float64" if isinstance(run.sink, MemorySink) else spec.options.dtype,
            single_fit=len(spec.fits(self._selection)) == run.n_groups == 1,
            max_pixels=run.budget.max_pixels,
            check_memory=self._check_memory,
        )

    def _check_memory(self) -> None:
        held = sum(part.nbytes for part in (*self._sums, *self._solvers, self._run.sink))
        if self._run.n_groups == 1 and self._sums:
            # The maps will need room too, and that is better found now than after all the data.
            solver = self._solvers[0]
            table = self._sums[0].table if solver.totals is None else solver.totals
            held = max(held, table.nbytes + table.n_rows * solver.map_row_bytes)
        if held > self._run.budget.usable:
            raise MemoryError("more pixels were hit than there is room for")

    def fit_all_pairs(self) -> None:
        run, state, pairs = self._run, self._run.state, self._selection.pairs
        if run.n_groups > 1 and state.remaining is not None:
            # Groups have no use for a pair that was left half done.
            state.remaining = None
            state.counts.pop(pairs[state.pair])
        self._left = {name: count_samples(self._pieces(name)) for name in pairs[state.pair :]}
        with run.progress.bar(sum(self._left.values()), self._selection.name or "mapping") as bar:
            while turn := pairs[state.pair : state.pair + run.n_groups]:
                own = turn[run.group_index : run.group_index + 1]  # may be none in the last turn
                if not (self._is_shared and self._models):
                    self._choose_models(pairs if self._is_shared else own)
                if run.must_restore:
                    self._restore()
                self._read_turn(turn, own, bar)
                state.pair, state.remaining = state.pair + len(turn), None
                is_last = state.pair == len(pairs)
                if is_last or not self._is_shared:
                    self._eliminate((SHARED,) if self._is_shared else turn, last=is_last)

    def _pieces(self, name: str) -> list[Piece]:
        state = self._run.state
        if state.remaining is not None and name == self._selection.pairs[state.pair]:
            return [Piece(*piece) for piece in state.remaining]
        return self._selection.pieces(self._run.spec.catalog.segments(name))

    def _choose_models(self, names: tuple[str, ...]) -> None:
        spec, models = self._run.spec, self._models
        models.clear()
        for name in names:
            for model in spec.catalog.totals[name].models:
                # Stored records carry these numbers, so a resumed run must give the same ones.
                models.setdefault(_effect(model), (len(models), model))
        work = new_workspace(spec.layout, [model for _, model in models.values()])
        for sums in self._sums:
            sums.work = work

    def _restore(self) -> None:
        run = self._run
        assert run.checkpoints is not None
        sums = None if run.state.remaining is None else self._sums[0]
        with run.stopwatch("checkpoint"), run.in_groups():
            run.checkpoints.restore(sums, self._solvers[0], run.group)
        run.must_restore, run.last_saved = False, time.monotonic()

    def _read_turn(self, turn: tuple[str, ...], own: tuple[str, ...], bar: Any) -> None:
        run, team, group = self._run, self._run.team, self._run.group
        segments = [segment for name in own for segment in run.spec.catalog.segments(name)]
        pieces = [piece for name in own for piece in self._pieces(name)]
        numbers = [self._models[_effect(segment.model)][0] for segment in segments]
        share = own_share(pieces, segments, group.rank, group.size)
        counts = [run.state.counts.setdefault(name, [0, 0, 0]) for name in turn]
        with run.stopwatch("read"), run.in_groups():
            for segment in segments:
                segment.observation.prepare(segment.pair, group)
        while any(self._left[name] for name in turn):
            status = np.zeros((run.n_groups + 1, 4), np.int64)
            with run.stopwatch("combine"):
                with team.together():
                    status[run.group_index] = self._stream.read_round(
                        share, segments, numbers, self._selection
                    )
                    self._combiner.take(self._stream.locator)
                status[-1, :2] = signals.stop_requested(), run.checkpoint_is_due()
                *by_group, (stop, due, _, _) = team.sum(status).tolist()
                for name, tally, (taken, *found) in zip(turn, counts, by_group, strict=False):
                    self._left[name] -= taken
                    tally[:] = map(sum, zip(tally, found, strict=True))
                    bar.update(taken)
                with run.in_groups():
                    if taken := by_group[run.group_index][0]:
                        to_come = (
                            sum(self._left.values()) if self._is_shared else self._left[own[0]]
                        )
                        self._combiner.settle(self._stream.locator, taken, to_come)
            if run.checkpoints and (stop or due):
                self._save(run.checkpoints, turn, share)
                if stop:
                    raise on_every_rank(
                        Stopped("stopped at a checkpoint on a signal; --resume goes on")
                    )

    def _save(self, checkpoints: Checkpoints, turn: tuple[str, ...], share: deque[Piece]) -> None:
        run, state = self._run, self._run.state
        with run.stopwatch("checkpoint"):
            if run.n_groups == 1:
                self._combiner.flush()
                remaining = [list(piece) for part in run.team.allgather(share) for piece in part]
                checkpoints.save(
                    replace(state, remaining=remaining), self._sums[0], self._solvers[0]
                )
            elif self._saved_turn != state.pair:
                # Only whole turns are kept, so that any grouping can go on from them.
                counts = {name: tally for name, tally in state.counts.items() if name not in turn}
                checkpoints.save(replace(state, counts=counts), None, self._solvers[0])
            else:
                return
        run.progress.say("checkpoint saved")
        run.last_saved, self._saved_turn = time.monotonic(), state.pair

    def _eliminate(self, fits: tuple[str, ...], *, last: bool) -> None:
        """Finish each group's fit: remove its leakage, and write its leakage file."""
        run, state = self._run, self._run.state
        paths = [within(self._selection.name, run.spec.leakage_files.get(fit, "")) for fit in fits]
        with run.stopwatch("solve"), run.in_groups():
            self._combiner.finish_fit()
            if last and len(self._sums) > 1:
                self._sums.pop().release()
            with run.group.together():
                batches = self._timed(self._sums[0].drain(last=last))
                *fitted, leakage = self._solvers[0].add_fit(batches)
            if leakage is not None and run.group_index < len(fits):
                with run.stopwatch("write"):
                    run.sink.put(paths[run.group_index], leakage, run.group, fits[run.group_index])
        state.methods = (run.team.sum(np.array(fitted)) + state.methods).tolist()
        state.files += paths if leakage is not None else []

    def _timed(self, batches: Iterator[Any]) -> Iterator[Any]:
        """Charge the making of each batch to accumulation, and its use to solving."""
        switch = self._run.stopwatch.switch
        switch("accumulate")
        for batch in batches:
            switch("solve")
            yield batch
            switch("accumulate")
        switch("solve")

    def solve_sky(self) -> tuple[dict[str, SparseMap], dict[str, Any]]:
        """This rank's part of the maps, and the figures that describe the whole."""
        run, team = self._run, self._run.team
        rounds = team.bcast(dict(self._combiner.rounds))
        del self._combiner
        self._sums.clear()
        if run.n_groups > 1:
            with run.stopwatch("combine"):
                with team.together():
                    self._solvers.append(self._new_solver(team.size))
                ours, everyones = self._solvers
                assert ours.totals is not None
                blocks = ours.totals.numbered_rows()
                deliver(
                    team, everyones.tiling, blocks, 1 + ours.totals.stride, everyones.add_totals
                )
                del ours, self._solvers[0]
        with run.stopwatch("solve"), team.together():
            maps, tallies = self._solvers[0].finish()
        load = np.array([len(maps["hits"].pixels), maps["hits"].rows.sum()], np.int64)
        n_hit, busiest = int(team.sum(load.copy())[0]), team.max(load)
        team.sum(tallies)
        outcome = {
            "hit": n_hit,
            "solved": int(tallies[SOLVED]),
            "binnable": int(tallies[BINNABLE]),
            "noise_penalty": float(tallies[NOISE] / tallies[BINNED_NOISE])
            if tallies[SOLVED]
            else None,
            "rounds": rounds,
            "most_pixels": int(busiest[0]),
            "most_samples": int(busiest[1]),
        }
        if not outcome["solved"] and not self._selection.name:
            plates = team.allgather((self._stream.plate_angle, self._stream.plate_moves))
            raise on_every_rank(explain_no_solution(run.spec, run.state, outcome, plates))
        return maps, outcome


def _effect(model: PairModel) -> tuple[Any, ...]:
    """Models that act alike share a number, which lets the kernels skip looking it up."""
    return model.weight, model.response
