"""Saving pictures small enough to keep in the repository."""

import io
from pathlib import Path

from matplotlib.figure import Figure
from PIL import Image

from hpcmap.analysis.plots import as_png

FOLDER = Path(__file__).parents[2] / "docs" / "figures"


def save(figure: Figure, path: Path) -> None:
    Image.open(io.BytesIO(as_png(figure))).convert("RGB").quantize(
        128, Image.Quantize.MAXCOVERAGE
    ).save(path, optimize=True)
    print(f"wrote {path}")
