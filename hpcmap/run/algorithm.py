"""The map-making algorithm. docs/method.md derives it."""

from typing import Any

from hpcmap.run.passes import Pass
from hpcmap.run.pixel_equations import Maps, PixelEquations
from hpcmap.run.terms.schedule import fit_terms
from hpcmap.run.workspace import Workspace


def map_sky(data: Pass, space: Workspace) -> Maps:
    """One joint fit of d = P m + L f + F a: the sky, the leakage and the terms in time."""
    options, terms = data.run.spec.options, None
    found: dict[str, Any] = {}
    if options.fits_terms:
        terms, found = fit_terms(data, space)  # (F' W Z F + C^-1) a = F' W Z d
        data = data.less(terms.subtract)  # d - F a
    with space.equations(data) as equations:
        parts, outcome = fit_pixels(data, equations)
    if terms and "terms" in options.write:
        space.put_terms(data, terms)
    return Maps(parts, outcome | found)


def fit_pixels(data: Pass, equations: PixelEquations) -> Maps:
    """Q, U and each pair's leakage terms in every pixel, by least squares. Collective."""
    for pairs in data.turns():
        equations.start(pairs)
        for samples in data.rounds(pairs, equations):  # each rank reads its stretch of time
            equations.add(samples)  # and the pixels' owners get [[A, B], [B', C]] and [a, b]
        equations.eliminate_leakage(pairs)  # S += A - B C+ B',  r += a - B C+ b
    return equations.solve()  # (Q, U) = S^-1 r
