"""Time spent in each stage of a run."""

import contextlib
import time
from collections.abc import Iterator

STAGES = (
    "start",
    "read",
    "point",
    "accumulate",
    "combine",
    "solve",
    "terms",
    "iterate",
    "write",
    "checkpoint",
)


class Stopwatch:
    """`with stopwatch(stage):` charges a block to a stage, less any stage nested in it."""

    def __init__(self) -> None:
        self.seconds = dict.fromkeys(STAGES, 0.0)
        self._stage = "start"
        self._since = time.perf_counter()

    @contextlib.contextmanager
    def __call__(self, stage: str) -> Iterator[None]:
        outer = self.switch(stage)
        try:
            yield
        finally:
            self.switch(outer)

    def switch(self, stage: str) -> str:
        """Start another stage, and return the one that was running."""
        now = time.perf_counter()
        self.seconds[self._stage] += now - self._since
        previous, self._stage, self._since = self._stage, stage, now
        return previous
