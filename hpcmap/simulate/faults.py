"""A simulation's faults, in the terms in which `hpcmap identify` reports them."""

import cmath
import math

import numpy as np

from hpcmap.simulate.beam import GaussianBeam, beam_of, read_beam_file
from hpcmap.simulate.settings import ARCMIN, Detector, Simulation

FAULTS = (
    "gain",
    "pointing_x_arcmin",
    "pointing_y_arcmin",
    "ellipticity_plus_arcmin2",
    "ellipticity_cross_arcmin2",
)


def injected_faults(simulation: Simulation) -> dict[str, dict[str, float]]:
    """For each pair, detector 1 minus detector 2.

    x points along psi and y along psi + 90 degrees. With M a beam's second moments about its
    own centre, plus is Mxx - Myy and cross is 2 Mxy.
    """
    faults = {}
    for pair in simulation.pairs:
        first, second = (_properties(simulation, detector) for detector in pair.detectors)
        # Rounded, so that the cosine of 90 degrees does not show up as a fault.
        faults[pair.name] = dict(
            zip(FAULTS, ((first - second).round(12) + 0).tolist(), strict=True)
        )
    return faults


def _properties(simulation: Simulation, detector: Detector) -> np.ndarray:
    """The centre is the mean of x + iy, and the stretch that of its square about the centre."""
    beam = beam_of(simulation, detector)
    if isinstance(beam, GaussianBeam):
        centre, stretch = 0j, complex(beam.variances_rad2[0] - beam.variances_rad2[1])
    else:
        intensity = read_beam_file(beam)[0].conj()
        centre = -math.sqrt(8 * math.pi / 3) * intensity[1, 1]
        stretch = math.sqrt(32 * math.pi / 15) * intensity[2, 2] - centre**2
    turn = cmath.rect(1, math.radians(detector.beam_angle_deg))
    centre = centre * turn / ARCMIN + complex(
        detector.pointing_x_arcmin, detector.pointing_y_arcmin
    )
    stretch *= (turn / ARCMIN) ** 2
    return np.array([detector.gain, centre.real, centre.imag, stretch.real, stretch.imag])
