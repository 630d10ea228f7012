import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from hpcmap.read.pairing import Detector, find_pairs, name_bands


def detector(name, place=(0, 0), roll=0, band=None, pixel=None, polarity=None):
    quaternion = Rotation.from_euler("XYZ", [*place, roll], degrees=True).as_quat()
    return Detector(name, tuple(quaternion), 0.0, 1.0, None, band, pixel, polarity)


def named_pairs(detectors):
    pairs, alone = find_pairs(detectors)
    partners = {
        pair.name: (detectors[pair.first].name, detectors[pair.second].name) for pair in pairs
    }
    return partners, {detectors[index].name for index in alone}


@pytest.mark.parametrize("labelled", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_any_row_order_with_detectors_missing(seed, labelled):
    rng = np.random.default_rng(seed)
    detectors, expected, lonely = [], set(), set()
    for number, place in enumerate(np.mgrid[-3:4, -3:4].reshape(2, -1).T):
        roll = rng.uniform(0, 360)
        for band in ("90", "150"):
            # Names tell nothing, and pixel labels repeat from wafer to wafer.
            names = [f"{rng.integers(1 << 40):x}" for _ in range(2)][: 1 + (rng.random() < 0.8)]
            pixel = str(number % 10) if labelled else None
            for k, name in enumerate(names):
                detectors.append(detector(name, place, roll + k * rng.normal(90, 3), band, pixel))
            expected.add(tuple(sorted(names))) if len(names) == 2 else lonely.update(names)
    rng.shuffle(detectors)
    partners, alone = named_pairs(detectors)
    assert (set(partners.values()), alone) == (expected, lonely)


def test_four_detectors_at_one_place_pair_at_right_angles():
    detectors = [
        detector(name, roll=roll) for name, roll in zip("pqrs", (0, 135, 45, 270), strict=True)
    ]
    assert named_pairs(detectors) == ({"p+s": ("p", "s"), "q+r": ("q", "r")}, set())


def test_names_decide_when_all_look_along_the_boresight():
    detectors = [
        detector(f"d{k}{'AB'[j]}", roll=90 * j) for j, k in [(0, 1), (1, 2), (0, 2), (1, 1)]
    ]
    assert named_pairs(detectors)[0] == {"d1": ("d1A", "d1B"), "d2": ("d2A", "d2B")}


def test_labelled_partners_may_be_far_from_orthogonal_and_point_apart():
    top = detector("x_T", (0, 0), 10, pixel="0", polarity="T")
    bottom = detector("x_B", (0.1, 0), 40, pixel="0", polarity="B")
    (pair,), _ = find_pairs([bottom, top])
    assert (pair.name, pair.first) == ("x", 1)
    assert np.degrees([pair.roll_rad, pair.separation_rad]) == pytest.approx([30, 0.1])


@pytest.mark.parametrize(
    "other",
    [
        detector("b", roll=180),
        detector("b", roll=45),
        detector("b", (0.05, 0), 90),
        detector("b", roll=90, band="other"),
    ],
)
def test_who_is_no_partner(other):
    assert named_pairs([detector("a"), other]) == ({}, {"a", "b"})


def test_pair_names_never_collide():
    detectors = [detector(f"d_{c}", (k // 2, 0), 90 * k) for k, c in enumerate("ABXY")]
    assert set(named_pairs(detectors)[0]) == {"d_A+d_B", "d_X+d_Y"}


def test_scattered_centres_form_bands():
    centres = [149.1, 100, 150.8, 119, 0, np.nan, 150.2]
    bands = ["150GHz", "100GHz", "150GHz", "119GHz", None, None, "150GHz"]
    assert name_bands(centres, [30] * 7) == bands
