"""What the summary says of the terms in time."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hpcmap.base.resources import format_size
from hpcmap.read.notes import listed
from hpcmap.run.passes import Pass
from hpcmap.run.terms.priors import Priors
from hpcmap.terms.conjugate import Iterate
from hpcmap.terms.held.store import STREAMS
from hpcmap.terms.lost_modes import LOST
from hpcmap.terms.system import Terms

_SOURCES = {
    "files": "the noise model in the files",
    "fit": "a fit to what the map leaves",
    "files and fit": "the noise model in the files, or a fit for the pairs that have none",
    "options": "--knee-hz and --noise-slope",
}


def describe_fit(
    data: Pass,
    terms: Terms,
    priors: Priors,
    iterates: Sequence[Iterate],
    counts: np.ndarray,
    shares: dict[str, float],
    room: float,
) -> dict[str, Any]:
    """Keys for a selection's outcome. `counts` is from `hold_samples`. Collective."""
    options, team, shelf = data.run.spec.options, data.run.team, terms.store.shelf
    segments = terms.kinds[0].segments
    solves = [
        {"iterations": i.iterations, "residual": i.residual, "converged": i.ending == "converged"}
        for i in iterates
    ]
    sizes = [shelf.most_held, shelf.has_spilled * (shelf.most_held - shelf.room)]
    held, short = team.max(np.array(sizes, float)).tolist()
    solver: dict[str, Any] = solves[0] | {
        "converged": all(solve["converged"] for solve in solves),
        "sum": solves[1] if len(solves) > 1 else None,
        "baseline_s": segments.seconds,
        "noise_model": priors.describe(),
        "separable": shares,
        "lost_modes": [name for name, share in shares.items() if share < LOST],
        "held_bytes": int(held),
        "spilled": short > 0,
    }
    n_fitted = np.bincount(
        segments.pair, team.sum(np.sum([k.n_fitted() for k in terms.kinds], axis=0))
    )
    of_pairs = {}
    for pair, name in enumerate(segments.pairs):
        knee_hz, slope, *_ = priors.typical(0, pair) or (None, None)
        of_pairs[name] = {"dof": n_fitted[pair], "baseline_s": segments.seconds}
        of_pairs[name] |= {"knee_hz": knee_hz, "slope": slope}
    notes = [_what_was_fitted(solver, of_pairs)] if segments.seconds else []
    if options.fits_terms:
        notes.append("cov.fits is for white noise: it leaves out what the terms in time add")
    if short > 0:
        notes.append(
            f"the samples did not fit in memory, so each iteration read some from {shelf.folder}; "
            f"{format_size(1.1 * short + 0.02 * room)} more --memory on each rank would avoid that"
        )
    warnings = [
        f"the terms of the pairs' {STREAMS[stream]} did not converge: the residual is "
        f"{i.residual:.1e} after {i.iterations} iterations, and --tolerance is "
        f"{options.tolerance:g}. {_REMEDIES[i.ending]}"
        for stream, i in enumerate(iterates)
        if i.ending != "converged"
    ]
    if solver["lost_modes"]:
        warnings.append(
            "the sky turns too little to tell the plate's fourth harmonic from polarisation, so "
            f"Q and U do not measure {' or '.join(solver['lost_modes']).replace('_', ' ')}, and "
            "keep what the plate put there. Add scans at other angles, such as rising and setting"
        )
    if len(cut := np.flatnonzero((counts[0] > 0) & (counts[1] == 0))):
        labels = listed(dict.fromkeys(segments.all[number].observation.label for number in cut), 3)
        warnings.append(
            f"--fit-mask leaves no sample of some pairs in {labels}, so their "
            f"{counts[0, cut].sum():,} samples are mapped with their offsets and drifts. "
            "Use a smaller mask"
        )
    return {"solver": solver, "terms": of_pairs, "notes": notes, "warnings": warnings}


_REMEDIES = {
    "out of iterations": "The maps may keep stripes; raise --max-iterations",
    "stalled": "It has stopped falling, so the terms are too nearly degenerate for that tolerance; "
    "use longer baselines, a noise prior or fewer terms",
}


def _what_was_fitted(solver: dict[str, Any], of_pairs: dict[str, dict[str, Any]]) -> str:
    text, source = f"baselines of {solver['baseline_s']:.4g} s", solver["noise_model"]["source"]
    if source == "none":
        return f"{text}, with no noise prior"
    knee_hz, slope = (
        np.median([p[key] for p in of_pairs.values()]) for key in ("knee_hz", "slope")
    )
    shape = (
        f"knee {knee_hz:.3g} Hz and slope {slope:.3g}" if knee_hz else "no knee, so offsets alone"
    )
    return f"{text}, with a prior from {_SOURCES[source]}: typically {shape}"
