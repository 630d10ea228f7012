"""Which faults each pair has, in physical units, and which spins are worth fitting."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import stats

from hpcmap.analysis.folder import STOKES, ResultFolder
from hpcmap.analysis.harmonics import cross_power, filtered
from hpcmap.analysis.identify.fit import LeakageModel, SpinFit, spin_weight
from hpcmap.analysis.identify.leakage import Term, read_terms
from hpcmap.analysis.identify.temperature import HIGHEST_NSIDE, prepare_temperature
from hpcmap.analysis.identify.templates import parity_sign, smoothed_spectrum
from hpcmap.analysis.tables import MOST_SIGMA
from hpcmap.base.team import Team
from hpcmap.errors import InputError

FALSE_ALARM = 0.01
PARITIES = ("even", "odd")
_BANDS = 24
ARCMIN = np.radians(1 / 60)
_UNEVEN_PENALTY = 1.5  # beyond it, some terms cost far more than others

# To second order in the beam, half the difference of a pair is
#     gain T / 2 + (x T_x + y T_y) / 2
#     + (size (T_xx + T_yy) + plus (T_xx - T_yy) + cross 2 T_xy) / 8.
# Each fault's spin, parity and shape, and the factor from that amplitude to its value.
FAULTS = {
    "gain": (0, 0, 0, 2),
    "pointing_x_arcmin": (1, 0, 0, 2),
    "pointing_y_arcmin": (1, 1, 0, 2),
    "ellipticity_plus_arcmin2": (2, 0, 0, 8),
    "ellipticity_cross_arcmin2": (2, 1, 0, 8),
    "beam_size_arcmin2": (0, 0, 1, -8),
}


def identify_faults(
    folder: ResultFolder,
    team: Team | None = None,
    *,
    false_alarm: float = FALSE_ALARM,
    say: Callable[[str], None] = lambda text: None,
) -> dict[str, Any]:
    """The contents of identify.json, on every rank. The ranks share out the pairs.

    `false_alarm` is the chance that anything at all is flagged when every pair is clean.
    """
    team = team or Team()
    found = {}
    with team.together():
        if not 0 < false_alarm < 1:
            raise InputError(f"--false-alarm {false_alarm}: must be between 0 and 1")
        files, spins = _leakage_files(folder), _spins_tested(folder.summary)
        threshold = false_alarm / (len(files) * len(spins))
        mine = {name: folder.open(files[name]) for name in list(files)[team.rank :: team.size]}
    nside = 0
    with team.together():
        if mine:
            say("taking derivatives of the temperature map")
            values = folder.open("maps.fits").means(STOKES[:1], min(folder.nside, HIGHEST_NSIDE))
            model = LeakageModel(prepare_temperature(values[0]), spins)
            nside = model.temperature.sphere.nside
        for number, (name, file) in enumerate(mine.items()):
            if number % max(1, len(mine) // 10) == 0:
                say(f"fitting pair {number * team.size + 1} of {len(files)}")
            terms = read_terms(file, spins, nside, model.temperature.pixels)
            found[name] = examine_pair(model, terms, threshold)
    nside = team.bcast(nside)
    for part in team.allgather(found):
        found |= part
    pairs = {name: found[name] for name in files}
    return {
        "pairs": pairs,
        "spins_tested": spins,
        "false_alarm": false_alarm,
        "threshold_sigma": significance(threshold),
        **_recommendation(folder.summary, pairs, spins),
        "nside": nside,
        "band_edges": band_edges(nside).tolist(),
        "units": folder.units,
        "notes": _notes(folder.summary, pairs, spins),
    }


def examine_pair(model: LeakageModel, terms: list[Term], threshold: float) -> dict[str, Any]:
    """One pair's entry. A spin is detected if its p-value is below `threshold`."""
    fits, residuals = model.fit(terms)
    return {
        "detected_spins": [spin for spin, fit in fits.items() if fit.p_value < threshold],
        "significance_sigma": {
            str(spin): significance(fits[spin].p_value) if spin in fits else None
            for spin in model.templates
        },
        **physical_faults(fits, model.temperature.sphere.nside),
        "cross_spectra": {
            str(spin): cross_spectra(model, spin, fit, terms, residuals)
            for spin, fit in fits.items()
        },
    }


def physical_faults(fits: dict[int, SpinFit], nside: int) -> dict[str, dict[str, float | None]]:
    faults: dict[str, dict[str, float | None]] = {}
    for name, (spin, parity, shape, factor) in FAULTS.items():
        faults[name] = {"value": None, "error": None}
        if spin in fits:
            scale = factor / (nside * ARCMIN) ** (spin + 2 * shape)
            faults[name] = {
                "value": float(fits[spin].amplitudes[parity, shape] * scale),
                "error": float(fits[spin].errors[parity, shape] * abs(scale)),
            }
    return faults


def significance(p_value: float) -> float:
    """The two-sided Gaussian deviation that is as unlikely."""
    return min(abs(float(stats.norm.isf(p_value / 2))), MOST_SIGMA)


def estimate_penalty(penalty: float, fitted: list[int], kept: list[int]) -> float:
    """The noise power over binning with fewer spins, if each term costs the same information."""

    def n_terms(spins: list[int]) -> int:
        return sum(2 if spin else 1 for spin in spins)

    return 1 / (1 - (1 - 1 / penalty) * n_terms(kept) / n_terms(fitted))


