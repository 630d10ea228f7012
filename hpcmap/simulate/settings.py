"""What a simulation is made of. The fields have the names of the TOML's keys."""

import math
from dataclasses import dataclass, field, fields, is_dataclass, replace
from pathlib import Path
from typing import Any, ClassVar

DAY_S = 86400.0
ARCMIN = math.pi / 10800
FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))


def _added(default: Any) -> Any:
    """A setting that is newer than the checkpoints which hold a hash of the settings' repr."""
    return field(default=default, repr=False)


def added_settings(settings: Any, prefix: str = "") -> list[str]:
    """Those that the repr leaves out, unless they are at their defaults."""
    if isinstance(settings, tuple):
        return [s for n, one in enumerate(settings) for s in added_settings(one, f"{prefix}{n}.")]
    found = []
    for key in fields(settings) if is_dataclass(settings) else ():
        value = getattr(settings, key.name)
        if key.repr or is_dataclass(value):
            found += added_settings(value, f"{prefix}{key.name}.")
        elif value != key.default:
            found.append(f"{prefix}{key.name}={value!r}")
    return found


@dataclass(frozen=True, kw_only=True)
class SatelliteScan:
    """The boresight circles a spin axis, which circles the direction away from the Sun."""

    kind: ClassVar[str] = "satellite"
    frame: ClassVar[str] = "ecliptic"

    precession_angle_deg: float
    precession_period_s: float
    spin_angle_deg: float
    spin_period_s: float
    orbit_period_days: float = 365.25


@dataclass(frozen=True, kw_only=True)
class ConstantElevationScan:
    """A balloon or ground telescope that spins, or sweeps to and fro, in azimuth."""

    kind: ClassVar[str] = "constant-elevation"
    frame: ClassVar[str] = "equatorial"

    latitude_deg: float
    elevations_deg: tuple[float, ...]
    azimuth_period_s: float
    elevation_period_s: float = DAY_S
    azimuth_range_deg: tuple[float, ...] = ()  # empty for full turns
    drift_deg_per_day: float = 0.0
    rising_and_setting: bool = _added(False)


@dataclass(frozen=True, kw_only=True)
class SteppedPlate:
    kind: ClassVar[str] = "stepped"

    step_deg: float = 22.5
    step_period_s: float = 3600.0


@dataclass(frozen=True, kw_only=True)
class RotatingPlate:
    kind: ClassVar[str] = "rotating"

    rotation_hz: float


@dataclass(frozen=True, kw_only=True)
class Sky:
    """A map, or else a realisation of spectra: the user's, or else the shipped ones."""

    spectra_file: Path | None = None
    spectra_form: str | None = None
    map_file: Path | None = None
    map_frame: str | None = None
    units: str | None = None
    dipole: bool = False
    lmax: int | None = None
    seed: int | None = None  # None follows the simulation's
    orbital_dipole: bool = _added(False)


@dataclass(frozen=True, kw_only=True)
class Nuisances:
    offset_rms_uk: float = _added(0.0)
    common_mode_rms_uk: float = _added(0.0)
    common_mode_slope: float = _added(8 / 3)
    common_mode_fmin_hz: float = _added(1e-3)
    hwp_signal_uk: tuple[float, ...] = _added(())  # from harmonic 1 up
    ground_rms_uk: float = _added(0.0)
    ground_scale_deg: float = _added(10.0)
    ground_mismatch: float = _added(0.05)


@dataclass(frozen=True, kw_only=True)
class Accuracy:
    mode_tolerance: float = 1e-5
    oversampling: float = 2.0


