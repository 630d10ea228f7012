"""The samples that one rank reads between two meetings of the ranks."""

from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hpcmap.accumulate.pointing import Locator
from hpcmap.base.stopwatch import Stopwatch
from hpcmap.read.catalog import Segment
from hpcmap.run.map_spec import MapSpec
from hpcmap.run.timeline import Piece, Selection, take_samples


def round_length(ranks: int) -> int:
    """Samples that a rank reads between collectives; more with many ranks, for fewer messages."""
    return max(1 << 17, 256 * ranks)


class Stretch(NamedTuple):
    """Consecutive samples of one pair in one observation, flagged ones included."""

    segment: Segment
    start: int  # in the observation
    place: slice  # in the round


class Round:
    """Filled anew in each round. A record's tag is negative if its sample is not to be used."""

    n_taken = n_left_of_pair = n_left = 0  # over the pair group; `n_left` is of all pairs
    is_break = keeps_angles = False

    def __init__(self, spec: MapSpec, length: int, stopwatch: Stopwatch) -> None:
        self.locator = Locator(spec.options.nside, spec.rotation, length)
        self.stretches: list[Stretch] = []
        # theta and phi in the input's frame, and the plate's angle, if `keeps_angles`.
        self.angles = np.empty((3, self.locator.records.shape[1]))
        self._length, self._stopwatch = length, stopwatch

    @property
    def records(self) -> np.ndarray:
        """`records[field, sample]`, with the fields of `hpcmap.accumulate.pointing`."""
        return self.locator.records[:, : self.locator.count]

    def read(
        self,
        share: deque[Piece],
        segments: Sequence[Segment],
        models: Sequence[int],
        selection: Selection,
    ) -> list[int]:
        """Fill the locator. Returns the samples taken, used, flagged and not finite."""
        self.locator.count, self.stretches = 0, []
        taken = left_out = flagged = non_finite = 0
        for index, start, stop in take_samples(share, self._length):
            segment = segments[index]
            taken += stop - start
            with self._stopwatch("read"):
                other_side = selection.left_out(segment.observation, start, stop)
                n_other = 0 if other_side is None else int(np.count_nonzero(other_side))
                left_out += n_other
                if n_other == stop - start:
                    continue
                samples = segment.observation.read(segment.pair, start, stop)
                if other_side is not None and n_other:
                    own_flags = False if samples.flags is None else samples.flags != 0
                    samples = replace(samples, flags=other_side | own_flags)
            place = slice(self.locator.count, self.locator.count + stop - start)
            self.stretches.append(Stretch(segment, start, place))
            with self._stopwatch("point"):
                if self.keeps_angles:
                    self.angles[0, place], self.angles[1, place] = samples.theta, samples.phi
                    self.angles[2, place] = 0 if samples.hwp is None else samples.hwp
                dropped = self.locator.add(samples, models[index], segment, start)
            flagged, non_finite = flagged + dropped[0] - n_other, non_finite + dropped[1]
        return [taken, taken - left_out - flagged - non_finite, flagged, non_finite]
