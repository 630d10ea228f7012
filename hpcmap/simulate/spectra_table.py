"""Tables of CMB spectra, as CAMB, CLASS, healpy, the Planck archive and spreadsheets write them."""

import re
from pathlib import Path

import numpy as np

from hpcmap.base.names import MICROKELVIN, microkelvin, names_an_uncertainty, words_of
from hpcmap.base.tables import Table, is_multipole, without_remarks
from hpcmap.errors import InputError

FIDUCIAL = Path(__file__).parent / "fiducial_spectra.txt"
CMB_UK = 2.7255e6

_SPECTRA = ("TT", "EE", "BB", "TE")
_SPECTRUM = re.compile(r"(?:[cd](?:l|ell)s?|c)?([teb])x?([teb])")
_HEALPIX_NAMES = {"temperature": "TT", "gradient": "EE", "curl": "BB", "g t": "TE"}
_SQUARED_UNIT = re.compile(
    r"(?i)(?<![a-z])((?:(?:u|\\?mu|\u03bc|micro|m) ?)?k(?:_?\{?cmb\}?|_?rj)?)"
    r"[\])$]*(?:\^|\*\*)?\{?2"
)
_ROUNDING = 1e-5  # of a spectrum's peak
_STEPS = "l must start at 0, 1 or 2 and rise by 1 in each row"
_ORDER = "Unless a header names them, the columns are L TT EE BB TE"


def read_spectra(
    path: Path, form: str | None = None, units: str | None = None, notes: list[str] | None = None
) -> np.ndarray:
    """Rows TT, EE, BB and TE of C_l in uK^2, from l = 0 to the end of the table.

    `form` is "Dl", for l (l + 1) C_l / 2 pi, or "Cl". Unless `form`, `units` or the file says
    otherwise, the table must look like D_l in uK^2. `notes` is told how it was read.
    """
    table = Table(path, "a table of spectra")
    header = table.header(_spectrum)
    places, count = _places(table, header), len(table.rows)
    ell = table.column(places["L"], "L") if "L" in places else np.arange(count)
    values = np.array(
        [table.column(places[n], n) if n in places else np.zeros(count) for n in _SPECTRA]
    )
    table.refuse(ell != np.arange(count) + np.clip(np.round(ell[0]), 0, 2), _STEPS)
    names = [header[places[n]] if header and n in places else "" for n in _SPECTRA]
    scales = _microkelvins(table, names, values, units)
    values *= scales[:, None] ** 2
    form = form or ("Cl" if "L" not in places else _form(path, ell, values, names))
    if form != "Cl":
        values *= np.where(ell > 0, 2 * np.pi / np.maximum(ell * (ell + 1), 1), 0)
    _settle_rounding(table, ell, values)
    if notes is not None:
        unit = {size: f"{name}^2" for name, size in MICROKELVIN.items()}
        used = (
            f"{n} from column {name or places[n] + 1} in {unit.get(scale, '(2.7255 K)^2')}"
            for n, name, scale in zip(_SPECTRA, map(without_remarks, names), scales, strict=True)
            if n in places
        )
        notes.append(f"{path}: read as {form[0]}_l, with {', '.join(used)}")
    return np.pad(values, ((0, 0), (int(ell[0]), 0)))


def _places(table: Table, header: list[str]) -> dict[str, int]:
    """The column of L and of each spectrum that there is. healpy's files have no L."""
    path = table.path
    if not header and table.is_fits and table.width in (1, 4, 6):
        return dict(zip(_SPECTRA, range(table.width), strict=False))
    if not header:
        if table.width < 5:
            raise InputError(f"{path} has {table.width} columns. {_ORDER}")
        return {name: index for index, name in enumerate(("L", *_SPECTRA))}
    roles = ["L" if is_multipole(name) else _spectrum(name) for name in header]
    roles = ["TE" if role == "ET" and "TE" not in roles else role for role in roles]
    if repeated := [name for name in ("L", *_SPECTRA) if roles.count(name) > 1]:
        raise InputError(f"{path}: more than one column is called {repeated[0]}")
    if not set(roles) & set(_SPECTRA):
        raise InputError(f"{path}: none of the columns {', '.join(header)} is TT, EE, BB or TE")
    if "L" not in roles and not table.is_fits:
        raise InputError(f"{path}: the header names no column L")
    return {name: roles.index(name) for name in ("L", *_SPECTRA) if name in roles}


