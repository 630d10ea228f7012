"""A coarse level for the baselines that the leakage terms can nearly imitate.

A pixel and a crossing angle fix the direction of the axis that the telescope spins about. So a
polynomial in that direction passes for leakage of low spin, and only the prior holds it. Conjugate
gradients would spend several iterations on each such mode. Solving for them directly in the
preconditioner changes the number of iterations, and not the answer.
"""

import itertools
from collections.abc import Callable

import numpy as np

from hpcmap.accumulate.pointing import PSI, TAG
from hpcmap.terms.kinds.baselines import Baselines
from hpcmap.terms.kinds.kind import interpolate_over
from hpcmap.terms.lookup import Lookup
from hpcmap.terms.segments import Located

# Of x, y and z, up to the third degree. On a sphere, z squared is not needed.
_POWERS = [p for p in itertools.product(range(4), range(4), range(2)) if 0 < sum(p) <= 3]
_KEPT_SHARE, _FEWEST_KEPT = 16, 64  # of a stretch's cosine modes: the slowest sixteenth
_SLOWEST = 1e-6  # bounds the gain on a mode that nothing holds


class SlowModes:
    """All methods are collective. The pairs that share leakage terms share their modes."""

    def __init__(self, baselines: Baselines, rotation: np.ndarray, *, is_shared: bool) -> None:
        self._baselines, self._rotation, self._team = baselines, rotation, baselines.team
        segments = baselines.segments
        self._fit = 0 * segments.pair if is_shared else segments.pair
        self._n_fits = int(self._fit[-1]) + 1
        # For each baseline: whether it is known, the line of sight, and the direction of psi.
        self._attitudes = np.zeros((len(baselines.owned), 7), np.float32)

    def note(self, samples: Located) -> None:
        """One sample of a baseline is enough, and the first is the same on any number of ranks."""
        numbers, places = self._baselines.segments.beginnings(samples.stretches)
        usable = samples.records[TAG, places] >= 0
        numbers, first = np.unique(numbers[usable], return_index=True)
        places = places[usable][first]
        theta, phi = samples.angles[:2, places].astype(np.float32)
        sight = np.array([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)])
        if len(self._rotation):
            sight = np.einsum("ij,jk->ik", self._rotation, sight)
        east = np.array([-sight[1], sight[0], 0 * theta]) / (np.hypot(*sight[:2]) + 1e-20)
        psi = samples.records[PSI, places].astype(np.float32)
        along = np.cos(psi) * np.cross(east, sight, axis=0) + np.sin(psi) * east
        rows = np.column_stack([np.ones_like(psi), *sight, *along]).astype(np.float32)
        Lookup(self._team, self._baselines.bounds, numbers).add_to(self._attitudes, rows)

    def _axes(self) -> np.ndarray:
        """At each baseline, the direction that is fixed in the telescope and moves least."""
        stretches, attitudes = self._baselines.stretches, self._attitudes
        del self._attitudes

        def frames(place: slice) -> tuple[np.ndarray, np.ndarray]:
            known, *sums = attitudes[place].T
            sight, along = np.reshape(sums, (2, 3, -1))
            return np.array([sight, along, np.cross(sight, along, axis=0)]), known > 0

        motions = np.zeros((self._n_fits, 3, 3))
        for number, place in stretches:
            frame, is_known = frames(place)
            steps = np.diff(frame[..., is_known][..., :4096]).astype(float)
            motions[self._fit[number]] += np.einsum("ajt,bjt->ab", steps, steps)
        in_telescope = np.linalg.eigh(self._team.sum(motions))[1][:, :, 0]
        axes = np.zeros((3, len(attitudes)))
        for number, place in stretches:
            frame, is_known = frames(place)
            axes[:, place] = np.einsum("a,ajt->jt", in_telescope[self._fit[number]], frame)
            for component in axes[:, place]:
                interpolate_over(component, is_known)
        return axes

    def measure(self, apply: Callable[[np.ndarray], np.ndarray]) -> None:
        """`apply` is F' W Z F on amplitudes. Every fit's modes are tried at once."""
        baselines, axes = self._baselines, self._axes()
        kept, fits = [np.empty(0, np.int64)], [np.empty(0, np.int64)]
        for number, place in baselines.stretches:
            count = place.stop - place.start
            kept.append(
                place.start + np.arange(min(count, max(count // _KEPT_SHARE, _FEWEST_KEPT)))
            )
            fits.append(np.full(len(kept[-1]), self._fit[number]))
        self._kept, fit = np.concatenate(kept), np.concatenate(fits)
        edges = np.searchsorted(fit, np.arange(self._n_fits + 1)).tolist()
        self._spans = [
            (f, slice(*s)) for f, s in enumerate(itertools.pairwise(edges)) if s[1] > s[0]
        ]
        self._modes, images = np.empty((2, len(_POWERS), len(fit)))
        for powers, mode, image in zip(_POWERS, self._modes, images, strict=True):
            values = np.prod(np.repeat(axes, powers, axis=0), axis=0)
            mode[:] = baselines.unknowns(values[:, None])[self._kept, 0]
            slow = baselines.zeros()
            slow[self._kept, 0] = mode
            image[:] = baselines.unknowns(apply(baselines.amplitudes(slow)))[self._kept, 0]
        self._modes = self._modes.copy()
        self._in_data = self._products(images)

    def _products(self, images: np.ndarray) -> np.ndarray:
        products = np.zeros((self._n_fits, len(_POWERS), len(_POWERS)))
        for fit, span in self._spans:
            products[fit] = np.einsum("at,bt->ab", self._modes[:, span], images[:, span])
        return self._team.sum(products + products.swapaxes(1, 2)) / 2

    def use_prior(self) -> None:
        """After the baselines' own prior has changed."""
        baselines = self._baselines
        in_prior = self._products(self._modes * baselines.inverse_prior[self._kept, 0])
        assumed = in_prior + self._products(self._modes * baselines.typical_weights[self._kept, 0])
        sizes, vectors = np.linalg.eigh(assumed)
        is_distinct = sizes > 1e-12 * sizes[:, -1:]
        unit = vectors * (is_distinct / np.sqrt(np.where(is_distinct, sizes, 1)))[:, None]
        # Other pairs' modes were tried at the same time, and can make this part negative.
        held, turn = np.linalg.eigh(unit.swapaxes(1, 2) @ self._in_data @ unit)
        unit = unit @ turn
        true = unit.swapaxes(1, 2) @ in_prior @ unit + np.maximum(held, 0)[:, None] * np.eye(
            len(_POWERS)
        )
        shares, turn = np.linalg.eigh(true)
        unit = unit @ turn
        self._gains = (unit * (1 / np.clip(shares, _SLOWEST, 1) - 1)[:, None]) @ unit.swapaxes(1, 2)

    def add_to(self, step: np.ndarray, residual: np.ndarray) -> None:
        """Both vectors begin with the baselines."""
        slow, sums = residual[self._kept], np.zeros((self._n_fits, len(_POWERS)))
        for fit, span in self._spans:
            sums[fit] = np.einsum("at,t->a", self._modes[:, span], slow[span])
        amounts = np.einsum("fab,fb->fa", self._gains, self._team.sum(sums))
        for fit, span in self._spans:
            slow[span] = np.einsum("at,a->t", self._modes[:, span], amounts[fit])
        step[self._kept] += slow
