"""Where the telescope, its pairs and their detectors point."""

import math
from collections.abc import Iterator

import numpy as np
from scipy.spatial.transform import Rotation

from hpcmap.kernels.lanes import WIDTH
from hpcmap.simulate import settings
from hpcmap.simulate.attitude import MOTION, fill_angles, fill_attitude
from hpcmap.simulate.settings import ARCMIN, DAY_S, Detector, DetectorPair, Simulation

SIDEREAL_DAY_S = 86164.0905

# Few enough samples that the second detector finds the first one's sky in the cache.
BLOCK = 1024
_BORESIGHT = np.array([1.0, 0.0, 0.0, 0.0])


def mount(pair: DetectorPair, detector: Detector | None = None) -> np.ndarray:
    """The quaternion from the boresight to a pair's nominal pointing, or to one of its beams."""
    rotation = _shift(math.radians(pair.position_x_deg), math.radians(pair.position_y_deg))
    if detector is not None:
        rotation *= _shift(detector.pointing_x_arcmin * ARCMIN, detector.pointing_y_arcmin * ARCMIN)
        rotation *= Rotation.from_euler("z", detector.beam_angle_deg, degrees=True)
    return np.roll(rotation.as_quat(), 1)


def _shift(x_rad: float, y_rad: float) -> Rotation:
    """Move the line of sight along a great circle, without a twist."""
    return Rotation.from_rotvec([-y_rad, x_rad, 0.0])


def padded(n_samples: int) -> int:
    return -(-n_samples // WIDTH) * WIDTH


class Telescope:
    """The scan and the plate, in the form that the kernels take."""

    def __init__(self, simulation: Simulation) -> None:
        scan, plate = simulation.scan, simulation.hwp
        motion = {
            "sample_rate_hz": simulation.sample_rate_hz,
            "inner_sweep_rad": math.nan,
            "plate_period_s": math.inf,
        }
        if isinstance(scan, settings.SatelliteScan):
            self._openings_rad = np.radians([scan.spin_angle_deg])
            motion["outer_hz"] = 1 / (scan.orbit_period_days * DAY_S)
            motion["outer_tilt_rad"] = math.pi / 2
            motion["middle_hz"] = 1 / scan.precession_period_s
            motion["middle_tilt_rad"] = math.radians(scan.precession_angle_deg)
            motion["inner_hz"] = 1 / scan.spin_period_s
        else:
            self._openings_rad = np.radians(90.0 - np.array(scan.elevations_deg))
            motion["opening_period_s"] = scan.elevation_period_s
            motion["outer_hz"] = 1 / SIDEREAL_DAY_S + scan.drift_deg_per_day / 360 / DAY_S
            motion["outer_tilt_rad"] = math.radians(90 - scan.latitude_deg)
            # Azimuth runs from north through east; the inner angle from south through east.
            motion["inner_hz"] = -1 / scan.azimuth_period_s
            motion["inner_start_rad"] = math.pi
            if scan.azimuth_range_deg:
                first, last = map(math.radians, scan.azimuth_range_deg)
                motion["inner_start_rad"] -= first
                motion["inner_sweep_rad"] = first - last
        if isinstance(plate, settings.SteppedPlate):
            motion["plate_step_turns"] = plate.step_deg / 360
            motion["plate_period_s"] = plate.step_period_s
        elif isinstance(plate, settings.RotatingPlate):
            motion["plate_hz"] = plate.rotation_hz
        self._motions = np.zeros(1, MOTION)
        for name, value in motion.items():
            self._motions[name] = value

    def blocks(
        self, start: int, pair_mount: np.ndarray, angles: np.ndarray
    ) -> Iterator[tuple[slice, np.ndarray]]:
        """Fill rows theta, phi, psi and hwp block by block, yielding each with its quaternions."""
        theta, phi, psi, hwp = angles
        attitude = np.empty((4, BLOCK))
        for done in range(0, len(theta), BLOCK):
            if len(theta) - done < BLOCK:
                attitude = np.empty((4, len(theta) - done))
            block = slice(done, done + BLOCK)
            fill_attitude(self._motions, self._openings_rad, start + done, attitude, hwp[block])
            fill_angles(attitude, pair_mount, theta[block], phi[block], psi[block])
            yield block, attitude

    def angles(self, start: int, stop: int, pair_mount: np.ndarray) -> np.ndarray:
        """Rows theta, phi, psi and hwp."""
        angles = np.empty((4, padded(stop - start)))
        for _ in self.blocks(start, pair_mount, angles):
            pass
        return angles[:, : stop - start]


def scan_pointing(
    simulation: Simulation, start: int, stop: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray | None]:
    """The boresight's theta, phi and psi, and the plate's angle if any, in radians."""
    theta, phi, psi, hwp = Telescope(simulation).angles(int(start), int(stop), _BORESIGHT)
    return theta, phi, psi, hwp if simulation.hwp else None
