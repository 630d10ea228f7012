"""The sums from which every pair's amplitudes are fitted together with the sky."""

import math
from collections.abc import Sequence

import numpy as np

from hpcmap.accumulate.pointing import HALF_DIFFERENCE, HALF_SUM, PSI
from hpcmap.accumulate.tiles import aligned_zeros
from hpcmap.kernels.jit import kernel
from hpcmap.kernels.lanes import WIDTH, spread, sqrt, where
from hpcmap.kernels.memory import BLOCK, add_to_rows, get, load, put
from hpcmap.kernels.trig import sincos
from hpcmap.subpixel.geometry import Placed, field, sky_response
from hpcmap.subpixel.owners import Visit, row_starts
from hpcmap.subpixel.temperature import (
    CROSS,
    GAIN,
    N_TEMPLATES,
    PLUS,
    POINTING_X,
    POINTING_Y,
    SIZE,
    TRUST,
    Templates,
)

# A sample's vector is the six templates, a constant, and half the difference.
CONSTANT, DATA = N_TEMPLATES, N_TEMPLATES + 1
VECTOR = 8
N_REGIONS = 128  # of the sky, whose scatter gives the errors

# In a pixel: c and s times the vector, and then these.
_CC, _CS, _SS, _WEIGHT, _COUNT, _COS_2PSI, _SIN_2PSI = range(2 * VECTOR, 2 * VECTOR + 7)
_PIXEL_WIDTH = 24
# In a region: the vector's products with itself, and then these.
_PRODUCTS = np.tril_indices(VECTOR)
_PLATE_COS, _PLATE_SIN, _RESPONSE, _SAMPLES = range(36, 40)
_REGION_WIDTH = 40
_FEWEST_BLOCKS = 64  # so they are large, and hold noise that is correlated along the scan
_BATCH = 1 << 14


