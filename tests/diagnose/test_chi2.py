"""Both chi-squares against dense least squares, and where rounding could spoil them."""

from dataclasses import replace

import healpy as hp
import numpy as np
import pytest
from scipy.linalg import block_diag
from support.dense import _table, terms_for
from support.surveys import UNLIKE_PAIRS, make_survey

from hpcmap import make_maps

ALIKE = {
    f"p{k}": {"pol_angle_rad": (k, k + np.pi / 2), "efficiency": (1, 1), "sigma": (1, 1)}
    for k in range(3)
}


def least_squares(design, data):
    solution, _, rank, _ = np.linalg.lstsq(design, data, rcond=1e-9)
    return np.array([np.sum((data - design @ solution) ** 2), len(data) - rank])


def dense_chi2(pairs, nside, solved, spins, order=None):
    """(residual, freedom) by pixel: of each pair's own fit, and what one Q and U for all add."""
    tables = [_table(pair, nside) for pair in pairs]
    own, between = np.zeros((len(pairs), 12 * nside**2, 2)), np.zeros((12 * nside**2, 2))
    for pixel in range(12 * nside**2):
        skies, terms, data = [], [], []
        for index, table in enumerate(tables):
            if len(rows := table[table[:, 0] == pixel]):
                skies.append(rows[:, 2:3] * rows[:, 5:7])
                terms.append(rows[:, 2:3] * terms_for(rows[:, 1], spins, order, np.pi))
                data.append(rows[:, 2] * rows[:, 3])
                own[index, pixel] = least_squares(np.hstack([skies[-1], terms[-1]]), data[-1])
        if solved[pixel]:
            design = np.hstack([np.vstack(skies), block_diag(*terms)])
            between[pixel] = least_squares(design, np.concatenate(data)) - own[:, pixel].sum(axis=0)
    return own, between


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("survey", "options"),
    [
        ({}, {"spins": (0, 1, 2)}),
        ({"models": ALIKE}, {"spins": (0, 1, 2), "write": ()}),
        ({}, {"spins": (0,), "write": ()}),  # too few, so the figures are far from 1
        ({"depth": 4, "spins": (0,)}, {"spins": (0,)}),  # ranks of 0, 1 and 2
        ({"spins": ()}, {"spins": ()}),
        ({"spins": (0, 1), "hwp": False}, {"spins": (0, 1)}),
        ({"arc": 1.0}, {"spins": (0, 1, 2), "method": "legendre", "order": 1}),
    ],
)
def test_both_figures_are_those_of_a_dense_fit(survey, options):
    pairs = make_survey(1, **survey).pairs
    result = make_maps(pairs, 2, **{"write": "coverage", **options})
    solved = result.gather("maps")[1] != hp.UNSEEN
    own, between = dense_chi2(pairs, 2, solved, options["spins"], options.get("order"))
    fit = result.summary["fit"]
    for kind, (residual, freedom) in {
        "sample": own.sum(axis=(0, 1)),
        "map": between.sum(axis=0),
    }.items():
        assert fit[f"{kind}_dof"] == freedom
        assert fit[f"{kind}_chi2"] == pytest.approx(residual / freedom, rel=1e-7)
    for pair, (residual, freedom) in zip(pairs, own.sum(axis=1), strict=True):
        assert result.summary["pairs"][pair.name]["sample_chi2"] == pytest.approx(
            residual / freedom, rel=1e-6
        )
    if "write" not in options:
        for (chi2, dof), expected in zip(
            result.gather("chi2").reshape(2, 2, -1), (own.sum(axis=0), between), strict=True
        ):
            np.testing.assert_array_equal(np.maximum(dof, 0), expected[:, 1])
            np.testing.assert_array_equal(chi2 == hp.UNSEEN, expected[:, 1] == 0)
            np.testing.assert_allclose(
                (chi2 * dof)[dof > 0], expected[dof > 0, 0], rtol=1e-6, atol=1e-7
            )


def test_a_shared_fit_has_one_figure_for_all_the_pairs():
    pairs = make_survey(2, leak=0).pairs
    summary = make_maps(pairs, 2, leakage="shared").summary
    rows = np.concatenate([_table(pair, 2) for pair in pairs])
    residual, freedom = sum(
        least_squares(
            p[:, 2:3] * np.hstack([p[:, 5:7], terms_for(p[:, 1], (0, 1, 2), None, 0)]),
            p[:, 2] * p[:, 3],
        )
        for p in (rows[rows[:, 0] == pixel] for pixel in range(48))
    )
    assert summary["fit"]["sample_chi2"] == pytest.approx(residual / freedom)
    assert summary["fit"]["map_chi2"] is summary["pairs"]["ideal"]["sample_chi2"] is None


def test_one_pair_has_no_map_chi2():
    fit = make_maps(make_survey(2).pairs[0], 2).summary["fit"]
    assert (fit["map_chi2"], fit["verdict"]) == (None, "good")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("arc", [2 * np.pi, 0.3, 0.01])
def test_leakage_of_a_million_sigma_changes_neither_figure(arc):
    faint, bright = (
        make_maps(make_survey(3, depth=200, arc=arc, leak=leak).pairs, 2).summary["fit"]
        for leak in (0, 1e6)
    )
    for key in ("sample_chi2", "map_chi2"):
        assert bright[key] == pytest.approx(faint[key], abs=0.02)
    assert bright["verdict"] == "good"


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("leak", [1e7, 1e8, 1e11])
def test_a_figure_that_rounding_could_have_made_is_null(leak):
    fit = make_maps(make_survey(3, leak=leak).pairs, 2).summary["fit"]
    assert fit["sample_chi2"] is None
    assert fit["map_chi2"] == pytest.approx(1, abs=0.3)


@pytest.mark.filterwarnings("error")
def test_data_without_noise_draws_no_warning():
    pairs = make_survey(4, noise=0).pairs
    assert 0 <= make_maps(pairs, 2).summary["fit"]["sample_chi2"] < 1e-10
    assert (
        make_maps([replace(p, sigma=None) for p in pairs], 2).summary["fit"]["verdict"] == "unknown"
    )


@pytest.mark.filterwarnings("error")
def test_without_sigma_the_measured_level_stands_in():
    pairs = make_survey(5, nside=8, noise=3e-5, leak=1e-4).pairs
    result = make_maps([replace(pair, sigma=None) for pair in pairs], 8, write="coverage")
    assert result.summary["fit"]["sample_chi2"] == pytest.approx(1, abs=0.02)
    assert result.summary["fit"]["map_chi2"] == pytest.approx(1, abs=0.1)
    assert result.gather("chi2")[2].mean() == pytest.approx(1, abs=0.1)
    for name, model in UNLIKE_PAIRS.items():
        expected = 3e-5 * np.sqrt(np.mean(np.square(model["sigma"])))
        assert result.summary["pairs"][name]["measured_sigma"] == pytest.approx(expected, rel=0.02)


def test_the_typical_penalty_ignores_a_few_bad_pixels():
    pairs = make_survey(6, nside=4, depth=9, models={"p0": ALIKE["p0"]}).pairs
    result, binned = make_maps(pairs, 4), make_maps(pairs, 4, spins=()).gather("cov")
    cov = result.gather("cov")
    solved = cov[1] != hp.UNSEEN
    depths = [np.sum(1 / (c[1] + c[3])[solved]) for c in (binned, cov)]
    assert result.summary["typical_noise_penalty"] == pytest.approx(depths[0] / depths[1])
    assert result.summary["noise_penalty"] > 2 * result.summary["typical_noise_penalty"]
