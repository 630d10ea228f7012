"""The order of the solves: rough ones to find the noise, then the difference, then the sum."""

import contextlib
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hpcmap.run.passes import Pass
from hpcmap.run.restart.resumable import ResumablePass
from hpcmap.run.restart.solver_state import SolverState
from hpcmap.run.terms.holding import hold_samples
from hpcmap.run.terms.priors import Fitted, Priors
from hpcmap.run.terms.report import describe_fit
from hpcmap.run.workspace import Workspace
from hpcmap.terms.conjugate import Iterate, solve
from hpcmap.terms.fitted import FittedTerms
from hpcmap.terms.fitting import StreamFit
from hpcmap.terms.held.arrivals import DIFFERENCE
from hpcmap.terms.held.shelf import Shelf
from hpcmap.terms.held.store import STREAMS
from hpcmap.terms.kinds.baselines import Baselines
from hpcmap.terms.kinds.ground import Ground
from hpcmap.terms.kinds.kind import Kind
from hpcmap.terms.kinds.plate import Plate
from hpcmap.terms.lost_modes import separable_shares
from hpcmap.terms.segments import Segments
from hpcmap.terms.slow_modes import SlowModes
from hpcmap.terms.system import Terms, split

_NOISE_ROUNDS = 3
_ROUGH_TOLERANCE, _ROUGH_ITERATIONS = 1e-4, 30
_SHORT_ENOUGH = 1.5  # trial baselines are kept unless they are this much too long
_MUCH_NOISIER = 2  # a sum whose knee is this far above the recorded one gets its own model
_SAY_EVERY_S = 5.0
_PRECONDITIONER = 2  # to be raised when it changes, since a search cannot go on under another

MoreKinds = Callable[[Segments], list[Kind]]


class _Step(NamedTuple):
    stream: int
    is_rough: bool  # it is followed by a fit of the noise


@dataclass
class Position:
    """How far the fit has got, in plain values for a checkpoint."""

    seconds: float | None = None
    step: int = 0
    fitted_noise: Fitted = field(default_factory=lambda: {name: {} for name in STREAMS})
    solves: dict[str, dict[str, Any]] = field(default_factory=dict)  # of each stream
    shares: dict[str, float] = field(default_factory=dict)
    outcome: dict[str, Any] | None = None  # once it is over
    preconditioner: int = 1  # its revision


def fit_terms(
    data: Pass, space: Workspace, more_kinds: MoreKinds | None = None, name: str = "terms"
) -> tuple[FittedTerms, dict[str, Any]]:
    """The terms, and what the summary says of them. `name` is for checkpoints. Collective."""
    room, work = space.room - space.sink.nbytes, space.folder
    with (
        data.run.stopwatch("terms"),
        contextlib.closing(_Schedule(data, room, work, more_kinds or (lambda _: []), name)) as fit,
    ):
        return fit.run()