class TemplateSums:
    """Samples count by their weight times their pixel's trust. All of it is collective."""

    def __init__(self, templates: Templates, n_pairs: int, n_groups: int) -> None:
        self._templates, owned = templates, templates.owned
        self.team, self.pixels = owned.team, owned.pixels
        n_pixels = int(self.team.sum(np.array([owned.n_rows]))[0])
        self._block_shift = max((n_pixels // _FEWEST_BLOCKS).bit_length() - 1, 0)
        # Of half the sum less the temperature map: the weighted sum, and that of its square.
        self.sum_misfit = np.zeros((n_pairs, 2, WIDTH))
        self._regions = np.zeros((n_pairs, N_REGIONS, _REGION_WIDTH))
        shape = n_groups, owned.n_rows + 1, _PIXEL_WIDTH
        self._turn = aligned_zeros(math.prod(shape)).reshape(shape)
        # For this rank's pixels: each pair's sums of c and s times its vector, and the sums
        # over all pairs of c c, c s, s s, the weight and the trust.
        self.with_sky = np.empty((n_pairs, owned.n_rows, 2, VECTOR), np.float32)
        self.sky = np.zeros((owned.n_rows, 5))
        self.noise = np.zeros((n_pairs, VECTOR, VECTOR))  # as `products`, of `Templates.noise`

    def add(self, samples: Placed, pair: int, group: int) -> None:
        visit = Visit(self._templates.owned, samples.pixels)
        values, added = self._templates.at(samples, visit), visit.blank(self._turn)
        regions = self.region_of(samples.pixels)
        scratch = np.empty(WIDTH, np.int64), np.empty((2, _REGION_WIDTH, WIDTH))
        _add(
            samples,
            values,
            visit.rows,
            regions,
            added,
            self._regions[pair],
            self.sum_misfit[pair],
            *scratch,
        )
        visit.hand_over(added, self._turn, group)

    def finish_turn(self, pairs: Sequence[int]) -> None:
        """Each group of ranks has been through one of these pairs."""
        for pair, sums in zip(pairs, self._turn[:, 1:], strict=False):
            for start in range(0, len(sums), _BATCH):
                part = slice(start, min(start + _BATCH, len(sums)))
                self.with_sky[pair, part] = sums[part, :_CC].reshape(-1, 2, VECTOR)
                self.sky[part] += sums[part, _CC : _COUNT + 1]
                noise = self._templates.noise[1:][part].astype(float)
                self.noise[pair] += _noise_products(noise, sums[part])
        self._turn[:] = 0

    def finish(self) -> None:
        del self._turn
        self.team.sum(self.noise)
        self.sum_misfit = self.team.sum(self.sum_misfit.sum(axis=2))
        totals = self.team.sum(self._regions).sum(axis=1)
        self.products = np.empty((*self._regions.shape[:2], VECTOR, VECTOR))  # [pair, region]
        for rows, columns in (_PRODUCTS, _PRODUCTS[::-1]):
            self.products[:, :, rows, columns] = self._regions[:, :, :_PLATE_COS]
        self.n_samples = totals[:, _SAMPLES]
        # The mean of the response times exp(4i hwp), which is 1 in size if no plate turns.
        phasors = totals[:, _PLATE_COS] + 1j * totals[:, _PLATE_SIN]
        self.phasors = phasors / np.where(totals[:, _RESPONSE] > 0, totals[:, _RESPONSE], 1)

    def region_of(self, pixels: np.ndarray) -> np.ndarray:
        """A region is a block of pixels, or a few that are far apart."""
        return (pixels.astype(np.int64) >> self._block_shift) * 2654435761 >> 25 & N_REGIONS - 1


def _noise_products(noise: np.ndarray, sums: np.ndarray) -> np.ndarray:
    """The weighted products of the templates' noise, over the angles that each pixel was seen at.

    Pixels are not square, so noise of spin 0 goes with that of spin 2 where angles are uneven.
    """
    products, scalars = np.zeros((VECTOR, VECTOR)), [GAIN, SIZE, DATA]
    weighted = noise.T * sums[:, _WEIGHT]
    products[np.ix_(scalars, scalars)] = weighted[scalars] @ noise[:, scalars]
    for both in ([POINTING_X, POINTING_Y], [PLUS, CROSS]):
        products[both, both] = np.sum(weighted[both] * noise.T[both]) / 2
    plus, cross, cos, sin = noise[:, PLUS], noise[:, CROSS], sums[:, _COS_2PSI], sums[:, _SIN_2PSI]
    for k, turned in ((PLUS, cos * plus + sin * cross), (CROSS, cos * cross - sin * plus)):
        products[k, scalars] = products[scalars, k] = turned @ noise[:, scalars]
    return products


@kernel
def _add(
    samples: Placed,
    templates: np.ndarray,
    rows: np.ndarray,
    regions: np.ndarray,
    pixel_sums: np.ndarray,
    region_sums: np.ndarray,
    sum_misfit: np.ndarray,
    starts: np.ndarray,
    scratch: np.ndarray,
) -> None:
    vector, sums, records = scratch[0], scratch[1], samples.records
    for first in range(0, len(samples.pixels), WIDTH):
        trust = field(templates, TRUST, first)
        is_used = trust > 0.0
        weight = where(is_used, trust * load(samples.weights, first), 0.0)
        for k in range(N_TEMPLATES):
            put(vector, k, field(templates, k, first))
        put(vector, CONSTANT, spread(1.0))
        put(vector, DATA, where(is_used, field(records, HALF_DIFFERENCE, first), 0.0))
        c, s = sky_response(samples, first)
        misfit = where(is_used, field(records, HALF_SUM, first) - 2.0 * get(vector, GAIN), 0.0)
        put(sum_misfit, 0, get(sum_misfit, 0) + weight * misfit)
        put(sum_misfit, 1, get(sum_misfit, 1) + weight * misfit * misfit)

        for k in range(VECTOR):
            put(sums, k, weight * c * get(vector, k))
            put(sums, VECTOR + k, weight * s * get(vector, k))
        put(sums, _CC, weight * c * c)
        put(sums, _CS, weight * c * s)
        put(sums, _SS, weight * s * s)
        put(sums, _WEIGHT, weight)
        put(sums, _COUNT, trust)
        sine, cosine = sincos(where(is_used, 2.0 * field(records, PSI, first), 0.0))
        put(sums, _COS_2PSI, weight * cosine)
        put(sums, _SIN_2PSI, weight * sine)
        row_starts(pixel_sums, rows, first, starts)
        for column in range(0, _PIXEL_WIDTH, BLOCK):
            add_to_rows(pixel_sums, starts, 0, column, sums)

        entry = 0
        for k in range(VECTOR):
            weighted = weight * get(vector, k)
            for j in range(k + 1):
                put(sums, entry, weighted * get(vector, j))
                entry += 1
        put(sums, _PLATE_COS, weight * (c * cosine + s * sine))
        put(sums, _PLATE_SIN, weight * (s * cosine - c * sine))
        put(sums, _RESPONSE, weight * sqrt(c * c + s * s))
        put(sums, _SAMPLES, trust)
        for lane in range(WIDTH):
            starts[lane] = regions[np.uint64(first + lane)] * _REGION_WIDTH
        for column in range(0, _REGION_WIDTH, BLOCK):
            add_to_rows(region_sums, starts, 0, column, sums)
