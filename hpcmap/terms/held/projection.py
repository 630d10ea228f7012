"""W Z: taking out of the samples all that the sky and the leakage of their pixels can explain.

A cell's leakage terms are made orthogonal by Gram-Schmidt on its samples, and its response to Q
and U orthogonal to them. Normal equations would square their condition, which can be 1e6, and
leave Z too far from a projection for conjugate gradients. The combinations found are kept for
deep cells; for shallow ones they would outweigh the samples, and are found again each time.
"""

import math
from typing import NamedTuple

import numpy as np

from hpcmap.kernels.jit import inline, kernel
from hpcmap.kernels.lanes import WIDTH, Lanes, fma, spread, where
from hpcmap.kernels.memory import get, load, put, take
from hpcmap.solve.matrix import SMALLEST_PIVOT
from hpcmap.terms.held.arrivals import RADIANS_PER_UNIT
from hpcmap.terms.held.packing import (
    CHUNK_STEP,
    FIRST_BLOCK,
    FIRST_PIXEL,
    FIRST_STEP,
    IS_NARROW,
    IS_WIDE,
    N_STEPS,
    X_PER_UNIT,
    Plan,
)

# A combination with huge factors has few digits left, however much of it remains.
_SMALLEST_FOR_SIZE = 1e-20
_FLATTEST_SKY = 1e-9  # the smaller eigenvalue of S over the larger
_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(8))
_COSINE = tuple((-1) ** k / math.factorial(2 * k) for k in range(1, 9))
SKY_SUMS = 5  # of a pixel: r and then Q and U; or the three of S, the trace of A, and the weight


class Basis(NamedTuple):
    spins: np.ndarray  # whether each spin is fitted, up to the highest that is
    n_fourier: int
    n_legendre: int

    @property
    def n_terms(self) -> int:
        return max(self.n_fourier, self.n_legendre)

    @property
    def n_factors(self) -> int:
        return self.n_terms * (self.n_terms + 5) // 2


class Geometry(NamedTuple):
    """Where a bin's samples looked, and how much they count."""

    rows: np.ndarray
    psi: np.ndarray
    angle: np.ndarray  # of the response to Q + iU
    roots: np.ndarray  # square root of each row's weight; or of all, if there is only one
    gains: np.ndarray  # size of each row's response; likewise


class Factors(NamedTuple):
    cells: np.ndarray  # of the blocks of at least `least_steps`, in order
    least_steps: int
    sky: np.ndarray  # [pixel, 3]: the pseudo-inverse of S


class Scratch(NamedTuple):
    columns: np.ndarray  # for each step of a chunk: root weight, terms, c and s
    factors: np.ndarray
    shares: np.ndarray  # of each block of a chunk: how much of each column the data holds
    sky: np.ndarray  # [pixel, SKY_SUMS]
    lanes: np.ndarray


@inline
def sincos_of_word(word: Lanes) -> tuple[Lanes, Lanes]:
    """Good to 1e-11. Half the angle needs no reduction, which halves the cost."""
    x, s, c = word * (RADIANS_PER_UNIT / 2), _SINE, _COSINE
    y = x * x
    sine = fma(fma(fma(fma(y, s[7], s[6]), y, s[5]), y, s[4]), y, s[3])
    sine = x * fma(fma(fma(sine, y, s[2]), y, s[1]), y, 1.0)
    cosine = fma(fma(fma(fma(y, c[7], c[6]), y, c[5]), y, c[4]), y, c[3])
    cosine = fma(fma(fma(fma(cosine, y, c[2]), y, c[1]), y, c[0]), y, 1.0)
    twice = sine + sine
    return twice * cosine, fma(-twice, sine, 1.0)


@inline
def of_rows(table: np.ndarray, rows: Lanes) -> Lanes:
    if len(table) == 1:
        return where(rows > 0.0, table[0], 0.0)
    return take(table, rows)


