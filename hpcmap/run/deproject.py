"""--deproject: make the temperature templates, fit each pair's amplitudes, and subtract them."""

import math
from typing import Any

import numpy as np

from hpcmap.accumulate.pointing import HALF_DIFFERENCE
from hpcmap.accumulate.tiles import tile_sky
from hpcmap.base.team import on_every_rank
from hpcmap.errors import InputError
from hpcmap.kernels.memory import BLOCK
from hpcmap.run.deproject_report import describe_deprojection
from hpcmap.run.map_spec import MapSpec
from hpcmap.run.memory.subpixel import most_template_pixels
from hpcmap.run.passes import Pass
from hpcmap.run.rounds import Round
from hpcmap.run.subpixel import Placer
from hpcmap.run.terms.schedule import fit_terms
from hpcmap.run.workspace import Workspace
from hpcmap.subpixel.amplitudes import fit_amplitudes
from hpcmap.subpixel.geometry import NO_PIXEL
from hpcmap.subpixel.outside_map import replace_temperatures
from hpcmap.subpixel.owners import OwnedPixels
from hpcmap.subpixel.temperature import N_TEMPLATES, Templates, add_temperatures
from hpcmap.subpixel.template_sums import CONSTANT, TemplateSums
from hpcmap.terms.kinds.kind import Kind
from hpcmap.terms.kinds.templates import TemplateTerms
from hpcmap.terms.segments import Segments


class Deprojection:
    """One selection's templates, from its half sum or from a file. All of it is collective."""

    def __init__(self, data: Pass, space: Workspace) -> None:
        run, spec, outside = data.run, data.run.spec, data.run.spec.temperature_map
        self._run, self._pairs = run, {name: i for i, name in enumerate(data.selection.pairs)}
        nside = min(spec.options.nside, outside.nside) if outside else spec.options.nside
        self._place, self._outside_scale = Placer(spec, nside), None
        tiling = tile_sky(nside, run.team.size)
        capacity = min(
            tiling.tiles_per_rank * tiling.tile_pixels,
            most_template_pixels(space.room - space.sink.nbytes, len(self._pairs), run.n_groups),
        )
        data = data.again(f"{data.label}: temperature")
        if spec.options.fits_terms and not outside:  # or stripes in I would become templates
            data = data.less(fit_terms(data, space)[0].subtract)
        owned = OwnedPixels(run.team, nside, capacity, BLOCK)
        for samples in data:
            with run.stopwatch("accumulate"):
                add_temperatures(owned, self._place(samples))
        with run.stopwatch("solve"):
            if outside:
                scale = replace_temperatures(owned, outside)
                self._outside_scale = None if spec.options.fits_terms else scale
            self._templates = Templates(owned)

    def kinds(self, segments: Segments) -> list[Kind]:
        """For the fit of the terms in time, which would otherwise take up leakage."""
        templates, place = self._templates, self._place
        return [
            TemplateTerms(segments, self._run.team, lambda s: templates.at(place(s)), templates.rms)
        ]

    def fit(self, data: Pass) -> dict[str, Any]:
        """Find the amplitudes. Returns keys for the selection's outcome."""
        run, spec = self._run, self._run.spec
        sums = TemplateSums(self._templates, len(self._pairs), run.n_groups)
        reading = data.again(f"{data.label}: templates")
        for turn in reading.turns():
            for samples in reading.rounds(turn):
                with run.stopwatch("accumulate"):
                    placed = self._place(samples)
                    if spec.fit_mask:
                        with run.team.together():
                            placed.pixels[spec.fit_mask.cuts(samples)] = NO_PIXEL
                    sums.add(placed, self._pair_of(samples), run.group_index)
            with run.stopwatch("solve"):
                sums.finish_turn([self._pairs[name] for name in turn])
        with run.stopwatch("solve"):
            sums.finish()
            noise_limit = 0 if spec.temperature_map else 1 if spec.noise_known else math.inf
            shared = np.array([_shared_noise(spec, name) for name in self._pairs])
            amplitudes = fit_amplitudes(sums, noise_limit, shared)
        if not np.isfinite(amplitudes.fitted).all():
            problem = "--deproject cannot hold the data over its variance in float32; rescale it"
            raise on_every_rank(InputError(problem))
        del self._templates.noise
        self._fitted = amplitudes.fitted
        return describe_deprojection(
            spec, list(self._pairs), amplitudes, self._templates, self._outside_scale
        )

    def subtract(self, samples: Round) -> None:
        """A correction for a pass."""
        with self._run.stopwatch("accumulate"):
            data, fitted = samples.records[HALF_DIFFERENCE], self._fitted[self._pair_of(samples)]
            values = self._templates.at(self._place(samples))[:N_TEMPLATES, : len(data)]
            data -= np.einsum("k,ki->i", fitted[:N_TEMPLATES], values)
            data -= fitted[CONSTANT]

    def _pair_of(self, samples: Round) -> int:
        """A rank reads one pair at a time."""
        return self._pairs[samples.stretches[0].segment.model.name] if samples.stretches else 0


def _shared_noise(spec: MapSpec, name: str) -> float:
    """The correlation between the noise of a pair's sum and difference."""
    variances = np.square([model.sigma or (1, 1) for model in spec.catalog.totals[name].models])
    return float(np.mean((variances[:, 0] - variances[:, 1]) / variances.sum(axis=1)))
