"""The kernel that reads a detector's signal off the convolved sky, at its exact pointing."""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from hpcmap.kernels.jit import inline, kernel
from hpcmap.kernels.lanes import DOUBLES, I32, WIDTH, Lanes, floor, fma, intrinsic, shuffle, spread
from hpcmap.kernels.memory import BLOCK, get, load, prefetch, put, read_rows, store
from hpcmap.kernels.trig import sincos
from hpcmap.simulate.attitude import euler_angles

SUPPORT = 6  # grid points along each axis that the quintic B-spline spans
MARGIN = SUPPORT // 2  # grid points beyond each edge of the sphere's rectangle
LINE_BYTES = 64  # of the cache: WIDTH values of the grid, whose rings each start on a line
SLACK = 2 * WIDTH  # values that may be read past the end of the grid, and are not used

_LOOK_AHEAD = 12  # samples between asking for memory and using it
_SINGLES = ir.VectorType(ir.FloatType(), WIDTH)


@intrinsic
def _blend(_: Any, source: Any, target: Any, weights: Any, layout: Any) -> Any:
    """Write the weighted sum of SUPPORT evenly spaced stretches of `source` to `target`.

    `layout` holds flat indices and counts: the first stretch's start, their spacing, the place
    in the target, the length in vectors, and the first weight; weights are WIDTH apart. The sum
    is in float32, like the grid, because widening each value would take longer than adding it.
    """

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values, sums, factors = (
            context.make_array(kind)(context, builder, array).data
            for kind, array in zip(signature.args[:3], arguments, strict=False)
        )
        start, spacing, place, length, first_weight = cgutils.unpack_tuple(builder, arguments[3])
        whole = start.type
        kind = ir.FunctionType(_SINGLES, [_SINGLES] * 3)
        fused = cgutils.get_or_insert_function(builder.module, kind, f"llvm.fmuladd.v{WIDTH}f32")

        def at(data: Any, first: Any, step: Any, count: Any) -> Any:
            return builder.gep(data, [builder.add(first, builder.mul(step, count))])

        stretches = []
        for k in map(whole, range(SUPPORT)):
            weight = builder.load(at(factors, first_weight, whole(WIDTH), k))
            one = builder.insert_element(ir.Constant(_SINGLES, None), weight, I32(0))
            stretches.append(
                (at(values, start, spacing, k), shuffle(builder, one, one, [0] * WIDTH))
            )
        with cgutils.for_range(builder, length) as loop:
            total = ir.Constant(_SINGLES, [0.0] * WIDTH)
            for stretch, weight in stretches:
                address = at(stretch, whole(0), whole(WIDTH), loop.index)
                vector = builder.load(builder.bitcast(address, _SINGLES.as_pointer()), align=4)
                total = builder.call(fused, [vector, weight, total])
            if target.dtype == types.float64:
                total = builder.fpext(total, DOUBLES)
            address = at(sums, place, whole(WIDTH), loop.index)
            builder.store(total, builder.bitcast(address, total.type.as_pointer()), align=4)
        return context.get_dummy_value()

    return types.void(source, target, weights, types.UniTuple(types.intp, 5)), lower


@inline
def _aligned_scratch(size: int, dtype: Any) -> np.ndarray:
    spare = np.zeros(size + WIDTH, dtype)
    return spare[-np.int64(spare.ctypes.data) % LINE_BYTES // spare.itemsize :]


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
        top = _locate(theta * per_radian, weights, slot)
        left = _locate(phi * per_radian, weights, slot + SUPPORT)
        store(corners, index, fma(top, n_columns, left) * n_maps)
        store(signal, index, psi)

    # Rings are blended first, in whole cache lines, and then the columns of the result.
    ring_length, row_vectors = n_columns * n_maps, -(-n_maps // WIDTH)
    strip_vectors = -(-(SUPPORT * n_maps + WIDTH - 1) // WIDTH)
    strip_length, row_length = (strip_vectors + 1) * WIDTH, row_vectors * WIDTH
    strips = _aligned_scratch(WIDTH * strip_length, np.float32)
    by_sample = _aligned_scratch(WIDTH * row_length, np.float64)
    by_map = _aligned_scratch(row_length * WIDTH, np.float64)
    row_starts = np.arange(WIDTH) * row_length
    for index in range(0, n_samples, WIDTH):
        first_weight = index * 2 * SUPPORT
        for lane in range(WIDTH):
            if is_cold:
                ahead = corners[index + lane + _LOOK_AHEAD]
                for vector in range(strip_vectors):
                    for ring in range(SUPPORT):
                        prefetch(grid, ahead + ring * ring_length + vector * WIDTH)
            line = corners[index + lane] & -WIDTH
            layout = line, ring_length, lane * strip_length, strip_vectors, first_weight + lane
            _blend(grid, strips, weights, layout)
        first_weight += SUPPORT * WIDTH
        for lane in range(WIDTH):
            start = lane * strip_length + corners[index + lane] % WIDTH
            layout = start, n_maps, lane * row_length, row_vectors, first_weight + lane
            _blend(strips, by_sample, weights, layout)
        for first in range(0, n_maps, BLOCK):
            read_rows(by_sample, row_starts, 0, first, by_map)
        i, q, u = _sum_modes(by_map, terms, load(signal, index))
        sin, cos = sincos(fma(load(hwp, index), 4.0, 2.0 * response[2]))
        store(signal, index, response[0] * (i + response[1] * (q * cos + u * sin)))
