import numpy as np
import pytest
from scipy.spatial.transform import Rotation, Slerp

from hpcmap.read.quaternions import angle_buffer, expand, interpolate


def distance(angles, expected, psi_offset):
    theta, phi, psi = angles
    assert np.all((theta >= 0) & (theta <= np.pi))
    found = Rotation.from_euler("ZYZ", np.column_stack([phi, theta, psi - psi_offset]))
    return (found.inv() * expected).magnitude().max()


@pytest.mark.parametrize("dtype", ["<f8", ">f8", "<f4"])
@pytest.mark.parametrize("count", [1, 15, 16, 17, 1000])
def test_expansion_agrees_with_scipy(count, dtype):
    rng = np.random.default_rng(count)
    boresight, detector = rng.normal(size=(count, 4)).astype(dtype), rng.normal(size=4)
    expected = Rotation.from_quat(boresight.astype(float)) * Rotation.from_quat(detector)
    assert distance(expand(boresight, tuple(detector), 0.4), expected, 0.4) < 1e-14


def test_the_poles_keep_their_orientation():
    angles = [(0.7, theta, 0.4) for theta in (0, 1e-12, 1e-7, np.pi - 1e-9, np.pi)]
    exact = Rotation.from_quat([[0, 0, 0.6, 0.8], [0.6, 0.8, 0, 0]])
    expected = Rotation.concatenate([Rotation.from_euler("ZYZ", angles), exact])
    assert distance(expand(expected.as_quat(), (0, 0, 0, 1), 0), expected, 0) < 1e-14


def test_what_is_no_rotation_has_no_colatitude():
    junk = np.array([[0, 0, 0, 0], [np.nan, 0, 0, 1], [np.inf, 0, 0, 1], [0, 0, 0, 1]])
    assert np.isnan(expand(junk, (0, 0, 0, 1), 0)[0]).tolist() == [True, True, True, False]


@pytest.mark.parametrize("moving", [False, True])
@pytest.mark.parametrize("rows_per_sample", [0.003, 1 / 16, 0.4, 1.0, 3.7])
def test_interpolation_agrees_with_scipy(rows_per_sample, moving):
    rng = np.random.default_rng(7)
    boresight, detector = rng.normal(size=(34, 4)), rng.normal(size=(34 if moving else 1, 4))
    # A pause, and a change of sign that is no movement.
    boresight[6], boresight[7], detector[6:8] = (
        boresight[5],
        -boresight[5],
        detector[5:6] if moving else 0,
    )
    count = int(32 / rows_per_sample) + 1
    places = np.minimum(1 + rows_per_sample * np.arange(count), 33)
    table = Rotation.from_quat(boresight) * Rotation.from_quat(detector)
    angles = angle_buffer(count + 5)
    interpolate(boresight, detector, 1.0, rows_per_sample, -1.0, angles, range(5, count + 5))
    assert distance(angles[:, 5 : count + 5], Slerp(np.arange(34), table)(places), -1.0) < 1e-13
