"""Removing a pair's leakage terms from its normal equations, and adding up what remains.

With the pair's matrix [[A, B], [B', C]] and right-hand side [a, b], its share of the sky's
equations is S = A - B C+ B' and r = a - B C+ b. Cholesky steps with diagonal pivoting give
both, and stop at the rank of C, which is often deficient.

Shares pass between kernels as `shares[block, column, lane]`.
"""

import numpy as np

from hpcmap.accumulate.arcs import HALF
from hpcmap.accumulate.layout import ABSENT, WEIGHT, Layout
from hpcmap.accumulate.table import PixelTable, prefetch_row_number, row_for
from hpcmap.kernels.jit import kernel
from hpcmap.kernels.lanes import WIDTH, any_lane, spread, where
from hpcmap.kernels.memory import BLOCK, add_to_rows, get, prefetch, put
from hpcmap.solve.matrix import (
    SMALLEST_PIVOT,
    Scratch,
    assemble,
    entry,
    largest_diagonal,
    pick_column,
    read_pixels,
    subtract_outer,
)

# The columns of a share, after the eight that every layout begins with.
S_QQ, S_QU, S_UU, R_Q, R_U, SUM_Q, SUM_U, LEGENDRE_FITS = range(8, 16)
P2_COS, P2_SIN, FITS, WIDEST_ARC = range(16, 20)  # only for coverage.fits
N_COLUMNS = 24


def share_stride(layout: Layout) -> int:
    return LEGENDRE_FITS + 1 if layout.p2 == ABSENT else WIDEST_ARC + 1


@kernel
def eliminate(
    rows: np.ndarray, n_pixels: int, layout: Layout, scratch: Scratch, shares: np.ndarray
) -> int:
    """Turn flat rows of sums into shares. Returns how many pixels were fitted by polynomials."""
    starts, sums, matrix, column = scratch
    n = layout.n_terms
    n_legendre = 0.0
    for first in range(0, n_pixels, WIDTH):
        read_pixels(rows, layout.stride, first, n_pixels, starts, sums)
        narrow = assemble(layout, sums, matrix)
        smallest = SMALLEST_PIVOT * get(sums, WEIGHT)
        for _ in range(n):
            pivot, chosen = largest_diagonal(matrix, n)
            usable = pivot > smallest
            if not any_lane(usable):
                break
            pick_column(matrix, n + 2, n, chosen, column)
            scale = where(usable, 1.0 / pivot, 0.0)
            subtract_outer(matrix, n + 2, column, scale)
            # The data's row is the last, and has no diagonal element.
            data, value = entry(n + 2, 0), get(matrix, entry(n + 2, 0))
            for term in range(1, n):
                value = where(chosen == term, get(matrix, data + term), value)
            for term in range(n + 2):
                put(
                    matrix,
                    data + term,
                    get(matrix, data + term) - scale * value * get(column, term),
                )

        out = first // WIDTH * N_COLUMNS
        for common in range(S_QQ):
            put(shares, out + common, get(sums, common))
        put(shares, out + S_QQ, get(matrix, entry(n, n)))
        put(shares, out + S_QU, get(matrix, entry(n + 1, n)))
        put(shares, out + S_UU, get(matrix, entry(n + 1, n + 1)))
        for part in range(2):
            put(shares, out + R_Q + part, get(matrix, entry(n + 2, n + part)))
            ideal = layout.sum_response == ABSENT
            put(
                shares,
                out + SUM_Q + part,
                spread(0.0) if ideal else get(sums, layout.sum_response + part),
            )
        put(shares, out + LEGENDRE_FITS, where(narrow, 1.0, 0.0))
        if layout.p2 != ABSENT:
            put(shares, out + P2_COS, get(sums, layout.p2))
            put(shares, out + P2_SIN, get(sums, layout.p2 + 1))
            put(shares, out + FITS, spread(1.0))
            arc = spread(0.0) if layout.arc == ABSENT else 2.0 * get(sums, layout.arc + HALF)
            put(shares, out + WIDEST_ARC, arc)
        if layout.arc != ABSENT:
            for lane in range(min(WIDTH, n_pixels - first)):
                n_legendre += shares[first // WIDTH, LEGENDRE_FITS, lane]
    return int(n_legendre)


@kernel
def add_shares(
    totals: PixelTable, pixels: np.ndarray, shares: np.ndarray, starts: np.ndarray
) -> None:
    """Add shares to the totals of all pairs. `starts` is scratch; `shares` is changed."""
    values, stride, n = totals.values, totals.stride, len(pixels)
    for i in range(n):
        prefetch_row_number(totals, np.int64(pixels[min(i + 4 * WIDTH, n - 1)]))
        starts[i] = row_for(totals, np.int64(pixels[i])) * stride
    for i in range(n, n + 3 * WIDTH):
        starts[i] = 0
    for first in range(0, n, WIDTH):
        block = shares[first // WIDTH]
        for lane in range(WIDTH):
            for column in range(0, stride, BLOCK):
                prefetch(values, starts[first + 2 * WIDTH + lane] + column)
            if stride > WIDEST_ARC:
                place = starts[first + lane] + WIDEST_ARC
                values[place] = max(values[place], block[WIDEST_ARC, lane])
                block[WIDEST_ARC, lane] = 0.0
        for column in range(0, stride, BLOCK):
            add_to_rows(values, starts, first, column, block)


@kernel
def merge_totals(totals: PixelTable, numbered: np.ndarray) -> None:
    """Add totals made elsewhere, given as rows with their pixel in front."""
    values = totals.values
    for i in range(len(numbered)):
        start = row_for(totals, np.int64(numbered[i, 0])) * totals.stride
        for column in range(totals.stride):
            ours, theirs = values[start + column], numbered[i, 1 + column]
            values[start + column] = max(ours, theirs) if column == WIDEST_ARC else ours + theirs


@kernel
def read_totals(
    rows: np.ndarray, stride: int, n_pixels: int, starts: np.ndarray, shares: np.ndarray
) -> None:
    """Lay flat rows of totals out as shares."""
    for first in range(0, n_pixels, WIDTH):
        read_pixels(rows, stride, first, n_pixels, starts, shares[first // WIDTH])