@inline
def _fill(
    geometry: Geometry, basis: Basis, is_narrow: int, step: int, columns: np.ndarray, at: int
) -> Lanes:
    """One step's columns, each times the root of the weight, which is also returned."""
    rows = get(geometry.rows, step)
    root, k = of_rows(geometry.roots, rows), at + 1
    put(columns, at, root)
    if is_narrow:
        power, x = root, get(geometry.psi, step) * X_PER_UNIT
        for _ in range(basis.n_legendre):
            put(columns, k, power)
            power, k = power * x, k + 1
    elif basis.n_fourier:
        if basis.spins[0]:
            put(columns, k, root)
            k += 1
        if len(basis.spins) > 1:
            sin_psi, cos_psi = sincos_of_word(get(geometry.psi, step))
            sine, cosine = root * sin_psi, root * cos_psi
            for spin in range(1, len(basis.spins)):
                if basis.spins[spin]:
                    put(columns, k, cosine)
                    put(columns, k + 1, sine)
                    k += 2
                turned = fma(cosine, cos_psi, -sine * sin_psi)
                sine, cosine = fma(sine, cos_psi, cosine * sin_psi), turned
    sine, cosine = sincos_of_word(get(geometry.angle, step))
    gain = root * of_rows(geometry.gains, rows)
    put(columns, k, gain * cosine)
    put(columns, k + 1, gain * sine)
    return root


class _Block(NamedTuple):
    at: int  # its first column in the scratch
    stride: int
    n_steps: int
    is_wide: int
    n: int  # terms


@inline
def _block(plan: Plan, basis: Basis, chunk: int, index: int) -> _Block:
    stride, blocks = max(basis.n_fourier, basis.n_legendre) + 3, plan.blocks
    return _Block(
        int(blocks[index, FIRST_STEP] - plan.chunks[chunk, CHUNK_STEP]) * stride,
        stride,
        int(blocks[index, N_STEPS]),
        int(blocks[index, IS_WIDE]),
        basis.n_legendre if blocks[index, IS_NARROW] else basis.n_fourier,
    )


@inline
def _over_cell(sums: Lanes, block: _Block, lanes: np.ndarray) -> Lanes:
    if not block.is_wide:
        return sums
    put(lanes, 0, sums)
    total = 0.0
    for lane in range(WIDTH):
        total += lanes[lane]
    return spread(total)


@inline
def _dot(scratch: Scratch, block: _Block, first: int, second: int) -> Lanes:
    """Of two terms of each cell. Term -1 is the root of the weight."""
    sums, columns = spread(0.0), scratch.columns
    for step in range(block.n_steps):
        at = block.at + step * block.stride + 1
        sums = fma(get(columns, at + first), get(columns, at + second), sums)
    return _over_cell(sums, block, scratch.lanes)


@inline
def _entry(n: int, row: int, column: int) -> int:
    """The factors are n inverse squared norms, then the rows of a unit lower triangle."""
    return n + (row * (row - 1) >> 1 if row <= n else n * (n + 1) >> 1) + column


@inline
def _orthogonalise(
    scratch: Scratch, block: _Block, factors: np.ndarray, at: int, keeps: bool
) -> Lanes:
    """Change the columns in place, and if `keeps` say how. Returns each cell's rank."""
    n, columns, rank = block.n, scratch.columns, spread(0.0)
    weight = _dot(scratch, block, -1, -1)
    for slot in range(n * (n + 5) >> 1 if keeps else 0):
        put(factors, at + slot, spread(0.0))
    for k in range(n):
        size = spread(1.0)
        for j in range(k if keeps else 0):
            size += get(factors, at + _entry(n, k, j)) * get(factors, at + _entry(n, k, j))
        norm = _dot(scratch, block, k, k)
        usable = (norm > SMALLEST_PIVOT * weight) & (norm > _SMALLEST_FOR_SIZE * weight * size)
        inverse = where(usable, 1.0 / norm, 0.0)
        put(factors, at + k, inverse)
        rank += where(usable, 1.0, 0.0)
        for later in range(k + 1, n + 2):
            share = -inverse * _dot(scratch, block, k, later)
            for step in range(block.n_steps):
                place = block.at + step * block.stride + 1
                changed = fma(share, get(columns, place + k), get(columns, place + later))
                put(columns, place + later, changed)
            if keeps:
                put(factors, at + _entry(n, later, k), share)
                for j in range(k):
                    slot = at + _entry(n, later, j)
                    earlier = get(factors, at + _entry(n, k, j))
                    put(factors, slot, fma(share, earlier, get(factors, slot)))
    return rank


@inline
def _add_to_pixels(
    scratch: Scratch, pixels: np.ndarray, block: _Block, column: int, value: Lanes
) -> None:
    put(scratch.lanes, 0, value)
    for lane in range(1 if block.is_wide else WIDTH):
        scratch.sky[np.uint32(pixels[lane]), column] += scratch.lanes[lane]


