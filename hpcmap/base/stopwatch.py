"""Time spent in each stage of a run."""

import time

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
        self._outer: list[str] = []
        self._since = time.perf_counter()

    def __call__(self, stage: str) -> "Stopwatch":
        self._outer.append(self.switch(stage))
        return self

    def __enter__(self) -> None:
        pass

    def __exit__(self, *_: object) -> None:
        self.switch(self._outer.pop())

    def switch(self, stage: str) -> str:
        """Start another stage, and return the one that was running."""
        now = time.perf_counter()
        self.seconds[self._stage] += now - self._since
        previous, self._stage, self._since = self._stage, stage, now
        return previous
