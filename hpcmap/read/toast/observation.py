"""Reading the samples of a TOAST observation.

psi is the direction of the focal plane's x axis, carried to the detector's place.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hpcmap.read.pairing import Quaternion
from hpcmap.read.stored import Angles, StoredObservation, add_up, is_flagged
from hpcmap.read.streams import SharedColumn, column
from hpcmap.read.toast.compressed import open_detdata
from hpcmap.read.workspace import workspace


class Layout(NamedTuple):
    rows: tuple[int, int]
    quaternion: Quaternion  # of the first detector
    gamma_rad: float  # how far that quaternion turns x from the focal plane's


class Datasets(NamedTuple):
    components: tuple[str, ...]
    boresight: str
    hwp: str | None
    shared_flags: str | None
    detector_flags: str | None


@dataclass(kw_only=True, eq=False)
class ToastObservation(StoredObservation):
    datasets: Datasets
    identity: str | None  # the observation's own name, whatever the file is called

    def _angles(self, pair: int, start: int, stop: int) -> Angles:
        from hpcmap.read.quaternions import expand

        layout, stream = (
            self.layouts[pair],
            SharedColumn(self.source, self.datasets.boresight, column),
        )
        boresight = stream.read(start, stop, "boresight")
        theta, phi, psi = expand(boresight, layout.quaternion, -layout.gamma_rad)
        return theta, phi, psi

    def _signal(self, pair: int, detector: int, start: int, stop: int) -> np.ndarray:
        streams = [
            workspace.stream(self.source, name, open_detdata) for name in self.datasets.components
        ]
        return add_up(streams, start, stop, f"d{detector + 1}", self.layouts[pair].rows[detector])

    def read_hwp(self, start: int, stop: int) -> np.ndarray:
        assert self.datasets.hwp is not None
        return self.read_shared(self.datasets.hwp, start, stop, "hwp")

    def _flags(self, pair: int, start: int, stop: int) -> Iterator[np.ndarray]:
        if (shared := self.read_shared_flags(start, stop)) is not None:
            yield shared
        if self.datasets.detector_flags is not None:
            stream = workspace.stream(self.source, self.datasets.detector_flags, open_detdata)
            for row in self.layouts[pair].rows:
                yield is_flagged(stream.read(start, stop, "flags", row), self.detector_mask)

    def read_shared_flags(self, start: int, stop: int) -> np.ndarray | None:
        if self.datasets.shared_flags is None:
            return None
        flags = self.read_shared(self.datasets.shared_flags, start, stop, "flags")
        return is_flagged(flags, self.shared_mask)

    def dataset_name(self, pair: int, field: str) -> str:
        if field in ("d1", "d2"):
            row = self.layouts[pair].rows[field == "d2"]
            return f"dataset {'+'.join(self.datasets.components)}, row {row}"
        if field == "hwp":
            return f"dataset {self.datasets.hwp}"
        return f"{field} from dataset {self.datasets.boresight}"
