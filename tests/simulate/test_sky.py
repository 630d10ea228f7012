"""Realisations of spectra, the dipole, and users' tables and maps."""

import re

import healpy
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from support.simulations import samples_of, sky_coefficients, small

from hpcmap.errors import InputError
from hpcmap.simulate import input_sky, input_spectra
from hpcmap.simulate.spectra_table import FIDUCIAL, read_spectra


def test_the_shipped_spectra_are_lensed_and_have_tensor_modes():
    ell = np.arange(6001)
    tt, ee, bb, _ = read_spectra(FIDUCIAL) * ell * (ell + 1) / (2 * np.pi)
    assert tt.argmax() == pytest.approx(220, abs=2) and tt.max() == pytest.approx(5730, rel=0.02)
    assert ee.max() == pytest.approx(42, rel=0.05)
    # Lensing gives 0.1 uK^2 at l = 1000; at l = 80 it gives 0.002, and r = 0.1 adds 0.0065.
    assert (bb[1000], bb[80]) == pytest.approx((0.1, 0.0085), rel=0.1)


def test_a_realisation_has_its_spectra():
    simulation = small(sky={"lmax": 400})
    tt, ee, bb, te = input_spectra(simulation)[:, 2:]
    found = healpy.alm2cl(sky_coefficients(simulation))[:, 2:]
    expected = [tt, ee, bb, te, 0 * tt, 0 * tt]
    variance = [2 * tt**2, 2 * ee**2, 2 * bb**2, tt * ee + te**2, ee * bb, tt * bb]
    pulls = (found - expected) / np.sqrt(variance / (2 * np.arange(2, 401) + 1))
    np.testing.assert_allclose(pulls.mean(axis=1), 0, atol=4 / 20)
    np.testing.assert_allclose(pulls.std(axis=1), 1, atol=0.15)


def test_large_scales_do_not_depend_on_lmax():
    low, high = (sky_coefficients(small(sky={"lmax": lmax})) for lmax in (10, 30))
    assert np.array_equal(low, [healpy.resize_alm(row, 30, 30, 10, 10) for row in high])


def test_the_dipole_is_seen_in_ecliptic_coordinates():
    without, with_dipole = (samples_of(small(sky={"dipole": on})) for on in (False, True))
    towards = SkyCoord(167.942, -6.944, unit="deg").barycentricmeanecliptic.cartesian.xyz.value
    smoothed = 3362.08 * healpy.gauss_beam(np.radians(10), 1)[1]
    expected = smoothed * healpy.ang2vec(without.theta, without.phi) @ towards
    np.testing.assert_allclose(with_dipole.d1 - without.d1, expected, atol=0.1)


ROWS = [[2, 1000.5, 0.04, 0.002, 2.5], [3, 900.25, 0.03, 0.001, -2.25]]


@pytest.mark.parametrize(
    "text",
    [
        "2 1000.5 0.04 0.002 2.5\n3 900.25 0.03 0.001 -2.25",
        "# L TT EE BB TE PP\n0 0 0 0 0 0\n1 0 0 0 0 0\n"
        "2 1000.5 .04 2e-3 2.5 1\n3 900.25 .03 1D-3 -2.25 1\n",
        "#  1:l 2:TT 3:EE 4:TE 5:BB\n2 1000.5 0.04 2.5 0.002\n3 900.25 0.03 -2.25 0.001\n",
        '\ufeffMy TT and EE\r\n\r\n"ell","D_l^TT","TE","EE (uK^2)","BB"\r\n'
        '"2","1000.5","2.5","0.04","0.002"\r\n3,900.25,-2.25,0.03,0.001\r\n,,,,\r\n',
        ",L,note,TT,EE,BB,TE\n0,2,ok,1000.5,0.04,0.002,2.5\n1,3,,900.25,0.03,0.001,-2.25\n",
        "L;TT;EE;BB;TE\n2;1000,5;0,04;0,002;2,5\n3;900,25;0,03;0,001;\N{MINUS SIGN}2,25\n",
        "2.0\t1000.5\t0.04\t0.002\t2.5 # first\n\n3.0\t900.25\t0.03\t0.001\t-2.25\n",
    ],
)
def test_tables_as_people_write_them(tmp_path, text):
    path = tmp_path / "spectra.txt"
    path.write_bytes(text.encode())
    expected = np.array(ROWS)[:, 1:].T * 2 * np.pi / [6, 12]
    np.testing.assert_allclose(read_spectra(path), np.pad(expected, ((0, 0), (2, 0))))


