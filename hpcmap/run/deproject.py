"""--deproject: make the temperature templates, fit each pair's amplitudes, and subtract them."""

import math
from typing import Any

import numpy as np

from hpcmap.accumulate.pointing import HALF_DIFFERENCE
from hpcmap.accumulate.tiles import tile_sky
from hpcmap.base.team import on_every_rank
from hpcmap.errors import InputError
from hpcmap.kernels.lanes import WIDTH
from hpcmap.kernels.memory import BLOCK
from hpcmap.run.deproject_report import describe_deprojection
from hpcmap.run.map_spec import MapSpec
from hpcmap.run.memory.subpixel import most_template_pixels
from hpcmap.run.passes import Pass
from hpcmap.run.restart.stage import Stage
from hpcmap.run.rounds import Round
from hpcmap.run.subpixel import Placer
from hpcmap.run.terms.schedule import fit_terms
from hpcmap.run.workspace import Workspace
from hpcmap.subpixel.amplitudes import Amplitudes, fit_amplitudes
from hpcmap.subpixel.geometry import NO_PIXEL
from hpcmap.subpixel.outside_map import replace_temperatures
from hpcmap.subpixel.owners import OwnedPixels
from hpcmap.subpixel.temperature import N_TEMPLATES, Templates, add_temperatures, make_templates
from hpcmap.subpixel.template_sums import CONSTANT, TemplateSums
from hpcmap.terms.kinds.kind import Kind
from hpcmap.terms.kinds.templates import TemplateTerms
from hpcmap.terms.segments import Segments


class Deprojection:
    """One selection's templates, from its half sum or from a file. All of it is collective."""

    def __init__(self, data: Pass, space: Workspace) -> None:
        spec, outside = data.run.spec, data.run.spec.temperature_map
        self._run, self._space = data.run, space
        self._pairs = {name: number for number, name in enumerate(data.selection.pairs)}
        nside = min(spec.options.nside, outside.nside) if outside else spec.options.nside
        self._place, stage = Placer(spec, nside), Stage("templates", data, space.folder)
        if found := stage.found:
            owned, (polynomials, noise) = stage.load(nside, polynomials=WIDTH, noise=BLOCK)
            self._templates = Templates(owned, polynomials, noise, found["trust"], found["rms"])
            self._outside_scale, self._warnings = found["outside_scale"], found.get("warnings", [])
            return
        self._warnings = []
        owned = self._map_temperature(data, nside)
        with data.run.stopwatch("solve"):
            scale = replace_temperatures(owned, outside) if outside else None
            self._templates = templates = make_templates(owned)
        self._outside_scale = None if spec.options.fits_terms else scale  # stripes would spoil it
        found = {"trust": templates.typical_trust, "rms": templates.rms}
        found |= {"outside_scale": self._outside_scale, "warnings": self._warnings}
        stage.finish(found, owned, polynomials=templates.polynomials, noise=templates.noise)

    def _map_temperature(self, data: Pass, nside: int) -> OwnedPixels:
        run, space, tiling = self._run, self._space, tile_sky(nside, self._run.team.size)
        fitting = most_template_pixels(
            space.room - space.sink.nbytes, len(self._pairs), run.n_groups
        )
        reading = data.again(f"{data.label}: temperature")
        if run.spec.options.fits_terms and not run.spec.temperature_map:
            terms, outcome = fit_terms(data, space, name="first_terms")  # or I would have stripes
            if not (solved := outcome["solver"]["sum"])["converged"]:
                self._warnings.append(
                    "the templates of --deproject may have stripes, because the terms of the sum "
                    f"that they were made from stopped at a residual of {solved['residual']:.1e}"
                )
            reading = reading.less(terms.subtract)
        capacity = min(tiling.tiles_per_rank * tiling.tile_pixels, fitting)
        owned = OwnedPixels(run.team, nside, capacity, BLOCK)
        for samples in reading:
            with run.stopwatch("accumulate"):
                add_temperatures(owned, self._place(samples))
        return owned

    def kinds(self, segments: Segments) -> list[Kind]:
        """For the fit of the terms in time, which would otherwise take up leakage."""
        templates, place = self._templates, self._place
        return [
            TemplateTerms(segments, self._run.team, lambda s: templates.at(place(s)), templates.rms)
        ]

    def fit(self, data: Pass) -> dict[str, Any]:
        """Find the amplitudes. Returns keys for the selection's outcome."""
        stage = Stage("amplitudes", data, self._space.folder)
        if not (found := stage.found):
            amplitudes, pairs = self._fit_amplitudes(data), list(self._pairs)
            outcome = describe_deprojection(
                self._run.spec, pairs, amplitudes, self._templates, self._outside_scale
            )
            outcome["warnings"] += self._warnings
            stage.finish(found := {"fitted": amplitudes.fitted.tolist(), "outcome": outcome})
        self._fitted = np.array(found["fitted"])
        return found["outcome"]

    def _fit_amplitudes(self, data: Pass) -> Amplitudes:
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
        return amplitudes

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
