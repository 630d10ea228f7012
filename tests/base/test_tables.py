"""Beams, spectra and sky maps whose columns are not where, or what, their position suggests."""

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from support.launch import PEERS
from support.simulations import small

from hpcmap.analysis.spectra.beam import read_beam
from hpcmap.base.healpix import open_mask
from hpcmap.errors import InputError
from hpcmap.simulate import input_sky
from hpcmap.simulate.sky_map import sky_notes
from hpcmap.simulate.spectra_table import FIDUCIAL, read_spectra

CASES = PEERS.parent / "cases/files"
ELL = np.arange(61)
T, P = np.exp(-ELL * (ELL + 1) / 2000), np.exp(-ELL * (ELL + 1) / 1500)
CL = read_spectra(FIDUCIAL)[:, :61]
TT, EE, BB, TE = DL = CL * ELL * (ELL + 1) / (2 * np.pi)
needs_cases = pytest.mark.skipif(not CASES.is_dir(), reason="the sample files are absent")


def table(tmp_path, header, *columns):
    np.savetxt(tmp_path / "table.txt", np.transpose(columns), header=header, encoding="utf-8")
    return tmp_path / "table.txt"


@pytest.mark.parametrize(
    ("header", "columns", "expected"),
    [
        ("l B_l error", (ELL, T, T / 100), (T, T)),
        ("l sigma_B B_l", (ELL, T * 0.9, T), (T, T)),
        ("", (ELL, T, ELL * 1e-4), (T, T)),
        ("", (ELL, T, T**2), (T, T)),
        ("", (ELL, T, P), (T, P)),
        ("", (ELL, T, P * (ELL > 1)), (T, P * (ELL > 1))),
        ("ell B_E B_T", (ELL, P, T), (T, P)),
        ("l B_l B_l^2", (ELL, T, T**2), (T, T)),
        ("l B_l^2", (ELL, T**2), (T, T)),
        ("l B_90 B_150", (ELL, T, P), (T, T)),
        ("columns: l T T_err pol pol_err at 150 GHz", (ELL, T, T / 9, P, P / 9), (T, P)),
        ("l B_l (FWHM 30 arcmin)", (ELL, T), (T, T)),
        ("T E", (T, P), (T, P)),
        ("beam window", (ELL, T), (T, T)),
        ("Planck beam window", (ELL, T), (T, T)),
        ("beam window function", (ELL, T, P), (T, P)),
        ("Gaussian beam", (ELL, T), (T, T)),
        ("30 arcmin beam", (ELL, T, P), (T, P)),
        ("beam B_l against l", (ELL, T), (T, T)),
        ("beam transfer function", (T,), (T, T)),
    ],
)
def test_a_beams_columns(tmp_path, header, columns, expected):
    np.testing.assert_allclose(read_beam(table(tmp_path, header, *columns)), expected)


@pytest.mark.parametrize(
    ("header", "columns", "cause"),
    [
        ("", (ELL, ELL / 60), "column 2 starts at 0.0333, so it is not B_l"),
        ("l B_T B_E", (ELL, T, T / 100), "column B_E starts at 0.01"),
        ("l error", (ELL, T), "holds no B_l"),
        ("theta_arcmin beam", (ELL, T), "a profile and not B_l"),
    ],
)
def test_what_is_no_beam(tmp_path, header, columns, cause):
    with pytest.raises(InputError, match=cause):
        read_beam(table(tmp_path, header, *columns))


def test_beams_in_fits_and_the_note(tmp_path):
    fits.writeto(tmp_path / "image.fits", np.array([T, P, P, T]))
    hp.write_cl(tmp_path / "table.fits", [T, P, P, T])
    for name, said in (("image.fits", "column 2 for pol"), ("table.fits", "GRADIENT for pol")):
        notes = []
        np.testing.assert_allclose(read_beam(tmp_path / name, notes), (T, P))
        assert said in notes[0]
    hp.write_map(tmp_path / "map.fits", np.ones(48))
    for read in (read_beam, read_spectra):
        with pytest.raises(InputError, match="is a HEALPix map, not a table of"):
            read(tmp_path / "map.fits")


CLASS = (
    "total lensed [l(l+1)/2pi] C_l's{}\nfor l=2 to 60, i.e. number of multipoles equal to 59\n\n"
)


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        (
            f"dimensionless {CLASS.format('')}1:l 2:TT 3:EE 4:TE 5:BB 6:phiphi 7:TPhi 8:Ephi",
            (ELL, *DL[[0, 1, 3, 2, 0, 0, 0]] / 2.7255e6**2),
        ),
        (CLASS.format(" (units: [microK]^2)") + "1:l 2:TT 3:EE 4:BB 5:TE", (ELL, *DL)),
        ("   L    TT   EE   BB   TE   PP   PT   PE", (ELL, *DL, TT, TT, TT)),
        ("L TxT TxE ExT ExE BxB", (ELL, TT, TE, TE, EE, BB)),
        ("L TT TE EE BB in uK^2", (ELL, TT, TE, EE, BB)),
        ("L TT TE EE BB in mK^2", (ELL, *DL[[0, 3, 1, 2]] / 1e6)),
        ("lensed TT spectrum from CAMB", (ELL, *DL)),
        ("l from 2 to 2500", (ELL, *DL)),
        ("converted from K^2\nL TT EE BB TE", (ELL, *DL)),
        ("Columns: ells, cltt, clte, clee, clbb", (ELL, TT, TE, EE, BB)),
        ("ell C_l^TT C_l^EE C_l^BB C_l^TE", (ELL, *CL)),
        ("l TT [K^2] EE [µK²] BB [uK^2] TE [mK^2]", (ELL, TT / 1e12, EE, BB, TE / 1e6)),
        ("l TT TT_err EE sigma_EE BB TE", (ELL, TT, TT / 9, EE, EE / 9, BB, TE)),
        ("multipole $D_\\ell^{TT}$ lensed_EE DlBB Dl_TE", (ELL, *DL)),
    ],
)
def test_spectra_as_they_are_written(tmp_path, header, columns):
    np.testing.assert_allclose(read_spectra(table(tmp_path, header, *columns)), CL, rtol=1e-12)