def test_a_table_of_cl_in_kelvin(tmp_path):
    path, spectra = tmp_path / "spectra.txt", input_spectra(small())
    np.savetxt(path, np.column_stack([np.arange(spectra.shape[1]), spectra.T * 1e-12]))
    sky = {"spectra_file": path}
    for key, value in (("units", "K"), ("spectra_form", "Cl")):
        with pytest.raises(InputError, match=f"set sky.{key}"):
            input_spectra(small(sky=sky))
        sky[key] = value
    np.testing.assert_allclose(input_spectra(small(sky=sky)), spectra)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no rows of numbers"),
        ("2 1 1 0\n", "has 4 columns"),
        ("2 9 4 1 0\n4 9 4 1 0\n", "line 2: l must start at 0, 1 or 2 and rise by 1"),
        ("2 9 4 1 0\n3 9 4 1\n", "line 2: 4 values"),
        ("2 9 4 x 0\n3 9 4 1 0\n", "line 1: BB is 'x', not a number"),
        ("2 9 nan 1 0\n", "not finite"),
        ("2 9 4 -1 0\n", "negative"),
        ("2 9 4 1 7\n", "TE^2 exceeds"),
        ("L TT EE\n2 9 4 1 0\n", "the header names 3 columns"),
    ],
)
def test_bad_tables(tmp_path, text, message):
    (tmp_path / "spectra.txt").write_text(text)
    with pytest.raises(InputError, match=re.escape(message)):
        read_spectra(tmp_path / "spectra.txt")


@pytest.mark.parametrize(
    ("factors", "header", "keys"),
    [
        ([1, 1, 1], {"column_units": "uK_CMB"}, {}),
        ([1e-6] * 3, {"column_units": "K_CMB", "nest": True, "coord": "E"}, {}),
        ([1e-3, 1e-3, -1e-3], {"extra_header": [("POLCCONV", "IAU")]}, {"units": "mK"}),
        ([1, 1, 1], {"column_units": "uK", "coord": "G"}, {}),
        ([1, 1, 1], {"column_units": "uK"}, {"map_frame": "galactic"}),
        ([1], {"column_units": "uK"}, {}),
    ],
)
def test_a_users_map_is_the_sky(tmp_path, factors, header, keys):
    simulation = small(sky={"lmax": 30})
    alm = sky_coefficients(simulation)
    if header.get("coord") == "G" or "map_frame" in keys:
        alm = healpy.Rotator(coord="EG").rotate_alm(alm)
    maps = healpy.alm2map(alm, 32)[: len(factors)] * np.array(factors)[:, None]
    maps = healpy.reorder(maps, r2n=True) if header.get("nest") else maps
    healpy.write_map(tmp_path / "map.fits", maps, dtype=np.float64, **header)
    found = input_sky(small(sky={"map_file": tmp_path / "map.fits", **keys}))
    expected = input_sky(simulation)
    expected[len(factors) :] = 0
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-4 * theirs.std())


def test_bad_maps_and_beams(tmp_path):
    path, values = tmp_path / "file.fits", np.ones(48)
    healpy.write_map(path, values)
    with pytest.raises(InputError, match="does not state its units"):
        input_sky(small(sky={"map_file": path}))
    with pytest.raises(InputError, match="not a FITS file of beam coefficients"):
        samples_of(small(pairs={"p": {"beam_file": path}}))
    values[:3] = healpy.UNSEEN
    healpy.write_map(path, values, overwrite=True, column_units="K")
    with pytest.raises(InputError, match="3 pixels are UNSEEN"):
        input_sky(small(sky={"map_file": path}))
    path.write_text("not FITS")
    with pytest.raises(InputError, match="cannot be read as a HEALPix map"):
        input_sky(small(sky={"map_file": path}))
