"""Plots of spectra and faults. They need no display."""

import contextlib
import io
import warnings
from collections.abc import Iterator
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from hpcmap.analysis.tables import FAULT_HEADINGS, FAULT_SPINS, one_line, squared

CLEANED, BINNED, QUIET = "#0072b2", "#d55e00", "#8a8a8a"
_ELL = "\N{SCRIPT SMALL L}"
MULTIPOLE = f"multipole {_ELL}"

_STYLE = {
    "text.parse_math": False,  # names and units come from files
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.limits": (-4, 5),
    "legend.frameon": False,
    "figure.constrained_layout.use": True,
}
_COLOURS = (CLEANED, BINNED, "#009e73", "#cc79a7")
_MOST_NAMED = 24


@contextlib.contextmanager
def drawing() -> Iterator[None]:
    """Our style, whatever the user's matplotlibrc says. Also works as a decorator."""
    with mpl.rc_context(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        mpl.rcdefaults()
        mpl.rcParams.update(_STYLE)  # type: ignore[arg-type]
        yield


def as_png(figure: Figure, dpi: int = 100) -> bytes:
    stream = io.BytesIO()
    figure.savefig(stream, format="png", dpi=dpi)
    return stream.getvalue()


@drawing()
def spectra_picture(record: dict[str, Any], *rows: str) -> bytes:
    """Each row names the spectra in it, as in "BB EE"."""
    figure = Figure((11, 1.2 + 2.4 * len(rows)))
    names = " ".join(rows).split()
    for number, name in enumerate(names, 1):
        draw_spectrum(figure.add_subplot(len(rows), len(names) // len(rows), number), record, name)
    return as_png(figure)


def draw_spectrum(axes: Axes, record: dict[str, Any], name: str) -> None:
    series = [("cleaned", CLEANED, record["spectra"][name])]
    if name in record.get("binned", {}):
        series.append(("binned", BINNED, record["binned"][name]))
    for label, colour, bands in series:
        axes.errorbar(
            record["ell"],
            bands["value"],
            bands["error"],
            fmt="o",
            ms=3,
            lw=1,
            c=colour,
            label=label,
        )
    values = np.array([bands["value"] for *_, bands in series])
    sizes = np.abs(values) + [bands["error"] for *_, bands in series]
    if name[0] == name[1] and sizes.max() > 30 * sizes.min() > 0:
        # Noise can make a band negative, and that must show too.
        is_positive = values.min() > 0
        linear = {} if is_positive else {"linthresh": 10 ** np.ceil(np.log10(sizes.min()))}
        axes.set_yscale("log" if is_positive else "symlog", **linear)
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_formatter("")
    if axes.get_yscale() != "log":
        axes.axhline(0, c=QUIET, lw=0.6)
    axes.set(title=name, xlabel=MULTIPOLE, ylabel=f"D [{one_line(squared(record['units']))}]")
    if len(series) > 1:
        axes.legend()


@drawing()
def faults_picture(record: dict[str, Any]) -> bytes:
    """Above, the cross-spectra of the pairs most affected. Below, every pair's faults."""
    spins = record["spins_tested"][:3]
    figure = Figure((11, 8))
    grid = figure.add_gridspec(2, height_ratios=(2, 3))
    upper, lower = figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])
    for axes, spin in zip(upper.subplots(1, len(spins), squeeze=False)[0], spins, strict=True):
        _draw_cross_spectra(axes, record, spin)
    for axes, fault in zip(lower.subplots(2, 3).flat, FAULT_HEADINGS, strict=True):
        _draw_fault(axes, record["pairs"], fault)
    lower.suptitle("Detector 1 minus detector 2; grey where the spin is not detected", fontsize=10)
    return as_png(figure)


def cross_title(spin: int) -> str:
    factor = {0: "", 1: f"{_ELL} ", 2: f"{_ELL}\N{SUPERSCRIPT TWO} "}.get(spin, f"{_ELL}^{spin} ")
    return f"Spin {spin} against T: {factor}C"


def short_name(name: str) -> str:
    text = one_line(name)
    return text if len(text) <= 16 else f"{text[:7]}\N{HORIZONTAL ELLIPSIS}{text[-8:]}"


def _draw_cross_spectra(axes: Axes, record: dict[str, Any], spin: int) -> None:
    edges = np.array(record["band_edges"])
    ell = (edges[:-1] + edges[1:] - 1) / 2
    spectra = {
        name: pair["cross_spectra"][str(spin)]
        for name, pair in record["pairs"].items()
        if str(spin) in pair["cross_spectra"]
    }

    def size(name: str) -> float:
        return sum(np.abs(bands["fit"]).sum() for bands in spectra[name].values())

    handles, labels = [], []
    for name, colour in zip(sorted(spectra, key=size, reverse=True)[:3], _COLOURS, strict=False):
        for parity, bands in spectra[name].items():
            face, dashes = (colour, "-") if parity == "even" else ("white", "--")
            axes.errorbar(
                ell, bands["value"], bands["error"], fmt="o", ms=3, lw=1, c=colour, mfc=face
            )
            (line,) = axes.plot(ell, bands["fit"], dashes, lw=1, c=colour)
            if parity == "even":
                handles.append(line)
                labels.append(short_name(name))
    axes.set(
        title=cross_title(spin) + " (odd parity dashed)" * bool(spin),
        xlabel=MULTIPOLE,
        ylabel=f"D [{one_line(squared(record['units']))}]",
    )
    if handles:
        axes.legend(handles, labels)


def _draw_fault(axes: Axes, pairs: dict[str, Any], fault: str) -> None:
    values, errors = (
        np.array([pair[fault][kind] for pair in pairs.values()], float)
        for kind in ("value", "error")
    )
    axes.set_title(FAULT_HEADINGS[fault].replace("'", "arcmin"))
    if np.isnan(values).all():
        axes.text(0.5, 0.5, "not measured", ha="center", transform=axes.transAxes, c=QUIET)
        axes.set(xticks=[], yticks=[])
        return
    places = np.arange(len(pairs))
    found = np.array([FAULT_SPINS[fault] in pair["detected_spins"] for pair in pairs.values()])
    width = 1 if len(pairs) <= 100 else 0.3
    for chosen, colour in ((~found, QUIET), (found, BINNED)):
        axes.errorbar(
            places[chosen], values[chosen], errors[chosen], fmt="o", ms=3, lw=width, c=colour
        )
    axes.axhline(0, c=QUIET, lw=0.6)
    axes.set_xlim(-0.5, len(pairs) - 0.5)
    if len(pairs) <= _MOST_NAMED:
        axes.set_xticks(places, list(map(short_name, pairs)), rotation=90 * (len(pairs) > 3))
    else:
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.set_xlabel("pair, in the order of the table")
