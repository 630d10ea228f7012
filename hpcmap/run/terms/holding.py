"""The pass that sends each sample to its pixel's owner, to be held there while terms are fitted."""

import contextlib
import functools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hpcmap.accumulate.pointing import CHI, HALF_DIFFERENCE, PSI, TAG
from hpcmap.accumulate.tiles import Tiling, tile_sky
from hpcmap.base.resources import format_size
from hpcmap.base.team import on_every_rank
from hpcmap.combine.scatter import Scatter
from hpcmap.errors import InputError
from hpcmap.options import MapOptions
from hpcmap.run.map_spec import MapSpec
from hpcmap.run.memory.coverage import rough_tile_area
from hpcmap.run.passes import Pass
from hpcmap.run.rounds import Round, round_length
from hpcmap.run.terms.priors import Fitted, Priors
from hpcmap.terms.held import arrivals as held
from hpcmap.terms.held.cells import Basis
from hpcmap.terms.held.packing import number_pixels
from hpcmap.terms.held.shelf import Shelf
from hpcmap.terms.held.store import HELD_BYTES, STREAMS, Store
from hpcmap.terms.held.thinning import Thinning
from hpcmap.terms.kinds.kind import Kind
from hpcmap.terms.mask import FitMask
from hpcmap.terms.segments import Segments, count_baselines
from hpcmap.terms.slow_modes import SlowModes

# What cannot go to the disk: for each row of samples that arrives and each amplitude owned;
# and on every rank, for each pair in each observation.
ROW_BYTES, AMPLITUDE_BYTES, SEGMENT_BYTES = 120, 160, 500
# For a rank: enough to share the work out roughly, and evenly; the second is for larger tiles.
_FEW_TILES, _MANY_TILES, _LARGEST_SHIFT = 32, 200, 14
WORKING_BYTES = 56 << 20  # a round on its way, and a bin while it is packed
_THINNED_BYTES = 4 << 20  # of those
_MOST_OWNERS = 16  # of a baseline's samples, on all but the fastest scans


def expected_amplitudes(spec: MapSpec) -> float:
    """Of one stream. Where the noise is still to be fitted, for the trial baselines."""
    options, catalog = spec.options, spec.catalog
    if not options.fits_terms:
        return 0
    unfitted: Fitted = {name: {} for name in STREAMS}
    seconds = Priors(spec, catalog.pair_names, unfitted).first_seconds()
    each = 1 + 2 * (options.hwp_harmonics or 0) + 360 / (options.ground_step or np.inf)
    return each * sum(map(len, catalog.selections)) + (
        count_baselines(catalog, seconds) if seconds else 0
    )


def kept_bytes(spec: MapSpec, ranks: int) -> int:
    """What the fitted terms take on each rank while they are subtracted."""
    listed = (12 << 20) + SEGMENT_BYTES * sum(map(len, spec.catalog.selections))
    return int(24 * expected_amplitudes(spec) / ranks) + listed * spec.options.fits_terms


def bytes_to_hold(spec: MapSpec, ranks: int) -> float:
    """A generous guess at what the fit takes on each rank, with all its samples in memory."""
    per_amplitude = AMPLITUDE_BYTES + ROW_BYTES * min(ranks, _MOST_OWNERS)
    samples = 1.25 * sample_bytes(spec.options) * sum(spec.samples.values())
    listed = SEGMENT_BYTES * sum(map(len, spec.catalog.selections))
    return WORKING_BYTES + listed + (samples + per_amplitude * expected_amplitudes(spec)) / ranks


def sample_bytes(options: MapOptions) -> int:
    words = bool(options.hwp_harmonics) + bool(options.ground_step) + 6 * options.deproject
    return HELD_BYTES + 4 * words


