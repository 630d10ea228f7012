"""The path of the data for one set of maps: read, accumulate, combine, solve, write."""

import time
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcmap.accumulate.accumulator import Accumulator
from hpcmap.accumulate.fold import new_workspace
from hpcmap.accumulate.tiles import tile_sky
from hpcmap.combine.combiner import Combiner
from hpcmap.combine.team import Team, on_every_rank
from hpcmap.errors import Stopped
from hpcmap.read.observation import PairModel
from hpcmap.run import signals
from hpcmap.run.budget import Budget
from hpcmap.run.checkpoint import Checkpoints
from hpcmap.run.footprint import round_length
from hpcmap.run.progress import Progress
from hpcmap.run.recipe import Recipe
from hpcmap.run.state import State
from hpcmap.run.stopwatch import Stopwatch
from hpcmap.run.stream import Stream
from hpcmap.run.summary import explain_no_solution
from hpcmap.run.timeline import Piece, Selection, count_samples, own_share
from hpcmap.solve.solver import Solver
from hpcmap.solve.stokes import BINNABLE, BINNED_NOISE, NOISE, SOLVED
from hpcmap.write.products import SparseMap
from hpcmap.write.sink import FolderSink, MemorySink, within


@dataclass
class Run:
    """What all the selections of a run share."""

    recipe: Recipe
    team: Team
    budget: Budget
    sink: FolderSink | MemorySink
    state: State
    checkpoints: Checkpoints | None
    progress: Progress
    stopwatch: Stopwatch
    last_saved: float  # by time.monotonic


def map_selection(run: Run, selection: Selection) -> None:
    """Make and hand over one selection's maps, going on from `run.state`. Collective."""
    team, state = run.team, run.state
    with team.together():
        mapper = _Mapper(run, selection)
    try:
        maps, outcome = mapper.make_maps()
    finally:
        mapper.release()
    with run.stopwatch("write"):
        for name, part in maps.items():
            state.files.append(within(selection.name, f"{name}.fits"))
            run.sink.put(state.files[-1], part)
    state.finish_selection(outcome)