def test_healpys_spectra_and_rounding(tmp_path):
    hp.write_cl(tmp_path / "cl.fits", [*CL, 0 * TT, 0 * TT])
    notes = []
    np.testing.assert_allclose(read_spectra(tmp_path / "cl.fits", notes=notes), CL)
    assert "read as C_l, with TT from column TEMPERATURE in uK^2" in notes[0]
    rounded = read_spectra(table(tmp_path, "", ELL, TT, np.where(ELL == 9, -3e-8, EE), BB, TE))
    np.testing.assert_allclose(rounded, [CL[0], CL[1] * (ELL != 9), CL[2], CL[3]])


def test_the_advice_on_small_values_is_right_both_ways(tmp_path):
    path = table(tmp_path, "", ELL, *DL / 1e12)
    with pytest.raises(InputError, match=r'set sky.units to "K".*line "# dimensionless"'):
        read_spectra(path)
    np.testing.assert_allclose(read_spectra(path, units="K"), CL)
    path = table(tmp_path, "dimensionless", ELL, *DL / 2.7255e6**2)
    for units in (None, "K"):
        np.testing.assert_allclose(read_spectra(path, units=units), CL)


@pytest.mark.parametrize(
    ("header", "cause"),
    [
        ("l Dl -dDl +dDl BestFit", "none of the columns l, Dl, -dDl"),
        ("L TT EE BB TE in uK_RJ^2", "must be converted"),
    ],
)
def test_what_is_no_table_of_spectra(tmp_path, header, cause):
    with pytest.raises(InputError, match=cause):
        read_spectra(table(tmp_path, header, ELL, *DL))


def test_a_maps_columns_units_and_keywords(tmp_path):
    expected = input_sky(small(sky={"lmax": 12}), 16)
    path = tmp_path / "map.fits"

    def sky(rows, names, stated, header=(), **keys):
        options = {"column_names": names, "column_units": stated, "extra_header": header}
        hp.write_map(path, rows, nest=True, dtype=float, overwrite=True, **options)
        return input_sky(small(sky={"map_file": path, "lmax": 12, **keys}), 16)

    i, q, u = expected
    plain = sky(expected, ["I", "Q", "U"], "uK")
    mixed = [-u / 1e3, i / 1e6, q], ["U", "I", "Q"], ["mK", "K_CMB", "uK"], [("POLCONV", "IAU")]
    for keys in ({}, {"units": "K"}):
        np.testing.assert_allclose(sky(*mixed, **keys), plain, atol=1e-6)
    (note,) = sky_notes(small(sky={"map_file": path}).sky)
    assert "I is column I in K; Q is column Q in uK; U is column U in mK; U is negated" in note
    for keys in ({}, {"units": "uK"}):
        with pytest.raises(InputError, match="in uK_RJ, and must be converted"):
            sky([i], ["T"], "uK_RJ", **keys)
    with pytest.raises(InputError, match="must be COSMO or IAU"):
        sky(expected, ["I", "Q", "U"], "uK", [("POLCCONV", "UAI")])


@needs_cases
@pytest.mark.parametrize(
    "name", ["class.txt", "remark.txt", "ells.txt", "rounding.txt", "healpy.fits"]
)
def test_the_sample_spectra(name):
    expected = read_spectra(CASES / "spectra_clean.txt")
    expected[1, 98] *= name != "rounding.txt"
    np.testing.assert_allclose(read_spectra(CASES / f"spectra_{name}"), expected, rtol=1e-5)


@needs_cases
def test_the_sample_beams_maps_and_masks():
    def sky(name):
        return input_sky(small(sky={"map_file": CASES / name, "lmax": 12}), 8)

    clean = read_beam(CASES / "beam_clean.txt")
    assert np.array_equal(read_beam(CASES / "beam_with_errors.txt"), clean)
    assert np.array_equal(
        read_beam(CASES / "beam_image.fits"), fits.getdata(CASES / "beam_image.fits")[:2]
    )
    assert sky("map_mean_and_rms.fits")[0].any() and not sky("map_mean_and_rms.fits")[1:].any()
    mixed = sky("map_mixed_units.fits")
    assert 1e-3 < mixed[1].std() / mixed[0].std() < 1
    with pytest.raises(InputError, match="must be converted"):
        sky("map_antenna_temperature.fits")
    for read in (sky, lambda name: open_mask(CASES / name)):
        with pytest.raises(InputError, match="an image, not a HEALPix map"):
            read("flat_sky_image.fits")
    assert "column GAL020; " in open_mask(CASES / "mask_several.fits").description
    chosen = open_mask(f"{CASES}/mask_several.fits:GAL060").at(np.arange(12288), 32)
    assert np.array_equal(chosen, hp.read_map(CASES / "mask_several.fits", 1, nest=True))
