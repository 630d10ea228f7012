"""From a reader's samples to checked records that carry their pixel number."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from hpcmap.errors import InputError
from hpcmap.kernels.jit import inline, kernel
from hpcmap.kernels.lanes import WIDTH, Lanes, floor, interleave, sqrt, where
from hpcmap.kernels.memory import load, store
from hpcmap.kernels.trig import atan2, sincos
from hpcmap.read.catalog import Segment
from hpcmap.read.observation import Samples

# The fields of a record. TAG is pixel + MODEL_STEP * (which PairModel applies), or one of the
# negative codes below. CHI is psi + 2 hwp.
TAG, PSI, CHI, HALF_DIFFERENCE, HALF_SUM = range(5)
RECORD = 5
MODEL_STEP = 1 << 30

FLAGGED, NON_FINITE = -1, -2
_BAD_THETA, _BAD_PHI, _BAD_PSI, _BAD_HWP = -3, -4, -5, -6
_FIELD_AT_FAULT = {_BAD_THETA: "theta", _BAD_PHI: "phi", _BAD_PSI: "psi", _BAD_HWP: "hwp"}
_POLE_SLACK = 1e-6  # pi in float32 is 9e-8 too large
_LARGEST_ANGLE = 1e12  # beyond this, float64 cannot hold an angle to 1e-4 rad
_COUNT_STEP = 1 << 31
_BOOL, _FLOATS = np.dtype(bool), (np.dtype(np.float64), np.dtype(np.float32))

NO_ROTATION = np.empty((0, 3))


class Locator:
    """Collects up to `capacity` records, as `records[field, sample]`."""

    def __init__(self, nside: int, rotation: np.ndarray, capacity: int) -> None:
        self.nside, self._rotation = nside, rotation
        padded = capacity + WIDTH
        self.records = np.empty((RECORD, padded))
        self.count = 0
        self._converted = list(np.empty((6, padded)))
        self._no_hwp = np.zeros(padded)
        self._no_flags = np.zeros(padded, bool)

    def add(self, samples: Samples, model: int, segment: Segment, start: int) -> tuple[int, int]:
        """Append the samples' records. Returns how many are flagged, and how many not finite."""
        n, flags = len(samples.theta), samples.flags
        hwp = self._no_hwp[:n] if samples.hwp is None else samples.hwp
        streams = (samples.theta, samples.phi, samples.psi, hwp, samples.d1, samples.d2)
        if flags is None:
            flags = self._no_flags[:n]
        elif flags.dtype != _BOOL or not flags.flags.c_contiguous:
            flags = flags != 0
        if self.count + n + WIDTH > self.records.shape[1] or {*map(len, streams), len(flags)} != {
            n
        }:
            raise RuntimeError(f"{segment.observation.label}: a read gave the wrong length")
        n_flagged, n_faulty = divmod(
            _locate(
                *map(_as_floats, streams, self._converted),
                (flags if n >= WIDTH else np.resize(flags, WIDTH)).view(np.uint8),
                self._rotation,
                float(self.nside),
                float(model * MODEL_STEP),
                self.records,
                self.count,
                n,
            ),
            _COUNT_STEP,
        )
        self.count += n
        if n_faulty and (tags := self.records[TAG, self.count - n : self.count]).min() < NON_FINITE:
            index = int(np.argmax(tags < NON_FINITE))
            raise _out_of_range(samples, _FIELD_AT_FAULT[int(tags[index])], index, segment, start)
        return n_flagged, n_faulty


def find_pixels(
    nside: int, rotation: np.ndarray, pointing: Sequence[Any], segment: Segment, start: int = 0
) -> np.ndarray:
    """Of theta, phi and perhaps flags. Samples that are not usable get a negative pixel."""
    theta, phi, *flags = pointing
    locator, zeros = Locator(nside, rotation, len(theta)), np.zeros(len(theta))
    locator.add(Samples(theta, phi, zeros, zeros, zeros, None, *flags), 0, segment, start)
    return locator.records[TAG, : len(theta)].astype(np.int64)


def _out_of_range(
    samples: Samples, field: str, index: int, segment: Segment, start: int
) -> InputError:
    observation = segment.observation
    rule = "a colatitude is from 0 to pi radians" if field == "theta" else "too large for radians"
    return InputError(
        f"{observation.label}: {observation.dataset_name(segment.pair, field)} is out of range: "
        f"sample {start + index} is {getattr(samples, field)[index]:g} and is not flagged; {rule}"
    )


def _as_floats(stream: np.ndarray, spare: np.ndarray) -> np.ndarray:
    """The stream as the kernel takes it: native, contiguous and at least WIDTH long."""
    n = len(stream)
    if n >= WIDTH and stream.dtype in _FLOATS and stream.flags.c_contiguous:
        return stream
    with np.errstate(invalid="ignore", over="ignore"):  # junk may lie under a flag
        spare[:n] = stream
    return spare[: max(n, WIDTH)]


