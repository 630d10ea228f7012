"""Estimating how much sky the input covers, from a small sample of its pointing."""

import math
from dataclasses import dataclass

import numpy as np

from hpcmap.accumulate.pointing import find_pixels
from hpcmap.accumulate.tiles import tile_sky
from hpcmap.base.team import Team
from hpcmap.read.catalog import Segment
from hpcmap.run.map_spec import MapSpec

_STRETCHES = (1024, 8192)
_LONG_RUN = 10**9  # samples; beside these, the larger sample costs nothing
_DEEP = 10  # samples a pixel
_ENOUGH_REPEATS = 30
_MOST_FOUND = 1 << 18
_SAMPLES_PER_LOOK, _FEWEST = 1 << 17, 64  # for the stretches of a rough estimate
_STRETCH = 512  # samples


@dataclass(frozen=True)
class Coverage:
    pixels: float
    tile_area: float  # pixels in the tiles that are hit, hit themselves or not
    is_estimate: bool = False  # and so perhaps too small


def widest_coverage(spec: MapSpec) -> Coverage:
    """The most sky that this many samples could cover."""
    tiling, n_samples = tile_sky(spec.options.nside, 1), sum(spec.samples.values())
    return Coverage(
        min(tiling.n_pixels, n_samples), min(tiling.n_pixels, n_samples << tiling.shift)
    )


def estimate_coverage(spec: MapSpec, team: Team) -> Coverage:
    """Read short stretches from all over the input, and extrapolate. Collective."""
    is_long = sum(spec.samples.values()) > _LONG_RUN
    for n_stretches in _STRETCHES[is_long:]:
        stretches, n_possible = _choose_stretches(spec, n_stretches)
        found = _pixels_in(stretches, spec, team)
        n_pixels, n_repeats = _extrapolate(found, n_possible)
        # The estimate rests on stretches that meet, which in a slow scan few do.
        if (
            n_repeats >= _ENOUGH_REPEATS
            or n_possible <= n_stretches
            or sum(map(len, found)) > _MOST_FOUND
        ):
            break
    tile_area, widest = _tile_area(spec, found, n_possible), widest_coverage(spec)
    if n_pixels > tile_area / 2 and sum(spec.samples.values()) > _DEEP * tile_area:
        n_pixels = tile_area  # a deep scan fills its tiles, and the estimate errs low
    return Coverage(min(n_pixels, tile_area, widest.pixels), tile_area, is_estimate=True)


def rough_tile_area(spec: MapSpec, team: Team) -> float:
    """For choices that only bear on speed, so a short input is hardly looked at. Collective."""
    count = min(max(sum(spec.samples.values()) // _SAMPLES_PER_LOOK, _FEWEST), _STRETCHES[1])
    stretches, n_possible = _choose_stretches(spec, count)
    return _tile_area(spec, _pixels_in(stretches, spec, team), n_possible)


def _tile_area(spec: MapSpec, found: list[np.ndarray], n_possible: int) -> float:
    shift = tile_sky(spec.options.nside, 1).shift
    n_tiles, _ = _extrapolate([np.unique(pixels >> shift) for pixels in found], n_possible)
    return min(n_tiles * (1 << shift), widest_coverage(spec).tile_area)


def _pixels_in(stretches: list[tuple[Segment, int]], spec: MapSpec, team: Team) -> list[np.ndarray]:
    found = []
    with team.together():
        for index, (segment, start) in enumerate(stretches):
            observation, reader = segment.observation, segment.observation.home_rank
            if team.rank == (index * team.size // len(stretches) if reader is None else reader):
                stop = min(start + _STRETCH, observation.n_samples)
                pointing = observation.read_pointing(segment.pair, start, stop)
                tags = find_pixels(spec.options.nside, spec.rotation, pointing, segment, start)
                found.append(np.unique(tags[tags >= 0]).astype(np.int32))
    return [pixels for part in team.allgather(found) for pixels in part]


def _choose_stretches(spec: MapSpec, count: int) -> tuple[list[tuple[Segment, int]], int]:
    """Stretches spread evenly over time and pairs, and the number that the input holds."""
    observations = spec.catalog.observations
    selected = [list(chosen.values()) for chosen in spec.catalog.selections]
    ends = np.cumsum(
        [-(-o.n_samples // _STRETCH) * len(s) for o, s in zip(observations, selected, strict=True)]
    )
    total = int(ends[-1])
    edges = np.linspace(0, total, min(total, count) + 1).astype(np.int64)
    # At random within even steps, so as not to beat against a periodic scan.
    picks = np.random.default_rng(0).integers(edges[:-1], edges[1:])
    stretches = []
    for pick, index in zip(picks, np.searchsorted(ends, picks, "right"), strict=True):
        stretch, pair = divmod(int(pick - (ends[index - 1] if index else 0)), len(selected[index]))
        stretches.append((Segment(observations[index], selected[index][pair]), stretch * _STRETCH))
    return stretches, total


def _extrapolate(found: list[np.ndarray], n_possible: int) -> tuple[float, int]:
    """Distinct values in `n_possible` stretches, by Chao's estimator for incidence data.

    Also returns how many were seen more than once. The estimate errs low where the
    depth is uneven, so it does not refuse a run that would fit.
    """
    _, counts = np.unique(np.concatenate(found), return_counts=True)
    once, twice = np.count_nonzero(counts == 1), np.count_nonzero(counts == 2)
    if not once:
        return float(len(counts)), len(counts)
    unseen = once * once / (2 * twice + 1)
    more = n_possible / len(found) - 1
    return len(counts) - unseen * math.expm1(-more * once / unseen), int(len(counts) - once)
