"""Opening a FITS file that a user named, and saying what it holds if that is not what is due."""

import contextlib
import gzip
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from astropy.io import fits

from hpcmap.errors import InputError

HEALPIX, IMAGE, TABLE = "a HEALPix map", "an image", "a table"
_OTHER_FORMATS = {b"\x89HDF": "an HDF5 file", b"\x93NUM": "a NumPy file", b"PK\3\4": "a zip file"}


def kind_of_file(path: Path) -> str:
    """By its first bytes: "FITS", "text", or a phrase for another format."""
    try:
        with path.open("rb") as file:
            start = file.read(9)
        if start.startswith(b"\x1f\x8b"):
            with gzip.open(path) as packed:
                return "FITS" if packed.read(9) == b"SIMPLE  =" else "a gzip file, but not FITS"
    except (OSError, EOFError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"{path}: cannot be read: {reason}") from None
    return "FITS" if start == b"SIMPLE  =" else _OTHER_FORMATS.get(start[:4], "text")


@contextlib.contextmanager
def first_data(path: Path, wanted: str) -> Iterator[tuple[Any, str, dict[str, str]]]:
    """The first table, or else image; its kind; and its keywords, with the primary header's."""
    if (kind := kind_of_file(path)) != "FITS":
        found = "not FITS" if kind == "text" else kind
        raise InputError(f"{path}: cannot be read as {wanted}: it is {found}")
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("error", "File may have been truncated")
            with fits.open(path) as units:
                unit = next((u for u in units if not u.is_image), None)
                if unit is None:
                    unit = next((u for u in units if u.size), None)
                if unit is None:
                    raise InputError(f"{path}: cannot be read as {wanted}: it holds no data")
                cards = {
                    key.upper(): str(value).strip()
                    for header in (units[0].header, unit.header)
                    for key, value in header.items()
                }
                yield unit, IMAGE if unit.is_image else _kind_of_table(unit, cards), cards
    except InputError:
        raise
    except (OSError, EOFError, LookupError, ValueError, TypeError, Warning) as error:
        raise InputError(f"{path}: cannot be read as {wanted}: {error}") from None


def _kind_of_table(unit: Any, cards: dict[str, str]) -> str:
    if [name.lower() for name in unit.columns.names[1:3]] == ["real", "imag"]:
        return "a table of harmonic coefficients"
    is_map = "ORDERING" in cards or cards.get("PIXTYPE", "").upper() == "HEALPIX"
    return HEALPIX if is_map else TABLE
