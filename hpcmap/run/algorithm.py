"""The map-making algorithm. docs/method.md derives it.

Optional stages are loaded when they are asked for, so that a plain run starts quickly.
"""

from collections import ChainMap
from typing import Any

from hpcmap.run.passes import Pass
from hpcmap.run.pixel_equations import Maps
from hpcmap.run.workspace import Workspace


def map_sky(data: Pass, space: Workspace) -> Maps:
    """The fit of d = P m + L f + F a: the sky, the leakage, the terms in time and the templates."""
    options, terms, templates = data.run.spec.options, None, None
    found: list[dict[str, Any]] = []
    if options.deproject:
        from hpcmap.run.deproject import Deprojection

        templates = Deprojection(data, space)  # T and its derivatives, at every sample
    if options.fits_terms:
        from hpcmap.run.terms.schedule import fit_terms

        terms, outcome = fit_terms(data, space, templates.kinds if templates else None)
        data, found = data.less(terms.subtract), [outcome]  # (F' W Z F + C^-1) a = F' W Z d
    if templates:
        found.append(templates.fit(data))  # six amplitudes a pair, together with Q and U
        data = data.less(templates.subtract)
    if options.subpixel:
        from hpcmap.run.subpixel import slopes_of

        data = data.less(slopes_of(data, space, fit_pixels))  # of Q and U, from a draft
    parts, outcome = fit_pixels(data, space)
    if terms and "terms" in options.write:
        space.put_terms(data, terms)
    said = {key: [text for one in found for text in one[key]] for key in ("notes", "warnings")}
    return Maps(parts, dict(ChainMap(said, *found, outcome)))


def fit_pixels(data: Pass, space: Workspace) -> Maps:
    """Q, U and each pair's leakage terms in every pixel, by least squares. Collective."""
    with space.equations(data) as equations:
        for pairs in data.turns():
            equations.start(pairs)
            for samples in data.rounds(pairs, equations):  # each rank reads its stretch of time
                equations.add(samples)  # the pixels' owners get [[A, B], [B', C]] and [a, b]
            equations.eliminate_leakage(pairs)  # S += A - B C+ B',  r += a - B C+ b
        return equations.solve()  # (Q, U) = S^-1 r
