"""Trigonometry on `Lanes`, good to a few units in the last place. libm's does not vectorise."""

import math

from hpcmap.kernels.lanes import Lanes, floor, fma, spread, where
from hpcmap.kernels.marks import inline

_HALF_PI = math.pi / 2
_HALF_PI_REST = math.cos(_HALF_PI)  # what float64 leaves out of pi / 2

# Taylor coefficients, highest order first, in the square of the reduced argument.
_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(8, 0, -1))
_COSINE = tuple((-1) ** k / math.factorial(2 * k) for k in range(8, 0, -1))
_ARCTAN = tuple((-1) ** k / (2 * k + 1) for k in range(10, 0, -1))
_TAN_16TH, _TAN_8TH, _TAN_3_16THS = (math.tan(k * math.pi / 16) for k in (1, 2, 3))


@inline
def _horner8(x: Lanes, c: tuple[float, ...]) -> Lanes:
    # Written out, because numba is slow to index a tuple with a loop variable.
    upper = fma(fma(fma(x, c[0], c[1]), x, c[2]), x, c[3])
    return fma(fma(fma(fma(upper, x, c[4]), x, c[5]), x, c[6]), x, c[7])


@inline
def sincos(angle: Lanes) -> tuple[Lanes, Lanes]:
    """Sine and cosine, for angles up to 1e12 rad."""
    quarters = floor(fma(angle, 1 / _HALF_PI, 0.5))
    rest = fma(quarters, -_HALF_PI_REST, fma(quarters, -_HALF_PI, angle))
    square = rest * rest
    sine = fma(rest * square, _horner8(square, _SINE), rest)
    cosine = fma(square, _horner8(square, _COSINE), 1.0)
    quadrant = fma(floor(quarters * 0.25), -4.0, quarters)
    odd = abs(quadrant - 2.0) == 1.0
    sine, cosine = where(odd, cosine, sine), where(odd, sine, cosine)
    return where(quadrant > 1.5, -sine, sine), where(abs(quadrant - 1.5) < 1.0, -cosine, cosine)


@inline
def atan2(y: Lanes, x: Lanes) -> Lanes:
    """The angle of (x, y) in [-pi, pi]; 0 at the origin, NaN if either is NaN."""
    steep = abs(y) > abs(x)
    short, long = where(steep, abs(x), abs(y)), where(steep, abs(y), abs(x))
    # Turn back by 0, pi/8 or pi/4, which leaves at most pi/16 for the series.
    first, second = short > long * _TAN_16TH, short > long * _TAN_3_16THS
    tangent = where(second, 1.0, where(first, _TAN_8TH, 0.0))
    turned = where(second, math.pi / 4, where(first, math.pi / 8, 0.0))
    run = fma(short, tangent, long)
    rest = fma(long, -tangent, short) / where(run == 0.0, spread(1.0), run)
    square = rest * rest
    series = fma(fma(_horner8(square, _ARCTAN), square, _ARCTAN[8]), square, _ARCTAN[9])
    angle = turned + fma(rest * square, series, rest)
    angle = where(steep, _HALF_PI - angle, angle)
    angle = where(x < 0.0, math.pi - angle, angle)
    return where(y < 0.0, -angle, angle)
