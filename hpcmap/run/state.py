"""How far a run has got. Plain values only, because a checkpoint stores them as JSON."""

from dataclasses import dataclass, field
from typing import Any


@dataclass
class State:
    """The same on all ranks."""

    finished: list[dict[str, Any]] = field(default_factory=list)  # outcome of each selection
    files: list[str] = field(default_factory=list)  # staged so far
    # Of the selection under way:
    pair: int = 0
    remaining: list[list[int]] | None = None  # pieces of that pair; None before it starts
    counts: dict[str, list[int]] = field(default_factory=dict)  # used, flagged, not finite
    methods: list[int] = field(default_factory=lambda: [0, 0])  # Fourier and Legendre fits

    def finish_selection(self, outcome: dict[str, Any]) -> None:
        self.finished.append({**outcome, "counts": self.counts, "methods": self.methods})
        self.pair, self.remaining, self.counts, self.methods = 0, None, {}, [0, 0]
