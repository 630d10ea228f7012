"""What the templates and the slopes take on each rank."""

from hpcmap.options import MapOptions
from hpcmap.subpixel.template_sums import DATA, N_REGIONS

# For each pixel that a rank owns: the polynomials; the made-up noise; the sums of the pair in
# hand and of all pairs; and what is kept of each pair.
_TEMPLATES, _NOISE, _TURN, _SKY, _PAIR = 68, 32, 192, 40, 64
_SLOPES = 100  # while they are made
_INDEX = 4  # for each pixel of the tiles touched
_ROUND_BYTES = 100 << 20  # a round's places and templates, and rows on their way to other ranks


def subpixel_bytes(
    options: MapOptions, n_pairs: int, pixels: float, tile_area: float
) -> tuple[float, float]:
    """What is held while the pixels are solved, and while the amplitudes are fitted."""
    if not (options.deproject or options.subpixel):
        return 0, 0
    resident = _ROUND_BYTES + options.subpixel * (_SLOPES * pixels + _INDEX * tile_area)
    if not options.deproject:
        return resident, 0
    if options.temperature_map:
        pixels = min(25 * pixels, pixels + tile_area / 2)  # with a rim
    fitting = _fitting_bytes(pixels, n_pairs, 1) + 2 * _INDEX * tile_area
    return resident + _TEMPLATES * pixels + _INDEX * tile_area, fitting


def _fitting_bytes(pixels: float, n_pairs: int, n_groups: int) -> float:
    """The amplitudes' matrix is dense, and is there several times while it is inverted."""
    matrices = 8 * (6 * (DATA * n_pairs) ** 2 + 130 * N_REGIONS * n_pairs)
    each = _TEMPLATES + _NOISE + _TURN * n_groups + _SKY + _PAIR * n_pairs
    return _ROUND_BYTES + matrices + pixels * each


def most_template_pixels(room: float, n_pairs: int, n_groups: int) -> int:
    empty, one = (_fitting_bytes(pixels, n_pairs, n_groups) for pixels in (0, 1))
    return max(int((room - empty) / (one - empty)), 0)
