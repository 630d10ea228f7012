"""Keeping what an early pass found beside the checkpoint, so that a resumed run can skip it."""

from pathlib import Path
from typing import Any

import numpy as np

from hpcmap.run.passes import Pass
from hpcmap.run.restart.resumable import ResumablePass
from hpcmap.run.restart.solver_state import SolverState
from hpcmap.subpixel.owners import OwnedPixels, give_to_owners


class Stage:
    """`found` is what an earlier run stored, if it got through this stage. All is collective."""

    def __init__(self, name: str, data: Pass, work: Path | None) -> None:
        self._data, self._team = data, data.run.team
        self._state = SolverState(data, work, name) if isinstance(data, ResumablePass) else None
        self.found = self._state.read() if self._state else None

    def finish(
        self, found: dict[str, Any], owned: OwnedPixels | None = None, **tables: np.ndarray
    ) -> None:
        """`found` has plain values, and each table is from `owned.new_values`."""
        if self._state is None:
            return
        arrays = {name: table[1:-1] for name, table in tables.items()}
        if owned is not None:
            arrays["pixels"] = owned.pixels
            found = found | {"n_pixels": int(self._team.sum(np.array([owned.n_rows]))[0])}
        assert isinstance(self._data, ResumablePass)
        is_due = self._team.any(self._data.checkpoints.is_due())
        (self._state.save if is_due else self._state.keep)(found, arrays)

    def load(self, nside: int, **widths: int) -> tuple[OwnedPixels, list[np.ndarray]]:
        """The tables of these names and widths, on their pixels' present owners."""
        assert self._state is not None and self.found is not None
        team, n_pixels = self._team, self.found["n_pixels"]
        share = range(n_pixels * team.rank // team.size, n_pixels * (team.rank + 1) // team.size)
        with self._data.run.stopwatch("checkpoint"):
            pixels = self._state.load("pixels", share, ()).astype(np.int64)
            tables = (self._state.load(name, share, (width,)) for name, width in widths.items())
            return give_to_owners(team, nside, pixels, tables)
