"""Reading one rank's share of the samples, a round at a time."""

from collections import deque
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hpcmap.accumulate.pointing import CHI, PSI, TAG, Locator
from hpcmap.base.stopwatch import Stopwatch
from hpcmap.read.catalog import Segment
from hpcmap.run.map_spec import MapSpec
from hpcmap.run.timeline import Piece, Selection, take_samples

_STILL_RAD = 1e-3


class Stream:
    def __init__(self, spec: MapSpec, round_length: int, stopwatch: Stopwatch) -> None:
        self.locator = Locator(spec.options.nside, spec.rotation, round_length)
        self._round_length, self._stopwatch = round_length, stopwatch
        # Kept only to explain a run that solves nothing.
        self.plate_angle: float | None = None
        self.plate_moves = not spec.has_hwp

    def read_round(
        self,
        share: deque[Piece],
        segments: Sequence[Segment],
        models: Sequence[int],
        selection: Selection,
    ) -> list[int]:
        """Fill the locator. Returns the samples taken, used, flagged and not finite."""
        self.locator.count = 0
        taken = left_out = flagged = non_finite = 0
        for index, start, stop in take_samples(share, self._round_length):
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
            with self._stopwatch("point"):
                dropped = self.locator.add(samples, models[index], segment, start)
            flagged, non_finite = flagged + dropped[0] - n_other, non_finite + dropped[1]
        if not self.plate_moves:
            self._watch_plate()
        return [taken, taken - left_out - flagged - non_finite, flagged, non_finite]

    def _watch_plate(self) -> None:
        records = self.locator.records[:, : self.locator.count]
        usable = records[TAG] >= 0
        if usable.any():
            angles = (records[CHI][usable] - records[PSI][usable]) / 2
            self.plate_angle = float(angles[0]) if self.plate_angle is None else self.plate_angle
            self.plate_moves = plate_differs(angles, self.plate_angle)


def plate_differs(angles: np.ndarray, reference: float) -> bool:
    """Whether any angle modulates differently: a quarter turn of the plate changes nothing."""
    moved = angles[np.abs(angles - reference) > _STILL_RAD]
    return bool(np.any(np.abs(np.sin(2 * (moved - reference))) > 2 * _STILL_RAD))