@dataclass(frozen=True, kw_only=True)
class Detector:
    """Where a value is None, the simulation's applies."""

    pol_angle_deg: float = 0.0
    efficiency: float = 1.0
    noise_uk_sqrt_s: float | None = None
    gain: float = 1.0
    pointing_x_arcmin: float = 0.0
    pointing_y_arcmin: float = 0.0
    fwhm_arcmin: float | None = None
    axis_ratio: float = 1.0
    beam_angle_deg: float = 0.0
    beam_file: Path | None = None
    knee_hz: float | None = _added(None)
    noise_slope: float | None = _added(None)
    fmin_hz: float | None = _added(None)
    offset_uk: float = _added(0.0)
    gain_drift: float = _added(0.0)

    def without_faults(self) -> "Detector":
        return Detector(
            pol_angle_deg=self.pol_angle_deg,
            efficiency=self.efficiency,
            noise_uk_sqrt_s=self.noise_uk_sqrt_s,
            knee_hz=self.knee_hz,
            noise_slope=self.noise_slope,
            fmin_hz=self.fmin_hz,
            offset_uk=self.offset_uk,
        )


@dataclass(frozen=True, kw_only=True)
class DetectorPair:
    name: str
    detectors: tuple[Detector, ...]  # two
    position_x_deg: float = 0.0
    position_y_deg: float = 0.0


@dataclass(frozen=True, kw_only=True)
class Simulation:
    nside: int
    fwhm_arcmin: float
    duration_days: float
    sample_rate_hz: float
    scan: SatelliteScan | ConstantElevationScan
    pairs: tuple[DetectorPair, ...]
    hwp: SteppedPlate | RotatingPlate | None = None
    noise_uk_sqrt_s: float = 0.0
    seed: int = 0
    sky: Sky = Sky()
    accuracy: Accuracy = Accuracy()
    label: str = "simulation"  # names it in messages
    observation_s: float | None = _added(None)
    knee_hz: float = _added(0.0)
    noise_slope: float = _added(1.0)
    fmin_hz: float = _added(1e-5)
    nuisances: Nuisances = _added(Nuisances())

    @property
    def n_samples(self) -> int:
        """Of each pair."""
        return round(self.duration_days * DAY_S * self.sample_rate_hz)

    @property
    def observation_samples(self) -> int:
        """Of each observation but the last, which may be short."""
        if self.observation_s is None:
            return self.n_samples
        return round(self.observation_s * self.sample_rate_hz)

    @property
    def has_azimuth(self) -> bool:
        return isinstance(self.scan, ConstantElevationScan)

    @property
    def frame(self) -> str:
        return self.scan.frame

    @property
    def lmax(self) -> int:
        """The sky's band limit: by default where the beam is down to 3e-4, or the pixels end."""
        beam_limit = math.ceil(4 * FWHM_PER_SIGMA / (self.fwhm_arcmin * ARCMIN))
        return self.sky.lmax or max(2, min(beam_limit, 3 * self.nside - 1))

    @property
    def beam_files(self) -> list[Path]:
        detectors = (one for pair in self.pairs for one in pair.detectors)
        return sorted({one.beam_file for one in detectors if one.beam_file})

    def sigma(self, detector: Detector) -> float:
        """A detector's white-noise rms in one sample, in uK."""
        level = detector.noise_uk_sqrt_s
        return (self.noise_uk_sqrt_s if level is None else level) * math.sqrt(self.sample_rate_hz)

    def red_noise(self, detector: Detector) -> tuple[float, float, float]:
        """A detector's knee, slope and lowest frequency. Both frequencies are 0 if it is white."""
        knee_hz = self.knee_hz if detector.knee_hz is None else detector.knee_hz
        fmin_hz = (detector.fmin_hz or self.fmin_hz) if knee_hz else 0.0
        return knee_hz, detector.noise_slope or self.noise_slope, fmin_hz

    def without_faults(self) -> "Simulation":
        """The same sky, scan and noise, seen with unit gains and centred, round, equal beams."""
        pairs = (
            replace(pair, detectors=tuple(one.without_faults() for one in pair.detectors))
            for pair in self.pairs
        )
        return replace(self, pairs=tuple(pairs))
