"""The compiled scans against geometry worked out with vectors."""

import healpy
import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from support.simulations import SMALL, samples_of, small

from hpcmap.simulate import load_simulation, observe, scan_pointing

DAY_S = 86400


def axes(theta, phi, psi):
    """The line of sight, and the direction of psi."""
    south = np.stack([np.cos(theta) * np.cos(phi), np.cos(theta) * np.sin(phi), -np.sin(theta)], -1)
    east = np.stack([-np.sin(phi), np.cos(phi), 0 * phi], -1)
    return healpy.ang2vec(theta, phi), np.cos(psi)[:, None] * south + np.sin(psi)[:, None] * east


@pytest.mark.parametrize("seed", range(5))
def test_satellite(seed):
    generator = np.random.default_rng(seed)
    alpha, beta = generator.uniform(1, 90, 2)
    precession_s, spin_s = generator.uniform(1e3, 1e5), generator.uniform(10, 1e3)
    scan = SMALL["scan"] | {
        "precession_angle_deg": alpha,
        "precession_period_s": precession_s,
        "spin_angle_deg": beta,
        "spin_period_s": spin_s,
    }
    start = int(generator.integers(5e9))
    theta, phi, psi, _ = scan_pointing(small(scan=scan, sample_rate_hz=160), start, start + 2500)
    turns = 2 * np.pi * np.arange(start, start + 2500) / 160
    euler = np.broadcast_arrays(turns / (365.25 * DAY_S), np.pi / 2, turns / precession_s)
    outer = Rotation.from_euler("ZYZ", np.column_stack(euler))
    euler = np.broadcast_arrays(np.radians(alpha), turns / spin_s, np.radians(beta))
    expected = (outer * Rotation.from_euler("YZY", np.column_stack(euler))).as_matrix()
    sight, along_psi = axes(theta, phi, psi)
    np.testing.assert_allclose(sight, expected[:, :, 2], atol=2e-8)
    np.testing.assert_allclose(along_psi, expected[:, :, 0], atol=2e-8)
    assert phi.min() >= 0 and phi.max() <= 2 * np.pi and np.abs(psi).max() <= np.pi


@pytest.mark.parametrize("azimuths", [[], [100.0, 160.0]])
def test_constant_elevation_against_spherical_astronomy(azimuths):
    scan = {
        "kind": "constant-elevation",
        "latitude_deg": -23.0,
        "elevations_deg": [40.0, 50.0, 65.0],
        "elevation_period_s": 20000.5,
        "azimuth_period_s": 777.0,
        "azimuth_range_deg": azimuths,
        "drift_deg_per_day": 12.0,
    }
    theta, phi, psi, _ = scan_pointing(small(scan=scan, sample_rate_hz=0.1), 0, 20000)
    time = np.arange(20000) * 10.0
    phase = time / 777 % 1
    az = np.radians(np.interp(phase, [0, 0.5, 1], [100, 160, 100]) if azimuths else 360 * phase)
    el, lat = np.radians([40, 50, 65])[(time // 20000.5).astype(int) % 3], np.radians(-23)
    dec = np.arcsin(np.sin(el) * np.sin(lat) + np.cos(el) * np.cos(lat) * np.cos(az))
    hour = np.arctan2(-np.sin(az), np.tan(el) * np.cos(lat) - np.sin(lat) * np.cos(az))
    ra = 2 * np.pi * time * (1 / 86164.0905 + 12 / 360 / DAY_S) - hour
    parallactic = np.arctan2(np.sin(hour), np.tan(lat) * np.cos(dec) - np.sin(dec) * np.cos(hour))
    np.testing.assert_allclose(theta, np.pi / 2 - dec, atol=1e-9)
    np.testing.assert_allclose(np.exp(1j * phi), np.exp(1j * ra), atol=1e-9)
    # psi points down, away from the zenith.
    np.testing.assert_allclose(np.exp(1j * psi), np.exp(-1j * parallactic), atol=1e-9)


def test_plates():
    def angles(**hwp):
        return scan_pointing(small(hwp=hwp, sample_rate_hz=0.5), 0, 40000)[3]

    time = np.arange(40000) * 2.0
    assert angles(kind="none") is None
    for found, expected in [
        (angles(kind="stepped"), time // 3600 * np.pi / 8),
        (angles(kind="rotating", rotation_hz=-0.77), -2 * np.pi * 0.77 * time),
    ]:
        np.testing.assert_allclose(np.exp(1j * found), np.exp(1j * expected), atol=1e-9)


def test_a_pair_is_displaced_along_and_across_psi():
    simulation = small(pairs={"p": {"position_x_deg": 3.0, "position_y_deg": -4.0}})
    sight, along_psi = axes(*scan_pointing(simulation, 0, simulation.n_samples)[:3])
    samples = samples_of(simulation)
    step = 0.6 * along_psi - 0.8 * np.cross(sight, along_psi)
    expected = np.cos(np.radians(5)) * sight + np.sin(np.radians(5)) * step
    np.testing.assert_allclose(healpy.ang2vec(samples.theta, samples.phi), expected, atol=1e-12)
    theta, phi, flags = observe(simulation)[0].read_pointing(0, 5, 1500)
    assert (theta == samples.theta[5:1500]).all() and (phi == samples.phi[5:1500]).all()
    assert flags is None


@pytest.mark.parametrize(
    ("preset", "least", "most"),
    [("epic", 1, 1), ("litebird", 1, 1), ("planck", 0.999, 1), ("lspe", 0.25, 0.3)],
)
def test_sky_fraction_of_the_presets(preset, least, most):
    days = load_simulation(preset).duration_days
    simulation = load_simulation({"preset": preset, "sample_rate_hz": 4.321 / days})
    theta, phi, _, _ = scan_pointing(simulation, 0, simulation.n_samples)
    assert least <= len(np.unique(healpy.ang2pix(32, theta, phi))) / (12 * 32**2) <= most
