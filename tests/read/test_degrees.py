import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from hpcmap.errors import InputError
from hpcmap.read.degrees import check_angles
from hpcmap.read.notes import Notes


def check(**angles):
    """The notes that the angles give."""
    notes, count = Notes(), len(next(iter(angles.values())))

    def sample(start, stop):
        return {field: values[start:stop] for field, values in angles.items()}

    check_angles(sample, count, {field: field for field in angles}, "file", notes)
    return notes.lines()


def satellite(rng, count):
    time = np.arange(count) * 10 ** rng.uniform(-4, -0.5) + rng.uniform(0, 1000)
    spins = np.column_stack([time / 190, np.full(count, 0.8), time])
    scan = Rotation.from_euler("ZYZ", spins) * Rotation.from_euler("Y", 0.87)
    phi, theta, psi = (Rotation.random(rng=rng) * scan).as_euler("ZYZ").T
    return {"theta": theta, "phi": phi, "psi": psi, "hwp": 3.1 * (time - time[0]) % (2 * np.pi)}


@pytest.mark.parametrize("seed", range(30))
def test_radians_are_never_refused(seed):
    rng = np.random.default_rng(seed)
    angles = satellite(rng, int(rng.integers(1, 4000)))
    assert check(**angles) == []
    for turns in (0, 5, -20, 50):
        unwrapped = {k: np.unwrap(angles[k]) + 2 * np.pi * turns for k in ("phi", "psi", "hwp")}
        notes = check(**angles | unwrapped)
        assert bool(notes) == any(4 * np.pi < np.abs(v).max() <= 360 for v in unwrapped.values())


def test_unwrapped_circles_at_one_latitude_are_not_refused():
    phi = np.linspace(0, 359, 5000)
    assert "read as unwrapped radians" in check(theta=1 + 1e-3 * np.sin(phi), phi=phi)[0]


@pytest.mark.parametrize(
    "degrees",
    [
        np.arange(100_000) * 0.01 % 360,
        np.arange(3000) * 53.1 % 360 - 180,
        np.arange(3000) * 0.7 % 180,
        np.arange(3000) // 400 * 22.5,
    ],
)
def test_a_plate_in_degrees(degrees):
    with pytest.raises(InputError, match="file: dataset hwp seems to be in degrees"):
        check(hwp=degrees)


def test_a_longitude_in_degrees_that_never_wraps():
    time = np.linspace(0, 20, 3000)
    circle = Rotation.from_euler("ZY", [2.0, 1.2]) * Rotation.from_rotvec(np.outer(time, [0, 0, 1]))
    x, y, z = circle.apply([0.3, 0, 0.91**0.5]).T
    with pytest.raises(InputError, match="phi seems to be in degrees: only then is the speed"):
        check(theta=np.arccos(z), phi=np.degrees(np.arctan2(y, x)))


def test_what_cannot_be_told_is_stated():
    (note,) = check(psi=np.linspace(20, 50, 1000))
    assert note.endswith("read as unwrapped radians, not degrees: psi")


def test_values_that_are_not_finite_are_left_to_the_map_maker():
    assert check(theta=np.array([np.nan, 1, np.inf]), phi=np.full(3, np.nan)) == []