def _spectrum(name: str) -> str | None:
    words = words_of(without_remarks(name))
    if names_an_uncertainty(name) or not {"nl", "n", "noise"}.isdisjoint(words):
        return None
    match = next(filter(None, map(_SPECTRUM.fullmatch, words)), None)
    if match and match[0] != "be":
        return (match[1] + match[2]).upper()
    return _HEALPIX_NAMES.get(" ".join(words))


def _microkelvins(
    table: Table, names: list[str], values: np.ndarray, units: str | None
) -> np.ndarray:
    """For each spectrum, the temperature whose square is its unit."""
    titles, peak = " ".join(" ".join(cells) for cells in table.titles), np.abs(values).max()
    stated = {unit: microkelvin(unit) for unit in _SQUARED_UNIT.findall(titles)}
    if antenna := [unit for unit, size in stated.items() if size is None]:
        raise InputError(f"{table.path}: is in {antenna[0]}^2, and must be converted to K_CMB^2")
    is_small, sizes = 0 < peak < 1e-6, set(stated.values())
    if is_small and ("dimensionless" in titles.lower() or ("1:l" in titles and not stated)):
        return np.full(4, CMB_UK)  # as CLASS writes them
    found = [microkelvin(m[1]) if (m := _SQUARED_UNIT.search(name)) else None for name in names]
    # A remark may tell of a unit that the values once had: no spectrum reaches (0.1 K)^2.
    remarked = sizes.pop() if len(sizes) == 1 else None
    common = next(filter(None, found), remarked if peak * (remarked or 0) ** 2 < 1e10 else None)
    if is_small and not (units or common):
        raise InputError(
            f"{table.path}: the values are too small for uK^2. If they are in K^2, set sky.units "
            'to "K". If they are (dT / T)^2, as from CLASS, '
            + (
                "multiply them by 2.7255e6 squared"
                if table.is_fits
                else 'begin the file with the line "# dimensionless"'
            )
        )
    own = np.array([size or common or 1.0 for size in found])
    return own * (MICROKELVIN[units] / (common or 1.0) if units else 1)


def _form(path: Path, ell: np.ndarray, values: np.ndarray, names: list[str]) -> str:
    """Columns called C_l often hold D_l, so the values must agree with such a name."""
    row = next((row for row in values[:3] if row.any()), values[0])
    low, high = np.searchsorted(ell, 2), np.searchsorted(ell, min(30, ell[-1]))
    says_cl = any(re.search(r"(?i)(?<![a-z])c_?\\?\{?(l|ell)", name) for name in names)
    # Over these multipoles D_l is about level.
    if ell[-1] < 10 or not 0 <= row[high] < row[low] * (6 / ell[high] / (ell[high] + 1)) ** 0.6:
        return "Dl"
    if says_cl:
        return "Cl"
    if ell[-1] < 30 or not values[0].any():
        return "Dl"
    raise InputError(f'{path}: TT falls as C_l does; set sky.spectra_form to "Cl" or "Dl"')


def _settle_rounding(table: Table, ell: np.ndarray, values: np.ndarray) -> None:
    """Put what is just below 0 at 0, and refuse what no sky can have."""
    peaks = np.abs(values * (ell * (ell + 1) + 1)).max(axis=1, keepdims=True)
    slack = _ROUNDING * np.maximum(peaks, 1e-7 * peaks.max()) / (ell * (ell + 1) + 1)
    table.refuse((values < -slack)[:3].any(axis=0), f"TT, EE or BB is negative. {_ORDER}")
    is_rounded = (values[:2] < 0).any(axis=0)
    np.maximum(values[:3], 0, out=values[:3])
    tt, ee, _, te = values
    most = 1.01 * (tt + slack[0]) * (ee + slack[1])
    table.refuse((te**2 > most) & ~is_rounded, f"TE^2 exceeds TT EE. {_ORDER}")
