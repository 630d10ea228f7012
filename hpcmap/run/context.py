"""What all the stages of a run share."""

import contextlib
import time
from collections.abc import Iterator
from dataclasses import dataclass, field

from hpcmap.base.progress import Progress
from hpcmap.base.stopwatch import Stopwatch
from hpcmap.base.team import Team, abort_if_alone
from hpcmap.combine.mail import Mail
from hpcmap.run.map_spec import MapSpec
from hpcmap.run.memory.budget import Budget
from hpcmap.run.restart.checkpoint import Checkpoints
from hpcmap.run.state import State
from hpcmap.write.sink import FolderSink, MemorySink


@dataclass
class Run:
    spec: MapSpec
    team: Team
    group: Team  # the ranks that share a pair with this one; `team` itself if all do
    n_groups: int
    budget: Budget
    sink: FolderSink | MemorySink
    progress: Progress
    stopwatch: Stopwatch
    mail: Mail | None
    state: State = field(default_factory=State)
    checkpoints: Checkpoints | None = None
    must_restore: bool = False  # `state` is a checkpoint's, whose rows are not loaded yet
    last_saved: float = field(default_factory=time.monotonic)

    @property
    def group_index(self) -> int:
        return self.team.group_index(self.n_groups)

    def checkpoint_is_due(self) -> bool:
        every = self.spec.options.checkpoint_every
        return every is not None and time.monotonic() - self.last_saved >= every

    @contextlib.contextmanager
    def in_groups(self) -> Iterator[None]:
        """Run a block of the group's collectives. If it fails in one group, it fails in all."""
        with contextlib.ExitStack() as stack:
            if self.n_groups > 1:
                stack.enter_context(self.team.together())
                stack.enter_context(abort_if_alone(self.group))
            yield
