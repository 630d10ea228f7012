"""The part of the sky whose samples do not set the terms in time."""

from collections.abc import Callable

import numpy as np

from hpcmap.accumulate.pointing import TAG, find_pixels
from hpcmap.terms.segments import Located


class FitMask:
    """Looked up at each sample's own position, in the mask's frame and at its resolution."""

    def __init__(
        self, values_at: Callable[[np.ndarray, int], np.ndarray], nside: int, rotation: np.ndarray
    ) -> None:
        self._values_at, self._nside, self._rotation = values_at, nside, rotation

    def cuts(self, samples: Located) -> np.ndarray:
        """The places in a round of the usable samples where the mask is 0 or unseen."""
        usable = np.flatnonzero(samples.records[TAG] >= 0)
        if not len(usable):
            return usable
        pointing, segment = list(samples.angles[:2, usable]), samples.stretches[0][0]
        pixels = find_pixels(self._nside, self._rotation, pointing, segment)
        return usable[~(self._values_at(pixels, self._nside) > 0)]
