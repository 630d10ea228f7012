"""litebird_sim's run-length flags."""

import numpy as np

from hpcmap.errors import InputError
from hpcmap.read.listing import Source
from hpcmap.read.places import PLACE_BYTES
from hpcmap.read.stored import is_flagged
from hpcmap.read.streams import read_whole
from hpcmap.read.workspace import workspace

GLOBAL = "global_flags"
_NONE = np.empty(0, np.int64)


def flags_name(row: int) -> str:
    return f"flags_{row:04d}"


class Runs:
    """A dataset that holds the lengths of runs in its first row and their flags in the second."""

    def __init__(self, source: Source, name: str, n_samples: int, mask: int | None) -> None:
        self._ends = self._lengths = self._flagged = _NONE
        facts, label = workspace.facts(source), source.label
        if mask == 0 or not (name in facts or _is_present(source, name)):
            return
        table = read_whole(source, name)
        if table.ndim != 2 or len(table) != 2:
            raise InputError(f"{label}: dataset {name} has shape {table.shape}, not (2, runs)")
        flagged = is_flagged(table[1], mask)
        if np.count_nonzero(flagged):
            self._flagged = flagged
            self._lengths = _lengths(table[0], flagged, n_samples, name, label)
            self._ends = self._lengths.cumsum()

    def read(self, start: int, stop: int) -> np.ndarray | None:
        """None if no sample from start to stop is flagged."""
        if not len(self._ends):
            return None
        if start == 0 and stop == self._ends[-1]:
            return self._flagged.repeat(self._lengths)
        first, last = np.searchsorted(self._ends, [start, stop - 1], side="right")
        flagged = self._flagged[first : last + 1]
        if not flagged.any():
            return None
        return np.repeat(flagged, np.diff(self._ends[first:last], prepend=start, append=stop))


def _is_present(source: Source, name: str) -> bool:
    facts = workspace.facts(source)
    if (Runs, name) in facts:
        return False
    if not (is_present := name.encode() in workspace.file(source).id):
        workspace.learn(facts, (Runs, name), False, PLACE_BYTES)
    return is_present


def _lengths(
    stored: np.ndarray, flagged: np.ndarray, n_samples: int, name: str, label: str
) -> np.ndarray:
    lengths = stored.astype(np.int64)
    missing = n_samples - int(np.add.reduce(lengths))
    if missing == 0 and not np.count_nonzero(lengths < 0):
        return lengths
    # Lengths are stored in the flags' own type, which clips them. The total gives back what
    # was lost, provided that the clipped runs are neighbours and alike.
    kind, cause = stored.dtype.kind, ""
    if kind != "f" and missing > 0:
        clipped = np.flatnonzero(lengths == (1 if kind == "b" else np.iinfo(stored.dtype).max))
        if len(clipped) and len(set(flagged[clipped[0] : clipped[-1] + 1])) == 1:
            lengths[clipped[0]] += missing
            return lengths
        if len(clipped):
            cause = f", because litebird_sim clipped them to fit {stored.dtype}"
    option = "--shared-flag-mask" if name == GLOBAL else "--detector-flag-mask"
    raise InputError(
        f"{label}: dataset {name}: the runs add up to {n_samples - missing} samples, not "
        f"{n_samples}{cause}. Write the flags as uint32, or ignore them with {option} 0"
    )
