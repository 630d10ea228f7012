"""Saving the fit of the terms in time beside a checkpoint, and loading it on any number of ranks.

`terms.json` is replaced in one step once `terms-<generation>/<rank>.npz` are all on the disk.
Joined in order of rank, their arrays do not depend on how many ranks there were.
"""

import json
import shutil
import time
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from hpcmap.base import signals
from hpcmap.base.files import sync, write_json
from hpcmap.run.restart.checkpoint import damaged
from hpcmap.run.restart.resumable import ResumablePass


class SolverState:
    """All methods are collective."""

    def __init__(self, data: ResumablePass, work: Path | None, name: str = "terms") -> None:
        assert work is not None
        self._data, self._team, self._path = data, data.run.team, work / f"{name}.json"
        self._every_s = data.run.spec.options.checkpoint_every or np.inf
        self._last_saved = time.monotonic()
        self._manifest: dict[str, Any] = {"generation": 0}

    def is_due(self) -> bool:
        is_time = time.monotonic() - self._last_saved >= self._every_s
        return self._team.any(is_time or signals.stop_requested())

    def save(self, position: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
        """And stop, if a signal has asked for that."""
        self._data.save_start()
        self._write(position, arrays)
        self._data.run.progress.say("checkpoint saved")
        self._data.checkpoints.stop_if_asked()

    def keep(self, position: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
        """The answer, which any checkpoint of the pass that subtracts it must have beside it."""
        self._data.before_saving.append(lambda: self._write(position, arrays))

    def _write(self, position: dict[str, Any], arrays: dict[str, Any]) -> None:
        team, generation = self._team, self._manifest["generation"] + 1
        with self._data.run.stopwatch("checkpoint"):
            with team.together():
                (path := self._part(generation, team.rank)).parent.mkdir(exist_ok=True)
                np.savez(path, **arrays)
                sync(path)
            self._manifest = {
                "generation": generation,
                "selection": self._data.selection.name,
                "position": position,
                "lengths": team.allgather({name: len(array) for name, array in arrays.items()}),
            }
            with team.together():
                if team.is_root:
                    write_json(self._path, self._manifest)
                    for old in set(self._path.parent.glob(f"{self._path.stem}-*")) - {path.parent}:
                        shutil.rmtree(old, ignore_errors=True)
        self._last_saved = time.monotonic()

    def read(self) -> dict[str, Any] | None:
        """The position that was saved for this selection, if any."""
        with self._team.together():
            if self._team.is_root and self._path.exists():
                try:
                    self._manifest = json.loads(self._path.read_bytes())
                except ValueError:
                    raise damaged(self._path) from None
        self._manifest = self._team.bcast(self._manifest)
        is_ours = self._manifest.get("selection") == self._data.selection.name
        return self._manifest["position"] if is_ours else None

    def load(self, name: str, rows: range, shape: tuple[int, ...]) -> np.ndarray:
        parts, first = [np.empty((0, *shape))], 0
        with self._team.together():
            for rank, lengths in enumerate(self._manifest["lengths"]):
                start, stop = max(rows.start - first, 0), min(rows.stop - first, lengths[name])
                first, path = first + lengths[name], self._part(self._manifest["generation"], rank)
                try:
                    if start < stop:
                        with np.load(path) as stored:  # which checks the CRC
                            parts.append(stored[name][start:stop].copy())
                except (OSError, ValueError, EOFError, KeyError, zipfile.BadZipFile):
                    raise damaged(path) from None
        return np.concatenate(parts)

    def _part(self, generation: int, rank: int) -> Path:
        return self._path.with_name(f"{self._path.stem}-{generation}") / f"{rank}.npz"