def tile_for_solver(nside: int, ranks: int, area: float) -> Tiling:
    """Many ranks get small tiles for the map, so that a patch is shared out too.

    Here each tile that a baseline crosses costs memory and traffic, so tiles are as large as the
    `area` of the survey, in pixels, allows.
    """
    tiling = tile_sky(nside, ranks)
    if ranks == 1:
        return tiling
    each = int(area) // ranks
    few, many = ((each // count).bit_length() - 1 for count in (_FEW_TILES, _MANY_TILES))
    shift = max(tiling.shift, min(few, tile_sky(nside, 1).shift), min(many, _LARGEST_SHIFT))
    return tiling._replace(shift=shift)


def hold_samples(
    data: Pass,
    segments: Segments,
    kinds: Sequence[Kind],
    shelf: Shelf,
    room: float,
    slow_modes: SlowModes | None,
) -> tuple[Store, np.ndarray]:
    """Also returns, for each segment, the samples that are usable and that the mask lets through.

    `room` is for the samples and the solver together. Collective.
    """
    spec, team = data.run.spec, data.run.team
    options = spec.options
    nside = options.fit_nside or options.nside
    reading = data.again("holding the samples")
    reading.run = replace(data.run, spec=replace(spec, options=replace(options, nside=nside)))
    area = rough_tile_area(reading.run.spec, team)
    tiling = tile_for_solver(nside, team.size, area)
    width = held.FIRST_EXTRA + sum(kind.n_words for kind in kinds)
    arrivals = held.Arrivals(shelf, width, int(segments.n_samples.sum()), tiling, area)
    fixed = WORKING_BYTES + sum(len(kind.owned) * kind.size for kind in kinds) * AMPLITUDE_BYTES
    fixed += len(segments) * (SEGMENT_BYTES + 16 * sum(kind.size for kind in kinds))
    counts = np.zeros((2, len(segments)), np.int64)

    def take(fields: np.ndarray) -> None:
        shelf.room = room - fixed - ROW_BYTES * arrivals.n_rows
        arrivals.add(fields)

    def refuse_if_short(to_come: float) -> None:
        needed = team.max(np.array([fixed + ROW_BYTES * (arrivals.n_rows + to_come) - room]))[0]
        if needed > 0:
            rest = ROW_BYTES * max(segments.first_baseline[-1] / team.size - arrivals.n_rows, 0)
            raise on_every_rank(
                InputError(
                    f"the {segments.first_baseline[-1]:,} baselines and other terms in time need "
                    f"at least {format_size(needed + rest * (not to_come))} more --memory on each "
                    "rank. More ranks, or a longer --destripe, would also do"
                )
            )

    refuse_if_short(segments.first_baseline[-1] / team.size)
    scatter = Scatter(team, tiling, round_length(team.size), width) if team.size > 1 else None
    for samples in reading:
        words = [word for kind in kinds for word in kind.words(samples)]
        with team.together():
            fields = _fields(samples, segments, spec.fit_mask, counts, words)
            if scatter is None:
                take(fields)
        if scatter:
            for records in scatter.send(fields, fields.shape[1]):
                with team.together():
                    take(records.T)
        if slow_modes:
            slow_modes.attitudes.note(samples)
        refuse_if_short(0)
    del scatter
    spins = options.spins or ()
    basis = Basis(
        np.isin(np.arange(max(spins, default=0) + 1), spins),
        2 * len(spins) - (0 in spins),
        0 if options.method == "fourier" else options.order + 1,
    )
    arrived, counts = arrivals.rows(), team.sum(counts)
    hold = functools.partial(
        Store,
        arrived=arrived,
        segments=segments,
        basis=basis,
        max_arc=spec.layout.max_arc,
        is_shared=spec.shares_one_fit,
        rcond=options.rcond,
    )
    bins = map(number_pixels, arrivals.bins())
    if slow_modes is None:
        with team.together():
            return hold(bins, shelf=shelf), counts
    share, spare = slow_modes.choose(counts[1].sum()), max(shelf.room - shelf.in_memory, 0) / 4
    with contextlib.closing(Shelf(_THINNED_BYTES + spare, shelf.folder)) as aside:
        thinning = Thinning(share, slow_modes.n_fits, arrived.baseline, aside)
        with team.together():
            store = hold(map(thinning.take_from, bins), shelf=shelf)
            thinned = hold(thinning.bins(), shelf=aside)
            thinned.factorise(n_words=3)
        slow_modes.measure(thinned)
    return store, counts


def _fields(
    samples: Round,
    segments: Segments,
    mask: FitMask | None,
    counts: np.ndarray,
    words: list[np.ndarray],
) -> np.ndarray:
    records, numbers = samples.records, segments.numbers(samples.stretches)
    fields = np.empty((held.FIRST_EXTRA + len(words), records.shape[1]))
    fields[held.PIXEL], fields[held.PSI] = records[TAG], records[PSI]
    fields[held.BASELINE] = np.repeat(*segments.runs(samples.stretches))
    fields[held.DIFFERENCE : held.SUM + 1] = records[HALF_DIFFERENCE:]
    for row, word in zip(fields[held.FIRST_EXTRA :], words, strict=True):
        row[:] = word
    if mask is not None:
        fields[held.PIXEL, mask.cuts(samples)] = -1
    phases = np.angle(segments.response[0, numbers])
    for (_, _, place), number, phase in zip(samples.stretches, numbers, phases, strict=True):
        with np.errstate(invalid="ignore", over="ignore"):
            fields[held.ANGLE, place] = 2 * records[CHI, place] + phase
        for count, tags in zip(counts, (records[TAG], fields[held.PIXEL]), strict=True):
            count[number] += np.count_nonzero(tags[place] >= 0)
    return fields
