"""What a selection's maps are made with: the memory that each stage may use, and the output."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from hpcmap.combine.mail import Mail
from hpcmap.run.memory.budget import Budget
from hpcmap.run.passes import Pass
from hpcmap.run.pixel_equations import PixelEquations
from hpcmap.solve.products import leakage_paths
from hpcmap.write.sink import FolderSink, MemorySink, within

if TYPE_CHECKING:
    from hpcmap.terms.fitted import FittedTerms


@dataclass(frozen=True)
class Workspace:
    budget: Budget
    room: int  # all the memory that a stage may use
    mail: Mail | None
    sink: FolderSink | MemorySink
    folder: Path | None  # for checkpoints, and what does not fit in memory

    @contextlib.contextmanager
    def equations(self, data: Pass) -> Iterator[PixelEquations]:
        with data.run.team.together():
            equations = PixelEquations(data, self.budget, self.mail, self.sink)
        try:
            yield equations
        finally:
            vars(equations).clear()  # its parts refer back to it, so would wait for the collector

    def put_terms(self, data: Pass, terms: "FittedTerms") -> None:
        spec, team = data.run.spec, data.run.team
        paths = leakage_paths(spec.catalog.pair_names)
        with data.run.stopwatch("write"):
            for pair, content in terms.described():
                name = within(data.selection.name, f"terms/{Path(paths[pair]).stem}.h5")
                data.bookmark.files.append(name)
                with team.together():
                    if content is not None:
                        self.sink.put_terms(name, pair, spec.catalog.units, content)
