import healpy as hp
import numpy as np
import pytest
from analysis.skies import write_map

from hpcmap.analysis.folder import ResultFolder
from hpcmap.base.healpix import mapfile
from hpcmap.errors import InputError


@pytest.mark.parametrize("partial", [False, True])
@pytest.mark.parametrize("nside", [32, 8, 1])
def test_pieces_and_averages_equal_healpy(tmp_path, monkeypatch, partial, nside):
    monkeypatch.setattr(mapfile, "PIECE_PIXELS", 1500)
    rng = np.random.default_rng(nside)
    values = rng.uniform(1, 2, (2, 12288))
    values[:, (rng.random(12288) < 0.3) | (np.arange(12288) < 3000)] = np.nan
    write_map(tmp_path / "map.fits", {"A": values[0], "B": values[1]}, partial=partial)
    file = mapfile.MapFile(tmp_path / "map.fits")
    expected = hp.ud_grade(np.nan_to_num(values[::-1], nan=hp.UNSEEN), nside, order_in="NESTED")
    expected = np.where(hp.mask_bad(expected), np.nan, expected)
    np.testing.assert_allclose(file.means(["B", "A"], nside), expected, rtol=1e-5)
    counts = np.isfinite(values[0]).reshape(12 * nside**2, -1).sum(axis=1)
    np.testing.assert_allclose(file.variances(["B"], nside)[0] * counts, expected[0], rtol=1e-5)


@pytest.mark.parametrize(
    ("summary", "cause"),
    [
        (None, "not a finished result"),
        ("{", "not valid JSON"),
        ("[]", "not written by hpcmap"),
        ('{"format": "hpcmap-summary", "version": 2}', "format version 2"),
    ],
)
def test_what_is_not_a_result_is_refused(tmp_path, summary, cause):
    if summary:
        (tmp_path / "summary.json").write_text(summary)
    with pytest.raises(InputError, match=cause):
        ResultFolder(tmp_path)