class _Schedule:
    def __init__(
        self, data: Pass, room: float, work: Path | None, more_kinds: MoreKinds, name: str
    ) -> None:
        self._data, self._room, self._work, self._more_kinds = data, room, work, more_kinds
        self._team, self._options = data.run.team, data.run.spec.options
        self._state = SolverState(data, work, name) if isinstance(data, ResumablePass) else None
        stored = self._state.read() if self._state else None
        self._at, self._is_resumed = (
            Position(**stored or {"preconditioner": _PRECONDITIONER}),
            stored is not None,
        )
        self._priors = Priors(data.run.spec, data.selection.pairs, self._at.fitted_noise)
        if stored is None:
            self._at.seconds = self._priors.first_seconds()
        rough = [_Step(stream, True) for stream in (0, 1) for _ in range(_NOISE_ROUNDS)]
        self._steps = [*(rough if self._priors.unknown else ()), _Step(0, False)]
        if self._options.fits_terms:
            # Recorded models are of single detectors, and lack what only their sum has.
            is_checked = self._priors.has_recorded and self._priors.is_used
            self._steps += [_Step(1, True)] * is_checked + [_Step(1, False)]
        self._n_noise_steps = len(rough) * bool(self._priors.unknown)
        self._shelf, self._n_iterations = Shelf(0, work), 0

    def close(self) -> None:
        self._shelf.close()
        vars(self).clear()  # its parts refer back to it, and must not wait for the collector

    def run(self) -> tuple[FittedTerms, dict[str, Any]]:
        at, state = self._at, self._state
        self._choose_kinds()
        if at.outcome is not None:
            assert state is not None
            tables = {
                kind: state.load(kind.name, kind.owned, (3, kind.size)) for kind in self._kinds
            }
            return FittedTerms(self._segments, tables, self._team), at.outcome
        self._hold()
        if self._is_resumed:
            self._restore()
        while at.step < len(self._steps):
            self._take_step(self._steps[at.step])
            at.step += 1
            if at.step == self._n_noise_steps and self._options.destripe == "auto":
                self._settle_length()
        tables = {kind: np.zeros((len(kind.owned), 3, kind.size)) for kind in self._kinds}
        for fit, iterate in zip(self._fits, self._iterates, strict=True):
            for kind, amplitudes in fit.answer(iterate.solution).items():
                tables[kind][:, fit.stream], tables[kind][:, 2] = amplitudes, kind.weights
        if (baselines := self._fits[0].baselines) and baselines.has_prior:
            baselines.use_prior(self._priors.of_segments(0, self._segments))  # for `n_fitted`
        at.outcome = describe_fit(
            self._data,
            self._terms,
            self._priors,
            self._iterates,
            self._counts,
            at.shares,
            self._room,
        )
        at.outcome["solver"]["all_iterations"] = self._n_iterations
        if state:
            state.keep(vars(at), {kind.name: table for kind, table in tables.items()})
        return FittedTerms(self._segments, tables, self._team), at.outcome

    def _choose_kinds(self) -> None:
        options, team, data = self._options, self._team, self._data
        segments = Segments(data.run.spec.catalog, data.selection.pairs, self._at.seconds)
        kinds: list[Kind] = []
        if options.fits_terms:
            has_prior = self._priors.is_used or self._at.step < self._n_noise_steps
            kinds.append(Baselines(segments, team, has_prior=has_prior))
        if options.hwp_harmonics:
            kinds.append(Plate(segments, team, options.hwp_harmonics))
        if options.ground_step:
            kinds.append(Ground(segments, team, options.ground_step))
        self._segments, self._kinds = segments, kinds + self._more_kinds(segments)

    def _hold(self) -> None:
        self._shelf.close()
        self._shelf, team = Shelf(0, self._work), self._team
        spec, first, slow_modes = self._data.run.spec, self._kinds[0], None
        if isinstance(first, Baselines) and first.has_prior and spec.layout.n_terms:
            slow_modes = SlowModes(first, spec.rotation, is_shared=spec.shares_one_fit)
        store, self._counts = hold_samples(
            self._data, self._segments, self._kinds, self._shelf, self._room, slow_modes
        )
        with team.together():
            store.factorise(n_words=5)
        self._terms = Terms(store, self._kinds, team)
        self._terms.prepare()
        n_streams = 1 + self._options.fits_terms
        self._fits = [
            StreamFit(self._terms, stream, None if stream else slow_modes)
            for stream in range(n_streams)
        ]
        self._rights = [fit.take_out_offsets() for fit in self._fits]
        self._iterates = [Iterate(0 * right, 0 * right) for right in self._rights]
        self._is_polarised = n_streams > 1 and np.abs(store.sum_response).max() > 1e-14
        for kind in self._kinds:
            if isinstance(kind, Plate) and kind.n_harmonics >= 4:
                self._at.shares = separable_shares(self._terms, kind)

    def _settle_length(self) -> None:
        at, suited = self._at, self._priors.suited_seconds()
        assert at.seconds is not None
        if not self._priors.is_used or at.seconds > _SHORT_ENOUGH * suited:
            del self._terms, self._fits, self._rights, self._iterates
            at.seconds = suited
            self._choose_kinds()
            self._hold()

    def _use_prior(self, stream: int) -> None:
        if (baselines := self._fits[stream].baselines) and baselines.has_prior:
            self._fits[stream].use_prior(self._priors.of_segments(stream, self._segments))

    def _take_step(self, step: _Step) -> None:
        options, store, priors = self._options, self._terms.store, self._priors
        fit, iterate = self._fits[step.stream], self._iterates[step.stream]
        if step.stream and self._is_polarised:
            fit.take_polarisation_from(self._fits[0], self._iterates[0].solution)
            self._rights[1] = fit.right_hand_side()
        elif step == _Step(0, False) and not self._is_polarised:
            with self._team.together():
                store.release(DIFFERENCE)
                store.factorise(n_words=4)
        self._use_prior(step.stream)
        right, label = self._rights[step.stream], STREAMS[step.stream]
        tolerance = max(options.tolerance, _ROUGH_TOLERANCE * step.is_rough)
        self._said_at = time.monotonic()
        with self._data.run.stopwatch("iterate"):
            solve(
                fit,
                right,
                iterate,
                scale=fit.scale(right, tolerance),
                tolerance=tolerance,
                max_iterations=min(
                    options.max_iterations, _ROUGH_ITERATIONS if step.is_rough else 1 << 62
                ),
                after_step=lambda: self._after_iteration(label, iterate),
            )
        iterate.alignment = 0.0
        ending = "to measure the noise" if step.is_rough else iterate.ending
        self._say(label, iterate, f": {ending}")
        if step.is_rough:
            is_check = self._at.step >= self._n_noise_steps
            known = sorted(set(range(len(self._segments.pairs))) - set(priors.unknown))
            drifts = fit.measure_drifts(iterate.solution, known if is_check else priors.unknown)
            for pair in known if is_check else ():
                if drifts[pair].knee_hz < _MUCH_NOISIER * (priors.typical(1, pair) or [0])[0]:
                    del drifts[pair]
            priors.learn(step.stream, drifts)

    def _say(self, label: str, iterate: Iterate, ending: str = "") -> None:
        self._said_at = time.monotonic()
        self._data.run.progress.say(
            f"{self._data.selection.name or 'terms'}, {label}: iteration {iterate.iterations}, "
            f"residual {iterate.residual:.1e}{ending}"
        )

    def _after_iteration(self, label: str, iterate: Iterate) -> None:
        self._n_iterations += 1
        if time.monotonic() - self._said_at > _SAY_EVERY_S:
            self._say(label, iterate)
        if self._state and self._state.is_due():
            arrays = {}
            for fit, one in zip(self._fits, self._iterates, strict=True):
                values = dict(vars(one))
                for name in ("solution", "direction"):
                    for kind, part in split(fit.kinds, values.pop(name)):
                        arrays[f"{STREAMS[fit.stream]} {name} {kind.name}"] = part
                self._at.solves[STREAMS[fit.stream]] = values
            self._state.save(vars(self._at), arrays)

    def _restore(self) -> None:
        assert self._state is not None
        for fit, one in zip(self._fits, self._iterates, strict=True):
            vars(one).update(self._at.solves[STREAMS[fit.stream]])
            for name in ("solution", "direction"):
                for kind, part in split(fit.kinds, getattr(one, name)):
                    label = f"{STREAMS[fit.stream]} {name} {kind.name}"
                    part[:] = self._state.load(label, kind.owned, (kind.size,))
            one.alignment *= self._at.preconditioner == _PRECONDITIONER
        self._at.preconditioner, stream = _PRECONDITIONER, self._steps[self._at.step].stream
        self._say(STREAMS[stream], self._iterates[stream], ": going on from there")
