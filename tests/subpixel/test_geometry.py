import healpy as hp
import numpy as np
import pytest
from support.smooth_sky import axes, carry

from hpcmap.subpixel.geometry import directions_of, find_offsets, padded, surround_blocks


def some_pixels(nside):
    """Every face's corners, and others at random."""
    corners = np.arange(12)[:, None] * nside**2 + np.arange(4) * (nside**2 - 1) // 3
    return np.append(corners, np.random.default_rng(nside).integers(12 * nside**2, size=3000))


@pytest.mark.parametrize("nside", [1, 2, 16, 8192])
def test_centres_are_healpys(nside):
    pixels = some_pixels(nside)
    theta, phi = hp.pix2ang(nside, pixels, nest=True)
    expected = np.cos(theta), np.sin(theta), np.cos(phi), np.sin(phi)
    np.testing.assert_allclose(directions_of(pixels, nside), expected, rtol=0, atol=1e-12)


@pytest.mark.parametrize("nside", [2, 4, 16, 8192])
def test_a_grid_holds_healpys_neighbours_and_theirs(nside):
    pixels = some_pixels(nside)
    grids = np.empty((len(pixels), 5, 5), np.int64)
    surround_blocks(pixels, 2, nside, grids)
    for pixel, grid in zip(pixels, grids, strict=True):
        near = hp.get_all_neighbours(nside, pixel, nest=True)
        assert sorted(grid[1:4, 1:4].ravel()) == sorted([pixel, *near])
        assert len(set(grid[grid >= 0])) == np.count_nonzero(grid >= 0)
        if (grid >= 0).all():
            assert set(grid.ravel()) == set(hp.get_all_neighbours(nside, near, nest=True).ravel())


@pytest.mark.parametrize("nside", [1, 8, 4096])
@pytest.mark.parametrize("is_rotated", [False, True])
def test_offsets_and_turns_match_vectors(nside, is_rotated):
    rng = np.random.default_rng(nside)
    theta = np.concatenate([np.arccos(rng.uniform(-1, 1, 2000)), rng.uniform(0, 2 / nside, 400)])
    theta[-200:] = np.pi - theta[-200:]
    phi = rng.uniform(-7, 7, len(theta))
    line, south, _ = axes(theta, phi)
    rotation = np.ascontiguousarray(hp.Rotator(coord="EG").mat) if is_rotated else np.empty((0, 3))
    given = np.array(hp.vec2ang(line @ rotation) if is_rotated else (theta, phi))
    pixels = hp.vec2pix(nside, *line.T, nest=True)
    found = np.empty((4, len(theta)))
    find_offsets(given, rotation, padded(pixels), nside, np.empty((3, 16)), found)
    centre, *basis = axes(*hp.pix2ang(nside, pixels, nest=True))
    vectors = line / hp.nside2resol(nside), carry(south, line, centre)
    expected = [np.sum(vector * axis, axis=1) for vector in vectors for axis in basis]
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-6)
