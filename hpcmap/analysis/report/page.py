"""One self-contained HTML page about a run."""

import base64
from typing import Any

import jinja2
import numpy as np
from matplotlib.figure import Figure

from hpcmap.analysis import plots, tables
from hpcmap.analysis.folder import STOKES, ResultFolder
from hpcmap.analysis.report.sky_view import SkyView, symmetric_limits, usual_range, view_of
from hpcmap.base.resources import format_size

Record = dict[str, Any]
Panel = tuple[str, np.ndarray, tuple[float, float], str]  # title, image, limits, colours

_COVERAGE_TITLES = {
    "NOISE_RATIO": "Noise power over binning",
    "P2": "p2 (0 is even in angle)",
    "QUALITY": "Quality (1 is ideal)",
    "ARC": "Arc of crossing angles [rad]",
    "LEGENDRE": "Share of pairs fitted by Legendre",
}


def render_report(
    folder: ResultFolder, spectra: Record | None, faults: Record | None, missing: dict[str, str]
) -> str:
    """`missing` says why there are no spectra, or no faults."""
    view = view_of(folder.open("hits.fits"))
    pictures = {
        "sky": _sky_picture(view, _stokes_panels(folder, view)),
        "coverage": _sky_picture(view, _coverage_panels(folder, view)),
    }
    if spectra:
        pictures["spectra"] = plots.spectra_picture(spectra, "BB EE")
    if faults:
        pictures["faults"] = plots.faults_picture(faults)
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("hpcmap.analysis.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"count": "{:,}".format, "share": _share, "size": format_size}
    return environment.get_template("report.html").render(
        name=folder.path.resolve().name,
        summary=folder.summary,
        spectra=spectra,
        faults=faults,
        missing=missing,
        view=view,
        has_coverage=folder.has("coverage.fits"),
        pictures={name: base64.b64encode(png).decode() for name, png in pictures.items()},
        tables=tables,
    )


def _share(part: float, whole: float) -> str:
    return f"{100 * part / whole:.3g}%" if whole else "-"


def _stokes_panels(folder: ResultFolder, view: SkyView) -> list[Panel]:
    units = tables.one_line(folder.units)
    i, q, u = map(view.image, folder.open("maps.fits").means(STOKES, view.nside))
    limits = symmetric_limits(q, u)
    panels: list[Panel] = [
        (f"I [{units}]", i, usual_range(i), "RdBu_r"),
        (f"Q [{units}]", q, limits, "RdBu_r"),
        (f"U [{units}]", u, limits, "RdBu_r"),
    ]
    if folder.has("binned.fits"):
        plain_q, plain_u = map(view.image, folder.open("binned.fits").means(STOKES[1:], view.nside))
        removed = np.hypot(plain_q - q, plain_u - u)
        panels += [
            (f"Size of binned minus cleaned [{units}]", removed, usual_range(removed), "magma"),
            (f"Binned Q [{units}]", plain_q, limits, "RdBu_r"),
            (f"Binned U [{units}]", plain_u, limits, "RdBu_r"),
        ]
    return panels


def _coverage_panels(folder: ResultFolder, view: SkyView) -> list[Panel]:
    children = (folder.nside // view.nside) ** 2
    hits = folder.open("hits.fits").sums(["HITS"], view.nside, lambda columns: [columns["HITS"]])
    images = {"Hits in a pixel": view.image(np.where(hits[0] > 0, hits[0] / children, np.nan))}
    qq, uu = map(view.image, folder.open("cov.fits").means(("QQ", "UU"), view.nside))
    units = tables.one_line(folder.units) if folder.summary["noise_known"] else "relative"
    images[f"Noise rms of Q and U in a pixel [{units}]"] = np.sqrt((qq + uu) / 2)
    if folder.has("coverage.fits"):
        rows = folder.open("coverage.fits").means(list(_COVERAGE_TITLES), view.nside)
        for (name, title), values in zip(_COVERAGE_TITLES.items(), rows, strict=True):
            if name not in ("ARC", "LEGENDRE") or folder.summary["methods"]["legendre"]:
                images[title] = view.image(values)
    return [(title, image, usual_range(image), "viridis") for title, image in images.items()]


@plots.drawing()
def _sky_picture(view: SkyView, panels: list[Panel]) -> bytes:
    n_rows, (height, width) = -(-len(panels) // 3), view.pixels.shape
    figure = Figure((11, n_rows * (3.7 * height / width + 0.9)))
    for number, (title, image, limits, colours) in enumerate(panels):
        view.draw(figure.add_subplot(n_rows, 3, number + 1), image, title, limits, colours)
    return plots.as_png(figure, dpi=120)
