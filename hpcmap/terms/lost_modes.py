"""Whether the plate's fourth harmonic can be told from polarisation on the sky."""

import functools

import numpy as np

from hpcmap.terms.held.store import Part
from hpcmap.terms.kinds.plate import Plate
from hpcmap.terms.system import Terms

LOST = 1e-4


def separable_shares(terms: Terms, plate: Plate) -> dict[str, float]:
    """For the modes that are most alike, the share of their power that no sky can imitate.

    A mode's noise power is higher by the inverse of its share. Collective.
    """

    def uniform(part: Part, phase: complex) -> None:
        part.values[:] = (part.response() * phase).real

    def share(amplitudes: np.ndarray) -> float:
        products = (terms.probe(plate, amplitudes, projected=z) for z in (True, False))
        left, whole = terms.team.sum(np.array([np.sum(amplitudes * p) for p in products]))
        return float(np.clip(left / whole, 0, 1)) if whole > 0 else 1.0

    # Those plate terms that best imitate a uniform Q, or U.
    imitations = (
        terms.sweep([functools.partial(uniform, phase=phase), Part.weigh], [plate])[plate]
        for phase in (1, 1j)
    )
    shares = {"uniform_polarisation": min(share(plate.precondition(sums)) for sums in imitations)}
    fixed, turns = plate.zeros(), np.exp(1j * np.angle(plate.segments.response[0, plate.owned]))
    shares["instrument_polarisation"] = 1.0
    for phase in (1, 1j):
        fixed[:, 6], fixed[:, 7] = (turns * phase).real, -(turns * phase).imag
        shares["instrument_polarisation"] = min(shares["instrument_polarisation"], share(fixed))
    return shares
