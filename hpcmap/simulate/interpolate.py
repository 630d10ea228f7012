"""The kernel that reads a detector's signal off the convolved sky, at its exact pointing."""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from hpcmap.kernels.jit import inline, kernel
from hpcmap.kernels.lanes import DOUBLES, I32, WIDTH, Lanes, floor, fma, lanes_type, shuffle, spread
from hpcmap.kernels.memory import BLOCK, get, load, prefetch, put, read_rows, store
from hpcmap.kernels.trig import sincos
from hpcmap.simulate.attitude import euler_angles

SUPPORT = 6  # grid points along each axis that the quintic B-spline spans
MARGIN = SUPPORT // 2  # grid points beyond each edge of the sphere's rectangle
SLACK = WIDTH  # values that may be read past the end of the grid, and are not used

_LOOK_AHEAD = 12  # samples between asking for memory and using it
_CACHE_LINE = 16  # float32 values
_SINGLES = ir.VectorType(ir.FloatType(), WIDTH)


@intrinsic
def _patch_sum(_: Any, grid: Any, corner: Any, weights: Any, first_weight: Any) -> Any:
    """WIDTH maps at one sample: the weighted sum of the patch that begins at index `corner`.

    The weights of the rings, then those of the columns, are WIDTH apart. The arithmetic is in
    float32, like the grid, because widening each point would take longer than the sum itself.
    """

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        maps = context.make_array(grid)(context, builder, arguments[0])
        factors = context.make_array(weights)(context, builder, arguments[2]).data
        _, n_columns, n_maps = cgutils.unpack_tuple(builder, maps.shape)
        index = n_maps.type
        kind = ir.FunctionType(_SINGLES, [_SINGLES] * 3)
        fused = cgutils.get_or_insert_function(builder.module, kind, f"llvm.fmuladd.v{WIDTH}f32")

        def weight(slot: int) -> Any:
            place = builder.gep(factors, [builder.add(arguments[3], index(slot * WIDTH))])
            one = builder.insert_element(ir.Constant(_SINGLES, None), builder.load(place), I32(0))
            return shuffle(builder, one, one, [0] * WIDTH)

        total = zero = ir.Constant(_SINGLES, [0.0] * WIDTH)
        for ring in range(SUPPORT):
            along_ring = zero
            for column in range(SUPPORT):
                point = builder.add(builder.mul(n_columns, index(ring)), index(column))
                place = builder.gep(
                    maps.data, [builder.add(arguments[1], builder.mul(point, n_maps))]
                )
                values = builder.load(builder.bitcast(place, _SINGLES.as_pointer()), align=4)
                along_ring = builder.call(fused, [values, weight(SUPPORT + column), along_ring])
            total = builder.call(fused, [along_ring, weight(ring), total])
        return builder.fpext(total, DOUBLES)

    return lanes_type(grid, types.intp, weights, types.intp), lower


@inline
def _spline_half(x: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """The quintic B-spline at distances 3 - x, 2 - x and 1 - x."""
    square = x * x
    middle = fma(fma(fma(fma(fma(x, -5.0, 5.0), x, 10.0), x, 10.0), x, 5.0), x, 1.0)
    inner = fma(fma(fma(fma(fma(x, 10.0, -20.0), x, -20.0), x, 20.0), x, 50.0), x, 26.0)
    return square * square * x * (1 / 120), middle * (1 / 120), inner * (1 / 120)


@inline
def _locate(position: Lanes, weights: np.ndarray, slot: int) -> Lanes:
    """Store the weights along one axis, and return the first point that they apply to."""
    first = floor(position + 0.5)
    past = position + 0.5 - first
    outer, middle, inner = _spline_half(1.0 - past)
    put(weights, slot, outer)
    put(weights, slot + 1, middle)
    put(weights, slot + 2, inner)
    outer, middle, inner = _spline_half(past)
    put(weights, slot + 3, inner)
    put(weights, slot + 4, middle)
    put(weights, slot + 5, outer)
    return first


@inline
def _prefetch_patch(grid: np.ndarray, corner: int) -> None:
    _, n_columns, n_maps = grid.shape
    for offset in range(0, SUPPORT * n_maps + _CACHE_LINE - 1, _CACHE_LINE):
        for ring in range(SUPPORT):
            prefetch(grid, corner + ring * n_columns * n_maps + offset)


@inline
def _sum_modes(values: np.ndarray, terms: np.ndarray, psi: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """I, Q and U as the beam sees them, in its own frame. `terms` is in order of spin."""
    step_sin, step_cos = sincos(psi)
    sin, cos, spin = spread(0.0), spread(1.0), 0
    i = q = u = spread(0.0)
    for term in range(len(terms)):
        while spin < terms[term, 1]:
            sin, cos = sin * step_cos + cos * step_sin, cos * step_cos - sin * step_sin
            spin += 1
        real, handedness = get(values, terms[term, 0]), terms[term, 2]
        if spin == 0 and handedness == 0:
            i += real
            continue
        imaginary = get(values, terms[term, 0] + 1)
        if handedness == 0:
            i += real * cos + imaginary * sin
        else:
            q += real * cos + imaginary * sin
            u += handedness * (imaginary * cos - real * sin)
    return i, q, u


@kernel
def fill_signal(
    grid: np.ndarray,
    terms: np.ndarray,
    attitude: np.ndarray,
    hwp: np.ndarray,
    mount: np.ndarray,
    response: np.ndarray,
    is_cold: bool,
    signal: np.ndarray,
) -> None:
    """One detector's signal. `is_cold` says that this part of the grid is not yet in the cache.

    `response` is the gain, the polarisation efficiency, and the angle of polarisation from the
    beam's x axis.
    """
    n_rings, n_columns, n_maps = grid.shape
    n_samples, per_radian = attitude.shape[1], (n_rings - 2 * MARGIN) / math.pi
    corners = np.zeros(n_samples + _LOOK_AHEAD, np.int64)
    weights = np.empty(n_samples * 2 * SUPPORT, np.float32)
    for index in range(0, n_samples, WIDTH):
        theta, phi, psi = euler_angles(attitude, index, mount)
        slot = index // WIDTH * 2 * SUPPORT
        ring = _locate(theta * per_radian, weights, slot)
        column = _locate(phi * per_radian, weights, slot + SUPPORT)
        store(corners, index, fma(ring, n_columns, column) * n_maps)
        store(signal, index, psi)

    row_length = -(-n_maps // WIDTH) * WIDTH
    by_sample, by_map = np.empty(WIDTH * row_length), np.empty(row_length * WIDTH)
    row_starts = np.arange(WIDTH) * row_length
    for index in range(0, n_samples, WIDTH):
        for lane in range(WIDTH):
            if is_cold:
                _prefetch_patch(grid, corners[index + lane + _LOOK_AHEAD])
            corner, first_weight = corners[index + lane], index * 2 * SUPPORT + lane
            for first in range(0, n_maps, WIDTH):
                values = _patch_sum(grid, corner + first, weights, first_weight)
                store(by_sample, lane * row_length + first, values)
        for first in range(0, n_maps, BLOCK):
            read_rows(by_sample, row_starts, 0, first, by_map)
        i, q, u = _sum_modes(by_map, terms, load(signal, index))
        sin, cos = sincos(fma(load(hwp, index), 4.0, 2.0 * response[2]))
        store(signal, index, response[0] * (i + response[1] * (q * cos + u * sin)))
