import numpy as np
from astropy.io import fits

from hpcmap.write.header import format_header


def test_a_header_has_the_bytes_that_astropy_writes():
    cards = {"SIMPLE": True, "NAXIS2": 12 * 8192**2, "BAD_DATA": -1.6375e30, "F": False}
    cards |= {"TFORM1": "E", "EMPTY": "", "PAIR": "it's / a = pair", "FULL": "x" * 68}
    assert format_header(cards) == fits.Header(cards).tostring().encode()


def test_any_text_comes_back_as_it_was():
    rng = np.random.default_rng(0)
    for length in [*range(150), 3000]:
        for letters in ("a'& /=", "'", "&", "ab"):
            text = "".join(rng.choice(list(letters), length)).rstrip()
            written = format_header({"PAIR": text, "NEXT": 1})
            assert len(written) % 2880 == 0
            assert read_string(written.decode()) == text
            if not {"'", "/"} <= set(text):  # astropy takes some of those for a comment
                notice = {"LONGSTRN": "OGIP 1.0"} if b"CONTINUE" in written else {}
                assert dict(fits.Header.fromstring(written)) == {"PAIR": text, "NEXT": 1} | notice


def read_string(header):
    """The first card's string, by section 4.2.1 of the standard."""
    text = ""
    for start in range(0, len(header), 80):
        inside = header[start + 10 : start + 80].strip()[1:-1]
        assert "'" not in inside.replace("''", "")
        text += inside.replace("''", "'").rstrip()
        if not header.startswith("CONTINUE  '", start + 80):
            return text
        assert text.endswith("&")
        text = text[:-1]


def test_what_is_not_printable_ascii_is_spelt_out():
    header = fits.Header.fromstring(format_header({"TUNIT1": "µK\n°"}))
    assert header["TUNIT1"] == r"uK\n\xb0"
