"""--subpixel: take the slopes of Q and U, as a draft of the map has them, off every sample."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hpcmap.accumulate.pointing import MODEL_STEP, TAG, find_pixels
from hpcmap.kernels.jit import kernel
from hpcmap.kernels.lanes import WIDTH
from hpcmap.kernels.memory import BLOCK
from hpcmap.run.map_spec import MapSpec
from hpcmap.run.passes import Correction, Pass
from hpcmap.run.pixel_equations import Maps
from hpcmap.run.restart.stage import Stage
from hpcmap.run.rounds import Round
from hpcmap.run.workspace import Workspace
from hpcmap.subpixel.geometry import NO_PIXEL, Placed, find_offsets
from hpcmap.subpixel.slopes import fit_planes, subtract_slopes


class Placer:
    """Finds where a round's samples lie in their pixels of some Nside."""

    def __init__(self, spec: MapSpec, nside: int) -> None:
        self._rotation, self._nside = spec.rotation, nside
        self._pixels, self._columns = np.empty(0, np.int64), np.empty((7, 0))

    def __call__(self, samples: Round) -> Placed:
        """Valid until the next call."""
        records, count = samples.locator.records, samples.locator.count
        if len(self._pixels) < records.shape[1]:
            self._pixels = np.empty(records.shape[1], np.int64)
            self._columns = np.zeros((7, records.shape[1]))
        pixels, columns = self._pixels[: count + -count % WIDTH], self._columns
        shift = 2 * (samples.locator.nside.bit_length() - self._nside.bit_length())
        _find_pixels(records[TAG, :count], max(shift, 0), pixels)
        if shift < 0:
            self._locate_again(samples, pixels)
        scratch = np.empty((3, WIDTH))
        find_offsets(samples.angles, self._rotation, pixels, self._nside, scratch, columns[:4])
        for segment, _, place in samples.stretches:
            response = segment.model.response[0]
            columns[4:, place] = [[segment.model.weight], [response.real], [response.imag]]
        return Placed(pixels, columns[:4], records, columns[4], columns[5:])

    def _locate_again(self, samples: Round, pixels: np.ndarray) -> None:
        """For a pass on coarser pixels."""
        if len(used := np.flatnonzero(pixels >= 0)):
            pointing, segment = list(samples.angles[:2, used]), samples.stretches[0][0]
            pixels[used] = find_pixels(self._nside, self._rotation, pointing, segment)


@kernel
def _find_pixels(tags: np.ndarray, shift: int, pixels: np.ndarray) -> None:
    for i in range(len(tags)):
        pixels[i] = (np.int64(tags[i]) & (MODEL_STEP - 1)) >> shift if tags[i] >= 0 else NO_PIXEL
    for i in range(len(tags), len(pixels)):
        pixels[i] = NO_PIXEL


def slopes_of(
    data: Pass, space: Workspace, fit_pixels: Callable[[Pass, Workspace], Maps]
) -> Correction:
    """From a draft that `fit_pixels` solves. Collective."""
    run, nside = data.run, data.run.spec.options.nside
    stage, place = Stage("slopes", data, space.folder), Placer(run.spec, nside)
    if stage.found:
        owned, (planes,) = stage.load(nside, planes=BLOCK)
    else:
        draft = fit_pixels(_for_draft(data), space).parts
        with run.stopwatch("solve"):
            owned, planes = fit_planes(run.team, nside, draft["maps"], draft["cov"])
        del draft
        stage.finish({}, owned, planes=planes)

    def subtract(samples: Round) -> None:
        with run.stopwatch("accumulate"):
            subtract_slopes(owned, planes, place(samples))

    return subtract


def _for_draft(data: Pass) -> Pass:
    """A further reading, for a solve that writes nothing and makes no more than it must."""
    spec = data.run.spec
    products = {name: spec.products[name] for name in ("maps", "hits", "cov")}
    draft = data.again(f"{data.label}: draft")
    draft.run = replace(data.run, spec=replace(spec, products=products, leakage_files={}))
    return draft
