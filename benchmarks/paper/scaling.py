"""The paper's satellite survey, made smaller without changing its proportions."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import healpy
import numpy as np

from hpcmap.analysis.spectra.pseudo_cl import PseudoCl, pixel_window
from hpcmap.simulate import Simulation, input_spectra, load_simulation
from hpcmap.simulate.settings import ARCMIN, Accuracy, SatelliteScan, Sky, SteppedPlate

FULL_NSIDE = 2048
# Of the bands, in the multipoles of the full-size survey.
EDGES = np.array([2, 128, 256, 384, 512, 768, 1024, 1280, 1536, 1792, 2048])


def scaled_satellite(nside: int, folder: Path) -> Simulation:
    """The epic preset with every angle on the sky, and every period but the year, stretched.

    The spectra are compressed in l to match, so that a pixel sees the same gradients, as many
    crossings and as much noise as at full size. Their table is written to `folder`.
    """
    epic, factor = load_simulation("epic"), FULL_NSIDE // nside
    assert isinstance(epic.scan, SatelliteScan) and isinstance(epic.hwp, SteppedPlate)
    ell = np.arange(epic.lmax + 1)
    power = (input_spectra(epic) * ell * (ell + 1) / (2 * np.pi))[:, 2 * factor :: factor]
    table = folder / f"spectra-{nside}.txt"
    np.savetxt(table, np.column_stack([2 + np.arange(power.shape[1]), power.T]))
    (pair,) = epic.pairs
    detectors = (replace(d, pointing_x_arcmin=d.pointing_x_arcmin * factor) for d in pair.detectors)
    return replace(
        epic,
        nside=nside,
        fwhm_arcmin=epic.fwhm_arcmin * factor,
        sample_rate_hz=epic.sample_rate_hz / factor**2,
        noise_uk_sqrt_s=epic.noise_uk_sqrt_s * factor,
        scan=replace(
            epic.scan,
            spin_period_s=epic.scan.spin_period_s * factor,
            precession_period_s=epic.scan.precession_period_s * factor,
        ),
        hwp=replace(epic.hwp, step_period_s=epic.hwp.step_period_s * factor),
        sky=Sky(spectra_file=table, spectra_form="Dl"),
        accuracy=Accuracy(mode_tolerance=epic.accuracy.mode_tolerance),
        pairs=(replace(pair, detectors=tuple(detectors)),),
    )


def unpolarised(simulation: Simulation) -> Simulation:
    """A scaled satellite that sees the same temperature, and no polarisation."""
    table = simulation.sky.spectra_file
    assert table is not None
    path = table.with_stem(f"{table.stem}-temperature")
    np.savetxt(path, np.loadtxt(table)[:, :2], header="L TT")
    return replace(simulation, sky=replace(simulation.sky, spectra_file=path))


def with_detectors(simulation: Simulation, **changes: tuple[Any, Any]) -> Simulation:
    """Set fields of the one pair's two detectors."""
    (pair,) = simulation.pairs
    detectors = (
        replace(detector, **{key: both[index] for key, both in changes.items()})
        for index, detector in enumerate(pair.detectors)
    )
    return replace(simulation, pairs=(replace(pair, detectors=tuple(detectors)),))


def estimator(simulation: Simulation, weight: np.ndarray, edges: np.ndarray) -> PseudoCl:
    """Band powers with the nominal beam and the pixel window divided out."""
    lmax = min(simulation.lmax, edges[-1] * 5 // 4)
    beam = healpy.gauss_beam(simulation.fwhm_arcmin * ARCMIN, lmax, pol=True).T[:2]
    return PseudoCl(weight, lmax, edges, beam=beam * pixel_window(simulation.nside, lmax))


def satellite_edges(nside: int) -> np.ndarray:
    return np.unique(np.maximum(EDGES * nside // FULL_NSIDE, 2))


def band_errors(bands: PseudoCl, signal: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """The scatter of full-sky BB band powers, from the sky and this variance of white noise."""
    noise = np.full(bands.lmax + 1, bands.noise_levels(list(variance))["BB"])
    total = signal + bands.decouple({"EE": noise, "BB": noise})["BB"]
    return total * np.sqrt(2 / np.diff(bands.edges**2))
