"""What the names and units in users' files say."""

import difflib
import re
import unicodedata
from collections.abc import Iterable

MICROKELVIN = {"uK": 1.0, "mK": 1e3, "K": 1e6}

_UNCERTAINTY = re.compile(r"err|sigma|uncert|rms|(?<![a-z])(std|sig|sd|delta|d[bcd]_?l)(?![a-z])")
_KELVIN = re.compile(
    r"(u|\\?mu|\u03bc|micro|m|milli|)[ _-]?k(?:elvins?)?[ _,({-]*(?:cmb|thermo[a-z]*)?[)}]?"
)


def words_of(name: str) -> list[str]:
    """The runs of letters, in lower case."""
    return re.findall(r"[a-z]+", name.lower())


def names_an_uncertainty(name: str) -> bool:
    return bool(_UNCERTAINTY.search(name.lower()) or re.search(r"(?<![a-z])(co)?var", name.lower()))


def microkelvin(unit: str) -> float | None:
    """One `unit` in uK, or None if it is not a thermodynamic temperature."""
    match = _KELVIN.fullmatch(unicodedata.normalize("NFKC", unit).strip().lower())
    return match and MICROKELVIN[{"": "K", "m": "mK", "milli": "mK"}.get(match[1], "uK")]


def near_miss(name: str, known: Iterable[str]) -> str | None:
    """The known name that `name` misspells, by a letter or two or by its punctuation."""
    plain = {re.sub(r"[\W_]", "", word.lower()): word for word in known}
    own = re.sub(r"[\W_]", "", name.lower())
    for word in plain:
        if sorted(word) == sorted(own) and sum(map(str.__ne__, word, own)) <= 2:
            return plain[word]
    close = difflib.get_close_matches(own, plain, n=1, cutoff=0.83)
    return plain[close[0]] if close else None
