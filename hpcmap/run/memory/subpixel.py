"""What the templates and the slopes take on each rank."""

from typing import NamedTuple

from hpcmap.options import MapOptions
from hpcmap.subpixel.template_sums import DATA, N_REGIONS

# For each pixel that a rank owns: the polynomials with their noise; the sums of the pair in
# hand and of all pairs; and what is kept of each pair.
_TEMPLATES, _TURN, _SKY, _PAIR = 100, 192, 40, 64
_SLOPES = 100  # while they are made
_INDEX = 4  # for each pixel of the tiles touched
_ROUND_BYTES = 100 << 20  # a round's places and templates, and rows on their way to other ranks


class SubpixelBytes(NamedTuple):
    buffers: int = 0
    resident: float = 0  # while the pixels are solved
    fitting: float = 0  # while the amplitudes are


def subpixel_bytes(
    options: MapOptions, n_pairs: int, pixels: float, tile_area: float
) -> SubpixelBytes:
    slopes = options.subpixel * (_SLOPES * pixels + _INDEX * tile_area)
    if not options.deproject:
        return SubpixelBytes(options.subpixel * _ROUND_BYTES, slopes)
    if options.temperature_map:
        pixels = min(25 * pixels, pixels + tile_area / 2)  # with a rim
    templates = _TEMPLATES * pixels + _INDEX * tile_area
    fitting = _fitting_bytes(pixels, n_pairs, 1) + 2 * _INDEX * tile_area
    return SubpixelBytes(_ROUND_BYTES, slopes + templates, fitting)


def _fitting_bytes(pixels: float, n_pairs: int, n_groups: int) -> float:
    """The amplitudes' matrix is dense, and is there several times while it is inverted."""
    matrices = 8 * (6 * (DATA * n_pairs) ** 2 + 130 * N_REGIONS * n_pairs)
    return matrices + pixels * (_TEMPLATES + _TURN * n_groups + _SKY + _PAIR * n_pairs)


def most_template_pixels(room: float, n_pairs: int, n_groups: int) -> int:
    empty, one = (_fitting_bytes(pixels, n_pairs, n_groups) for pixels in (0, 1))
    return max(int((room - _ROUND_BYTES - empty) / (one - empty)), 0)
