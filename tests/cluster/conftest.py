import json

import healpy
import numpy as np
import pytest
from support.surveys import make_survey, write_pairs


class SmallSurvey:
    """Noise-free files of three pairs, in a folder whose name a shell would misread."""

    def __init__(self, folder, nside, pixels=None):
        self.nside, self._pixels = nside, slice(None) if pixels is None else pixels
        survey = make_survey(7, nside=nside, depth=100, noise=0, pixels=pixels)
        self.tod = write_pairs(folder / "time streams $(touch oops) 'é*", survey.pairs, cuts=[999])
        self._polarisation = survey.sky[1:]

    def arguments(self, out):
        return [self.tod, "--nside", self.nside, "--out", out]

    def check(self, out):
        """Assert that `out` holds this survey's Q and U, and return its summary."""
        maps = healpy.read_map(out / "maps.fits", field=(1, 2), nest=True, dtype=np.float32)
        np.testing.assert_allclose(maps[:, self._pixels], self._polarisation, atol=1e-5)
        return json.loads((out / "summary.json").read_text())


@pytest.fixture(scope="session")
def survey(tmp_path_factory):
    return SmallSurvey(tmp_path_factory.mktemp("survey"), nside=2)


@pytest.fixture
def sharp_survey(tmp_path):
    return SmallSurvey(tmp_path, nside=2048, pixels=np.arange(50) * 1_000_003)
