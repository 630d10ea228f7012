"""Users' HEALPix files, against healpy's reading of them."""

import tracemalloc

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits

from hpcmap.base.healpix import MapFile, mapfile, open_mask, open_temperature, stokes_columns
from hpcmap.errors import InputError

RNG = np.random.default_rng(0)
SKY = RNG.normal(size=(5, 192))
POSITIVE = np.abs(SKY[4]) + 3
MASK = (SKY[0] > 0).astype(float)


def write(path, columns, units=None, **options):
    names, values = list(columns), list(columns.values())
    options = {"dtype": np.float64, "overwrite": True} | options
    hp.write_map(path, values, column_names=names, column_units=units, **options)
    return path


@pytest.mark.parametrize("name", ["map.fits", "map.fits.gz"])
@pytest.mark.parametrize("partial", [False, True])
@pytest.mark.parametrize("nest", [False, True])
def test_pixels_at_any_nside_equal_healpys(tmp_path, monkeypatch, nest, partial, name):
    monkeypatch.setattr(mapfile, "_WINDOW_BYTES", 9000)
    rng = np.random.default_rng(1)
    nested = rng.normal(size=3072)
    nested[(rng.random(3072) < 0.2) | (np.arange(3072) < 300)] = hp.UNSEEN
    stored = nested if nest else hp.reorder(nested, n2r=True)
    path = write(tmp_path / name, {"T": stored}, "mK", nest=nest, partial=partial, coord="G")
    column = open_temperature(path)
    assert (column.nside, column.frame, column.unit) == (16, "galactic", "mK")
    for nside in (1, 4, 16, 64):
        expected = hp.ud_grade(nested, nside, order_in="NESTED")
        pixels = rng.integers(12 * nside**2, size=500)
        expected = np.where(hp.mask_bad(expected), np.nan, expected)[pixels]
        np.testing.assert_allclose(column.at(pixels, nside), expected, atol=1e-12)
        assert column.at(pixels[:0], nside).shape == (0,)


def test_a_look_up_does_not_load_the_sky(tmp_path):
    path = write(tmp_path / "mask.fits", {"T": np.ones(12 * 512**2)}, dtype=np.float32)
    mask = open_mask(path)
    tracemalloc.start()
    values = mask.at(np.arange(0, 12 * 512**2, 1000), 512)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert values.all() and peak < path.stat().st_size / 10


def test_logical_scaled_and_marked_values(tmp_path):
    counts = np.arange(192) % 7
    columns = [
        fits.Column("MASK", "L", array=MASK > 0),
        fits.Column("SCALED", "I", bzero=32768, array=(counts + 60000).astype(np.uint16)),
        fits.Column("MARKED", "J", null=6, array=counts),
    ]
    header = fits.Header({"ORDERING": "NESTED", "SKYCOORD": "Galactic"})
    fits.BinTableHDU.from_columns(columns, header).writeto(tmp_path / "map.fits")
    file = MapFile(tmp_path / "map.fits")
    expected = [MASK, counts + 60000, np.where(counts == 6, np.nan, counts)]
    np.testing.assert_array_equal(file.whole(file.names, float), expected)
    assert file.frame == "galactic"


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        ("TEMPERATURE Q_POLARISATION U_POLARISATION N_OBS", [0, 1, 2]),
        ("U_STOKES HITS Q_STOKES I_STOKES", [3, 2, 0]),
        ("I_ML I_MEAN I_RMS", [0]),
        ("I Q_RMS U_RMS Q U", [0, 3, 4]),
        ("I_STOKES II_COV QQ_COV", [0]),
        ("TEMPERATURE N_OBS", [0]),
        ("T E B", [0]),
        ("SIGNAL", [0]),
        ("COLUMN_0 COLUMN_1 COLUMN_2", [0, 1, 2]),
        ("T QSTOKES U-pol", [0, 1, 2]),
    ],
)
def test_stokes_columns_are_found_by_name(tmp_path, names, expected):
    path = write(tmp_path / "map.fits", dict(zip(names.split(), SKY, strict=False)))
    assert stokes_columns(MapFile(path)) == [names.split()[k] for k in expected]


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ({"Q": SKY[0], "U": SKY[1]}, "holds no temperature"),
        ({"HITS": POSITIVE}, "holds no temperature"),
        ({"I": SKY[0], "Q": SKY[1], "HITS": POSITIVE}, "give I, or I, Q and U"),
        ({"C1": SKY[0], "C2": POSITIVE, "C3": SKY[1]}, "C2 is never negative"),
    ],
)
def test_columns_that_are_no_sky(tmp_path, columns, cause):
    with pytest.raises(InputError, match=cause):
        stokes_columns(MapFile(write(tmp_path / "map.fits", columns)))


def test_a_masks_column_is_named_and_can_be_chosen(tmp_path):
    columns = {"I_STOKES": SKY[0], "TMASK": MASK, "PMASK": 1 - MASK}
    path, pixels = write(tmp_path / "a:b.fits", columns, nest=True), np.arange(192)
    assert "column TMASK; a:b.fits:COLUMN chooses from" in open_mask(path).description
    assert np.array_equal(open_mask(path).at(pixels, 4), MASK)
    assert np.array_equal(open_mask(f"{path}:pmask").at(pixels, 4), 1 - MASK)
    with pytest.raises(InputError, match="no column 'X'; choose from I_STOKES, TMASK, PMASK"):
        open_mask(f"{path}:X")
    with pytest.raises(InputError, match="I_STOKES has negative values"):
        open_mask(f"{path}:I_STOKES")


def test_a_mask_is_told_by_its_values_unit_and_name(tmp_path):
    path = tmp_path / "mask.fits"
    assert open_mask(write(path, {"TEMPERATURE": MASK}, "K_CMB")).name == "TEMPERATURE"
    assert open_mask(write(path, {"HITS": POSITIVE})).name == "HITS"
    with pytest.raises(InputError, match="is in uK, so it is not a mask"):
        open_mask(write(path, {"T": POSITIVE}, "uK"))
    with pytest.raises(InputError, match="is an uncertainty"):
        open_mask(write(path, {"RMS": POSITIVE}))


def test_a_file_of_the_wrong_kind_is_called_what_it_is(tmp_path):
    fits.writeto(tmp_path / "image.fits", np.ones((18, 36)))
    hp.write_cl(tmp_path / "cl.fits", np.ones(48))
    hp.write_alm(tmp_path / "alm.fits", np.ones(6, complex))
    np.save(tmp_path / "mask.npy", MASK)
    whole = write(tmp_path / "whole.fits", {"T": np.ones(3072)}).read_bytes()
    (tmp_path / "cut.fits").write_bytes(whole[:9000])
    for name, cause in {
        "image.fits": "is an image, not a HEALPix map",
        "cl.fits": "is a table of TEMPERATURE whose header does not give ORDERING",
        "alm.fits": "harmonic coefficients",
        "mask.npy": "a NumPy file",
        "cut.fits": "truncated",
        "absent.fits": "No such file",
    }.items():
        with pytest.raises(InputError, match=cause):
            open_mask(tmp_path / name)
