"""The map-making algorithm. docs/method.md derives it."""

from hpcmap.run.passes import Pass
from hpcmap.run.pixel_equations import Maps, PixelEquations


def fit_pixels(data: Pass, equations: PixelEquations) -> Maps:
    """Q, U and each pair's leakage terms in every pixel, by least squares. Collective."""
    for pairs in data.turns():
        equations.start(pairs)
        for samples in data.rounds(pairs, equations):  # each rank reads its stretch of time
            equations.add(samples)  # and the pixels' owners get [[A, B], [B', C]] and [a, b]
        equations.eliminate_leakage(pairs)  # S += A - B C+ B',  r += a - B C+ b
    return equations.solve()  # (Q, U) = S^-1 r
