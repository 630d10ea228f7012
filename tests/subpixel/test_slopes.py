import healpy as hp
import numpy as np
import pytest
from support.smooth_sky import SmoothSky, polarisation_of, rms
from support.surveys import make_survey

from hpcmap import make_maps

pytestmark = pytest.mark.filterwarnings("ignore:the model does not fit")
NSIDE = 16
SKY = SmoothSky(NSIDE)


@pytest.fixture(scope="module")
def means():
    return SKY.pixel_means()


@pytest.mark.parametrize("options", [{}, {"spins": "none"}, {"method": "auto"}])
def test_the_map_comes_close_to_the_pixels_means_even_at_the_poles(means, options):
    pair = SKY.observe(1)
    plain, corrected = (
        polarisation_of(make_maps([pair], NSIDE, subpixel=on, **options)) - means
        for on in (False, True)
    )
    assert rms(corrected) < 0.3 * rms(plain)
    polar = np.abs(hp.pix2vec(NSIDE, np.arange(len(means)), nest=True)[2]) > 0.99
    assert rms(corrected[polar]) < 0.3 * rms(plain[polar])


def test_offsets_are_taken_in_the_frame_of_the_map():
    pair, turn = SKY.observe(1), np.ascontiguousarray(hp.Rotator(coord="EG").mat)
    turned = SmoothSky(NSIDE)
    turned.waves, turned.tensors = SKY.waves @ turn.T, turn @ SKY.tensors @ turn.T
    plain, corrected = (
        polarisation_of(make_maps([pair], NSIDE, subpixel=on, frame="galactic"))
        - turned.pixel_means()
        for on in (False, True)
    )
    assert rms(corrected) < 0.3 * rms(plain)


def test_a_ragged_patch_gains_and_no_pixel_blows_up(means):
    seen = np.random.default_rng(0).random(len(means)) < np.linspace(0, 1, len(means))
    pair = SKY.observe(2, depth=9, noise=(0.05, 0.05), keep=lambda pixels: seen[pixels])
    plain, corrected = (make_maps([pair], NSIDE, subpixel=on) for on in (False, True))
    np.testing.assert_array_equal(plain.gather("cov"), corrected.gather("cov"))
    sigma = np.sqrt(np.abs(plain.gather("cov")[[1, 3]].sum(axis=0)))
    before, after = (np.abs(polarisation_of(r) - means) / sigma for r in (plain, corrected))
    assert rms(after) < 0.8 * rms(before)
    assert np.nanmax(after) < np.nanmax(before)


@pytest.mark.parametrize("nside", [2, 8])
def test_noise_alone_is_not_magnified_where_pixels_are_barely_solved(nside):
    pair = SmoothSky(nside, polarised=0).observe(3, depth=8, noise=(1.0, 1.0))
    plain, corrected = (make_maps([pair], nside, subpixel=on) for on in (False, True))
    sigma = np.sqrt(np.abs(plain.gather("cov")[[1, 3]].sum(axis=0)))
    assert rms((polarisation_of(corrected) - polarisation_of(plain)) / sigma) < 0.3


def test_samples_at_the_centres_are_left_alone():
    pairs = make_survey(4, nside=4).pairs
    plain, corrected = (make_maps(pairs, 4, subpixel=on).gather("maps") for on in (False, True))
    np.testing.assert_allclose(corrected, plain, rtol=0, atol=1e-10)
