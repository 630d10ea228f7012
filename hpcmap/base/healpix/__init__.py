"""HEALPix input: results, masks and maps of the sky."""

from hpcmap.base.healpix.columns import (
    SkyColumn,
    open_mask,
    open_temperature,
    read_mask,
    stokes_columns,
)
from hpcmap.base.healpix.mapfile import PIECE_PIXELS, Columns, MapFile, divide

__all__ = [
    "PIECE_PIXELS",
    "Columns",
    "MapFile",
    "SkyColumn",
    "divide",
    "open_mask",
    "open_temperature",
    "read_mask",
    "stokes_columns",
]
