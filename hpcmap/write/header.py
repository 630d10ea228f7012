"""FITS headers (standard 4.0, section 4).

Written here because astropy takes as long to load as 5e6 samples take to map.
"""

import re
import unicodedata
from collections.abc import Iterator

FITS_BLOCK = 2880
_CARD = 80
_STRING = _CARD - len("KEYWORD = ''")

Cards = dict[str, str | int | float]


def format_header(cards: Cards) -> bytes:
    lines = [line for keyword, value in cards.items() for line in _lines(keyword, value)]
    if any(line.startswith("CONTINUE") for line in lines):
        lines += _lines("LONGSTRN", "OGIP 1.0")  # tells older readers of the convention
    text = "".join(line.ljust(_CARD) for line in [*lines, "END"])
    return text.ljust(len(text) + -len(text) % FITS_BLOCK).encode("ascii")


def _lines(keyword: str, value: str | int | float) -> Iterator[str]:
    start = f"{keyword:8}= "
    if not isinstance(value, str):
        number = "FT"[value] if isinstance(value, bool) else str(value).upper()
        yield f"{start}{number:>20}"
        return
    quoted = _ascii(value).replace("'", "''")
    if len(quoted) <= _STRING:
        yield f"{start}'{quoted:8}'" if quoted else f"{start}''"
        return
    # A long string goes on in further cards, with an & for each break. No '' may be split.
    piece = ""
    for character in re.findall("''|.", quoted):
        if len(piece) + len(character) >= _STRING:
            yield f"{start}'{piece}&'"
            start, piece = "CONTINUE  ", ""
        piece += character
    if piece.rstrip().endswith("&"):  # readers would take it for a break
        yield f"{start}'{piece}&'"
        start, piece = "CONTINUE  ", ""
    yield f"{start}'{piece}'"


def _ascii(text: str) -> str:
    """Headers hold printable ASCII alone. Micro becomes u, as FITS spells it."""
    text = unicodedata.normalize("NFC", text).replace("\N{MICRO SIGN}", "u")
    text = text.replace("\N{GREEK SMALL LETTER MU}", "u")
    return "".join(c if " " <= c <= "~" else ascii(c)[1:-1] for c in text)