@inline
def _nested_pixel(z: Lanes, sin_theta: Lanes, phi: Lanes, nside: float) -> Lanes:
    """The HEALPix projection (Gorski et al. 2005), with both zones worked out in every lane."""
    quarters = phi * (2 / math.pi)
    quarters -= 4.0 * floor(quarters * 0.25)
    quarters = where(quarters < 4.0, quarters, 0.0)

    # In the equatorial belt, count the two families of diagonal pixel edges.
    along, tilt = nside * (0.5 + quarters), nside * (z * 0.75)
    rising, falling = floor(along - tilt), floor(along + tilt)
    rising_face, falling_face = floor(rising * (1 / nside)), floor(falling * (1 / nside))
    belt_face = where(
        rising_face == falling_face,
        where(rising_face == 4.0, 4.0, rising_face + 4.0),
        where(rising_face < falling_face, rising_face, falling_face + 8.0),
    )
    belt_x = falling - falling_face * nside
    belt_y = (nside - 1.0) - (rising - rising_face * nside)

    # In the caps, count outwards from the pole. Close to it, 1 - |z| has lost its digits.
    column = floor(quarters)
    across = quarters - column
    depth = where(abs(z) < 0.99, 3.0 * (1.0 - abs(z)), 3.0 * sin_theta * sin_theta / (1.0 + abs(z)))
    radius = nside * sqrt(depth)
    east, west = floor(across * radius), floor((1.0 - across) * radius)
    last = nside - 1.0
    east, west = where(east < last, east, last), where(west < last, west, last)
    north, in_belt = z > 0.0, abs(z) <= 2 / 3

    face = where(in_belt, belt_face, where(north, column, column + 8.0))
    x = where(in_belt, belt_x, where(north, last - west, east))
    y = where(in_belt, belt_y, where(north, last - east, west))
    return face * (nside * nside) + interleave(x, y)


@inline
def _turn(matrix: np.ndarray, x: Lanes, y: Lanes, z: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    return (
        matrix[0, 0] * x + matrix[0, 1] * y + matrix[0, 2] * z,
        matrix[1, 0] * x + matrix[1, 1] * y + matrix[1, 2] * z,
        matrix[2, 0] * x + matrix[2, 1] * y + matrix[2, 2] * z,
    )


@inline
def _change_frame(
    matrix: np.ndarray, z: Lanes, sin_theta: Lanes, phi: Lanes, psi: Lanes
) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Rotate the line of sight and the local south, and measure the angles again."""
    sin_phi, cos_phi = sincos(phi)
    x, y, new_z = _turn(matrix, sin_theta * cos_phi, sin_theta * sin_phi, z)
    south_x, south_y, south_z = _turn(matrix, z * cos_phi, z * sin_phi, -sin_theta)
    new_phi, new_sin_theta = atan2(y, x), sqrt(x * x + y * y)
    sin_phi, cos_phi = sincos(new_phi)
    to_south = new_z * (south_x * cos_phi + south_y * sin_phi) - south_z * new_sin_theta
    to_east = south_y * cos_phi - south_x * sin_phi
    return new_z, new_sin_theta, new_phi, psi + atan2(to_east, to_south)


@kernel
def _locate(
    thetas: np.ndarray,
    phis: np.ndarray,
    psis: np.ndarray,
    hwps: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
    flags: np.ndarray,
    rotation: np.ndarray,
    nside: float,
    tag_offset: float,
    records: np.ndarray,
    position: int,
    count: int,
) -> int:
    """Of the first `count`, returns the number flagged times _COUNT_STEP, plus the faulty."""
    n, field = len(thetas), records.shape[1]
    for block in range(0, n, WIDTH):
        i = min(block, n - WIDTH)  # the last block overlaps the one before
        theta, phi, psi, hwp = load(thetas, i), load(phis, i), load(psis, i), load(hwps, i)
        d1, d2 = 0.5 * load(first, i), 0.5 * load(second, i)

        code = where(abs(hwp) <= _LARGEST_ANGLE, 0.0, _BAD_HWP)
        code = where(abs(psi) <= _LARGEST_ANGLE, code, _BAD_PSI)
        code = where(abs(phi) <= _LARGEST_ANGLE, code, _BAD_PHI)
        code = where(abs(theta - math.pi / 2) <= math.pi / 2 + _POLE_SLACK, code, _BAD_THETA)
        zero_if_finite = theta * 0.0 + phi * 0.0 + psi * 0.0 + hwp * 0.0 + d1 * 0.0 + d2 * 0.0
        code = where(zero_if_finite == 0.0, code, NON_FINITE)
        code = where(load(flags, i) == 0.0, code, FLAGGED)
        good = code == 0.0

        sin_theta, z = sincos(where(good, theta, 0.0))
        phi = where(good, phi, 0.0)
        if len(rotation):
            z, sin_theta, phi, psi = _change_frame(rotation, z, sin_theta, phi, psi)
        pixel = _nested_pixel(z, sin_theta, phi, nside)

        store(records, TAG * field + position + i, where(good, pixel + tag_offset, code))
        store(records, PSI * field + position + i, psi)
        store(records, CHI * field + position + i, psi + 2.0 * hwp)
        store(records, HALF_DIFFERENCE * field + position + i, d1 - d2)
        store(records, HALF_SUM * field + position + i, d1 + d2)
    n_flagged = n_faulty = 0
    for i in range(count):
        tag = records[TAG, np.uint64(position + i)]
        n_flagged, n_faulty = n_flagged + (tag == FLAGGED), n_faulty + (tag < FLAGGED)
    return n_flagged * _COUNT_STEP + n_faulty