@inline
def _invert(sums: np.ndarray, inverse: np.ndarray) -> int:
    """Returns the rank. Directions that the data leaves free are not taken out."""
    scale = 1 / sums[4]
    qq, qu, uu = sums[0] * scale, sums[1] * scale, sums[2] * scale
    mean, split = 0.5 * (qq + uu), math.sqrt(0.25 * (qq - uu) ** 2 + qu * qu)
    smallest = SMALLEST_PIVOT * sums[3] * scale
    if mean - split > max(_FLATTEST_SKY * (mean + split), smallest):
        scale /= qq * uu - qu * qu
        inverse[0], inverse[1], inverse[2] = uu * scale, -qu * scale, qq * scale
        return 2
    scale = scale / (2 * mean) ** 2 if mean + split > smallest else 0.0
    inverse[0], inverse[1], inverse[2] = qq * scale, qu * scale, uu * scale
    return 1 if scale else 0


@kernel
def factorise(
    plan: Plan, geometry: Geometry, basis: Basis, factors: Factors, scratch: Scratch
) -> int:
    """Fill `factors`, and leave the pixels' sums in the scratch. Returns the unknowns fitted."""
    kept, n_unknowns = 0, 0
    for chunk in range(len(plan.chunks) - 1):
        for index in range(plan.chunks[chunk, FIRST_BLOCK], plan.chunks[chunk + 1, FIRST_BLOCK]):
            block, pixels = _block(plan, basis, chunk, index), plan.pixels[index]
            first, is_narrow = plan.blocks[index, FIRST_STEP], plan.blocks[index, IS_NARROW]
            for step in range(block.n_steps):
                at = block.at + step * block.stride
                _fill(geometry, basis, is_narrow, first + step, scratch.columns, at)
            n, keeps = block.n, block.n_steps >= factors.least_steps
            trace = _dot(scratch, block, n, n) + _dot(scratch, block, n + 1, n + 1)
            _add_to_pixels(scratch, pixels, block, 3, trace)
            _add_to_pixels(scratch, pixels, block, 4, _dot(scratch, block, -1, -1))
            target = factors.cells if keeps else scratch.factors
            put(scratch.shares, 0, _orthogonalise(scratch, block, target, kept * keeps, keeps))
            kept += keeps * (n * (n + 5) >> 1)
            for lane in range(1 if block.is_wide else WIDTH):
                n_unknowns += int(scratch.shares[lane])
            for k in range(3):
                product = _dot(scratch, block, n + k // 2, n + (k + 1) // 2)
                _add_to_pixels(scratch, pixels, block, k, product)
    for pixel in range(len(factors.sky)):
        n_unknowns += _invert(scratch.sky[pixel], factors.sky[pixel])
    return n_unknowns


@inline
def _measure(
    scratch: Scratch, block: _Block, values: np.ndarray, first: int, shares_at: int
) -> None:
    """Each column's product with the data, two at a time so that the additions overlap."""
    columns, last = scratch.columns, block.n + 1
    for k in range(0, last + 1, 2):
        even, odd, other = spread(0.0), spread(0.0), min(k + 1, last)
        for step in range(block.n_steps):
            at, value = block.at + step * block.stride + 1, get(values, first + step)
            even = fma(get(columns, at + k), value, even)
            odd = fma(get(columns, at + other), value, odd)
        put(scratch.shares, shares_at + k, _over_cell(even, block, scratch.lanes))
        put(scratch.shares, shares_at + other, _over_cell(odd, block, scratch.lanes))


@kernel
def project_difference(
    plan: Plan,
    geometry: Geometry,
    basis: Basis,
    factors: Factors,
    scratch: Scratch,
    values: np.ndarray,
) -> None:
    """Turn `values` into W Z `values`, and leave each pixel's Q and U in the scratch."""
    shares, sky, columns, kept = scratch.shares, scratch.sky, scratch.columns, 0
    for chunk in range(len(plan.chunks) - 1):
        start, stop = plan.chunks[chunk, FIRST_BLOCK], plan.chunks[chunk + 1, FIRST_BLOCK]
        pixels = range(plan.chunks[chunk, FIRST_PIXEL], plan.chunks[chunk + 1, FIRST_PIXEL])
        for pixel in pixels:
            sky[pixel, 0] = sky[pixel, 1] = 0.0
        kept_before = kept
        for index in range(start, stop):
            block = _block(plan, basis, chunk, index)
            first, is_narrow = plan.blocks[index, FIRST_STEP], plan.blocks[index, IS_NARROW]
            n, out = block.n, (index - start) * block.stride
            for step in range(block.n_steps):
                at = block.at + step * block.stride
                root = _fill(geometry, basis, is_narrow, first + step, columns, at)
                put(values, first + step, root * get(values, first + step))
            is_kept = block.n_steps >= factors.least_steps
            if n and not is_kept:
                _orthogonalise(scratch, block, scratch.factors, 0, False)
            _measure(scratch, block, values, first, out)
            for k in range(n + 1, -1, -1):
                share = get(shares, out + k)
                for j in range(min(k, n) * is_kept):
                    factor = get(factors.cells, kept + _entry(n, k, j))
                    share = fma(factor, get(shares, out + j), share)
                if k >= n:
                    _add_to_pixels(scratch, plan.pixels[index], block, k - n, share)
                elif is_kept:
                    put(shares, out + k, share * get(factors.cells, kept + k))
                else:
                    put(shares, out + k, share * get(scratch.factors, k))
            kept += is_kept * (n * (n + 5) >> 1)
        for pixel in pixels:
            r_q, r_u, inverse = sky[pixel, 0], sky[pixel, 1], factors.sky[pixel]
            sky[pixel, 0] = inverse[0] * r_q + inverse[1] * r_u
            sky[pixel, 1] = inverse[1] * r_q + inverse[2] * r_u
        for index in range(start, stop):
            block, first = _block(plan, basis, chunk, index), plan.blocks[index, FIRST_STEP]
            n, out = block.n, (index - start) * block.stride
            places = load(plan.pixels, index * WIDTH) * SKY_SUMS
            put(shares, out + n, take(sky, places))
            put(shares, out + n + 1, take(sky, places + 1.0))
            if block.n_steps >= factors.least_steps:
                for j in range(n):
                    share = get(shares, out + j)
                    for k in range(j + 1, n + 2):
                        factor = get(factors.cells, kept_before + _entry(n, k, j))
                        share = fma(factor, get(shares, out + k), share)
                    put(shares, out + j, share)
                kept_before += n * (n + 5) >> 1
            for step in range(block.n_steps):
                at, model = block.at + step * block.stride, spread(0.0)
                for k in range(n + 2):
                    model = fma(get(columns, at + 1 + k), get(shares, out + k), model)
                put(values, first + step, get(columns, at) * (get(values, first + step) - model))


@kernel
def project_sum(
    plan: Plan, rows: np.ndarray, roots: np.ndarray, scratch: Scratch, values: np.ndarray
) -> None:
    """The same for half the sum, of which a pixel explains only the weighted mean."""
    sky, weights = scratch.sky, scratch.columns
    for chunk in range(len(plan.chunks) - 1):
        start, stop = plan.chunks[chunk, FIRST_BLOCK], plan.chunks[chunk + 1, FIRST_BLOCK]
        origin = plan.chunks[chunk, CHUNK_STEP]
        for pixel in range(plan.chunks[chunk, FIRST_PIXEL], plan.chunks[chunk + 1, FIRST_PIXEL]):
            sky[pixel, 0] = sky[pixel, 1] = 0.0
        for index in range(start, stop):
            first, total, weight = plan.blocks[index, FIRST_STEP], spread(0.0), spread(0.0)
            for step in range(first, first + plan.blocks[index, N_STEPS]):
                root = of_rows(roots, get(rows, step))
                put(weights, step - origin, root * root)
                total, weight = fma(root * root, get(values, step), total), fma(root, root, weight)
            put(scratch.lanes, 0, total)
            put(scratch.lanes, 1, weight)
            for lane in range(WIDTH):
                sky[np.uint32(plan.pixels[index, lane]), 0] += scratch.lanes[lane]
                sky[np.uint32(plan.pixels[index, lane]), 1] += scratch.lanes[WIDTH + lane]
        for index in range(start, stop):
            first, places = plan.blocks[index, FIRST_STEP], get(plan.pixels, index) * SKY_SUMS
            mean = take(sky, places) / take(sky, places + 1.0)
            for step in range(first, first + plan.blocks[index, N_STEPS]):
                put(values, step, get(weights, step - origin) * (get(values, step) - mean))