def _leakage_files(folder: ResultFolder) -> dict[str, str]:
    files: dict[str, str] = folder.summary.get("leakage_files") or {}
    if files and _spins_tested(folder.summary):
        return files
    spins = "" if _spins_tested(folder.summary) else " and without --spins none"
    raise InputError(
        f"{folder.path}: has no leakage maps. "
        f"To make them, run hpcmap map again with --write leakage --overwrite{spins}"
    )


def _spins_tested(summary: dict[str, Any]) -> list[int]:
    spins = set(summary["options"]["spins"])
    # A polynomial holds every spin, whichever were asked for elsewhere.
    return sorted(spins | {0, 1, 2} if summary["methods"]["legendre"] else spins)


def _recommendation(
    summary: dict[str, Any], pairs: dict[str, Any], spins: list[int]
) -> dict[str, Any]:
    def needed(spin: int) -> bool:
        measured = [pair["significance_sigma"][str(spin)] is not None for pair in pairs.values()]
        return not any(measured) or any(spin in pair["detected_spins"] for pair in pairs.values())

    kept = [spin for spin in spins if needed(spin)]
    penalty = summary["noise_penalty"]
    if kept == spins or (kept and summary["methods"]["legendre"]):
        after = penalty  # a polynomial costs the same whatever the spins
    else:
        after = estimate_penalty(penalty, spins, kept)
    return {
        "recommended_spins": kept,
        "noise_penalty": {"now": penalty, "recommended": after},
        "noise_saved": 1 - after / penalty,
    }


def _notes(summary: dict[str, Any], pairs: dict[str, Any], spins: list[int]) -> list[str]:
    notes = []
    if untested := [str(spin) for spin in (0, 1, 2) if spin not in spins]:
        notes.append(f"Not tested, because the run did not fit it: spin {', '.join(untested)}.")
    if count := sum(None in pair["significance_sigma"].values() for pair in pairs.values()):
        notes.append(
            f"For {count} of {len(pairs)} pairs, too few pixels measure some spin. "
            "A spin that no pair measures stays in the recommendation."
        )
    if summary["methods"]["legendre"]:
        notes.append(
            "--spins applies to Fourier pixels, and --order to the others. "
            "Plain binning also needs --method fourier."
        )
        if summary["options"]["order"] < 2:
            notes.append("Below --order 2, values from Legendre pixels are approximate.")
    elif summary["noise_penalty"] > _UNEVEN_PENALTY:
        notes.append("With angles this limited, the noise that fewer spins save is a rough guess.")
    return notes


def band_edges(nside: int) -> np.ndarray:
    return np.unique(np.linspace(2, 2 * nside + 1, min(_BANDS, nside // 2) + 1).astype(int))


def cross_spectra(
    model: LeakageModel, spin: int, fit: SpinFit, terms: list[Term], residuals: list[np.ndarray]
) -> dict[str, Any]:
    """For each parity, l (l + 1) C_l / 2 pi in bands: its value, error and fitted shape.

    Only the residual goes through the mask, and the fitted shape is added back. The mean is
    the same, and the mask's mode coupling does not add to the scatter.
    """
    temperature = model.temperature
    sphere, n_pixels = temperature.sphere, len(temperature.pixels)
    field = np.zeros(n_pixels, complex)
    for term, residual in zip(terms, residuals, strict=True):
        if spin in term.responses:
            field += residual * term.responses[spin].conj() * term.weights
    field *= parity_sign(spin) * sphere.n_pixels / spin_weight(terms, spin, n_pixels).sum()
    maps = np.zeros((2 if spin else 1, sphere.n_pixels), np.float32)
    maps[:, temperature.pixels] = (field.real, field.imag)[: len(maps)]

    edges = band_edges(sphere.nside)
    ell = np.arange(edges[-1])
    sky = filtered(temperature.alm, np.ones(len(ell)))
    power = temperature.spectrum[: len(ell)]
    # The noise in T, which no leakage follows, is all that is left at the highest multipoles.
    noise = smoothed_spectrum(temperature.spectrum).min()
    scale = ell * (ell + 1) / (2 * np.pi)

    def bands(values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, edges[:-1]) / np.diff(edges)

    spectra = {}
    transformed = sphere.analyse(maps, spin, ell[-1])
    shapes = model.templates[spin].shapes[:, : len(ell)]
    # The second shape can be poorly measured, and is then left out of the line that is drawn.
    drawn = fit.amplitudes.copy()
    drawn[:, 1:] *= np.abs(drawn[:, 1:]) > 3 * fit.errors[:, 1:]
    for row, (parity, sign, alm) in enumerate(zip(PARITIES, (1, -1), transformed, strict=False)):
        shape = fit.amplitudes[row] @ shapes
        variance = cross_power(alm, alm) * power / (2 * ell + 1)
        spectra[parity] = {
            "value": _rounded(bands(scale * (shape * power + sign * cross_power(alm, sky)))),
            "error": _rounded(np.sqrt(bands(scale**2 * variance) / np.diff(edges))),
            "fit": _rounded(bands(scale * (drawn[row] @ shapes) * (power - noise))),
        }
    return spectra


def _rounded(values: np.ndarray) -> list[float]:
    """Keeps the file of a thousand pairs small."""
    return [float(f"{value:.5g}") for value in values]