class _Mapper:
    """Takes one pair at a time, so memory does not grow with the number of pairs."""

    def __init__(self, run: Run, selection: Selection) -> None:
        self._run, self._selection = run, selection
        recipe, team, budget = run.recipe, run.team, run.budget
        options, layout = recipe.options, recipe.layout
        self._fits = recipe.fits(selection)
        tiling, length = tile_sky(options.nside, team.size), round_length(team.size)
        self._stream = Stream(recipe, length, run.stopwatch)
        self._sums = [Accumulator(tiling, layout, budget.owned, self._check_memory)]
        if budget.local is not None:
            whole_sky = tiling._replace(ranks=1)
            self._sums.append(Accumulator(whole_sky, layout, budget.local, self._check_memory))
        local = self._sums[1] if budget.local else None
        self._combiner = Combiner(
            team, options.reduce, self._sums[0], local, budget.local_bytes, length, run.stopwatch
        )
        self._solver = Solver(
            tiling,
            layout,
            recipe.products,
            rcond=options.rcond,
            dtype="float64" if isinstance(run.sink, MemorySink) else options.dtype,
            single_fit=len(self._fits) == 1,
            max_pixels=budget.max_pixels,
            check_memory=self._check_memory,
        )
        self._left: dict[str, int] = {}  # samples still to read, of each pair

    def release(self) -> None:
        """The parts refer back to this object, and must not wait for the garbage collector."""
        vars(self).clear()

    def _check_memory(self) -> None:
        held = sum(sums.nbytes for sums in self._sums) + self._solver.nbytes
        if held + self._run.sink.nbytes > self._run.budget.usable:
            raise MemoryError("more pixels were hit than there is room for")

    def make_maps(self) -> tuple[dict[str, SparseMap], dict[str, Any]]:
        run, team, state = self._run, self._run.team, self._run.state
        pairs = self._selection.pairs
        sizes = [count_samples(self._pieces(index)) for index in range(state.pair, len(pairs))]
        self._left = dict(zip(pairs[state.pair :], sizes, strict=True))
        with run.progress.bar(sum(sizes), self._selection.name or "mapping") as bar:
            for index, (name, fit) in enumerate(self._fits.items()):
                if fit[-1] in self._left:
                    self._read_fit(fit, bar)
                    self._solve_fit(name, last=index == len(self._fits) - 1)

        rounds = dict(self._combiner.rounds)
        del self._combiner
        self._sums.clear()
        with run.stopwatch("solve"), team.together():
            maps, tallies = self._solver.finish()
        load = np.array([len(maps["hits"].pixels), maps["hits"].rows.sum()], np.int64)
        n_hit, busiest = int(team.sum(load.copy())[0]), team.max(load)
        team.sum(tallies)
        outcome = {
            "hit": n_hit,
            "solved": int(tallies[SOLVED]),
            "binnable": int(tallies[BINNABLE]),
            "noise_penalty": tallies[NOISE] / tallies[BINNED_NOISE] if tallies[SOLVED] else None,
            "rounds": rounds,
            "most_pixels": int(busiest[0]),
            "most_samples": int(busiest[1]),
        }
        if not outcome["solved"] and not self._selection.name:
            plates = team.allgather((self._stream.plate_angle, self._stream.plate_moves))
            raise on_every_rank(explain_no_solution(run.recipe, state, outcome, plates))
        return maps, outcome

    def _pieces(self, pair: int) -> list[Piece]:
        state = self._run.state
        if pair == state.pair and state.remaining is not None:
            return [Piece(*piece) for piece in state.remaining]
        return self._selection.pieces(
            self._run.recipe.catalog.segments(self._selection.pairs[pair])
        )

    def _read_fit(self, fit: tuple[str, ...], bar: Any) -> None:
        run, state, catalog = self._run, self._run.state, self._run.recipe.catalog
        models: dict[tuple[Any, ...], tuple[int, PairModel]] = {}
        for name in fit:
            for segment in catalog.segments(name):
                models.setdefault(_effect(segment.model), (len(models), segment.model))
        work = new_workspace(run.recipe.layout, [model for _, model in models.values()])
        for sums in self._sums:
            sums.work = work
        if state.remaining is not None:
            assert run.checkpoints is not None
            with run.stopwatch("checkpoint"):
                run.checkpoints.restore(self._sums[0], self._solver)
            run.last_saved = time.monotonic()

        fit_left = sum(self._left.get(name, 0) for name in fit)
        for name in (name for name in fit if name in self._left):
            segments = catalog.segments(name)
            numbers = [models[_effect(segment.model)][0] for segment in segments]
            share = own_share(self._pieces(state.pair), segments, run.team.rank, run.team.size)
            counts = state.counts.setdefault(name, [0, 0, 0])
            with run.stopwatch("read"):
                for segment in segments:
                    segment.observation.prepare(segment.pair, run.team)
            while self._left[name]:
                with run.stopwatch("combine"):
                    with run.team.together():
                        status = self._stream.read_round(share, segments, numbers, self._selection)
                    status += [signals.stop_requested(), self._checkpoint_is_due()]
                    taken, *found, stop, due = run.team.sum(np.array(status, np.int64)).tolist()
                    self._left[name] -= taken
                    fit_left -= taken
                    counts[:] = map(sum, zip(counts, found, strict=True))
                    self._combiner.add(self._stream.locator, taken, fit_left)
                    bar.update(taken)
                if run.checkpoints and (stop or due):
                    self._save(run.checkpoints, share, stop=bool(stop))
            state.pair, state.remaining = state.pair + 1, None

    def _checkpoint_is_due(self) -> bool:
        every = self._run.recipe.options.checkpoint_every
        return every is not None and time.monotonic() - self._run.last_saved >= every

    def _save(self, checkpoints: Checkpoints, share: deque[Piece], *, stop: bool) -> None:
        run = self._run
        self._combiner.flush()
        with run.stopwatch("checkpoint"):
            run.state.remaining = [list(p) for part in run.team.allgather(share) for p in part]
            checkpoints.save(run.state, self._sums[0], self._solver)
        if stop:
            raise on_every_rank(Stopped("stopped at a checkpoint on a signal; --resume goes on"))
        run.progress.say("checkpoint saved")
        run.last_saved = time.monotonic()

    def _solve_fit(self, name: str, *, last: bool) -> None:
        run, state = self._run, self._run.state
        self._combiner.finish_fit()
        if last and len(self._sums) > 1:
            self._sums.pop().release()
        with run.stopwatch("solve"):
            with run.team.together():
                *fitted, leakage = self._solver.add_fit(self._timed(self._sums[0].drain(last=last)))
            state.methods = (run.team.sum(np.array(fitted)) + state.methods).tolist()
        if leakage is not None:
            with run.stopwatch("write"):
                state.files.append(within(self._selection.name, run.recipe.leakage_files[name]))
                run.sink.put(state.files[-1], leakage, name)

    def _timed(self, batches: Iterator[Any]) -> Iterator[Any]:
        """Charge the making of each batch to accumulation, and its use to solving."""
        switch = self._run.stopwatch.switch
        switch("accumulate")
        for batch in batches:
            switch("solve")
            yield batch
            switch("accumulate")
        switch("solve")


def _effect(model: PairModel) -> tuple[Any, ...]:
    """Models that act alike share a number, which lets the kernels skip looking it up."""
    return model.weight, model.response
