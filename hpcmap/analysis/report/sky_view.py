"""Pictures of maps: the whole sky, or a close view of a patch."""

from dataclasses import dataclass

import healpy as hp
import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes

from hpcmap.base.healpix import MapFile

_WIDTH = 560  # of a picture, in points
_WIDEST_PATCH_RAD = np.radians(75)


@dataclass(frozen=True)
class SkyView:
    """The NESTED pixel at each point of a picture, or -1 off the sky."""

    nside: int
    pixels: np.ndarray
    caption: str

    def image(self, values: np.ndarray) -> np.ndarray:
        return np.where(self.pixels >= 0, values[self.pixels], np.nan)

    def draw(
        self, axes: Axes, image: np.ndarray, title: str, limits: tuple[float, float], colours: str
    ) -> None:
        axes.imshow(self.pixels < 0, cmap="gray", vmin=-4, vmax=1, origin="lower")
        shown = axes.imshow(
            image, cmap=mpl.colormaps[colours], vmin=limits[0], vmax=limits[1], origin="lower"
        )
        axes.set_title(title)
        axes.set_axis_off()
        bar = axes.figure.colorbar(
            shown, ax=axes, location="bottom", shrink=0.7, aspect=30, pad=0.03
        )
        bar.ax.locator_params(nbins=4)


def view_of(hits: MapFile) -> SkyView:
    """The view that suits the pixels that were hit."""
    coarse = min(hits.nside, 256)
    seen = np.flatnonzero(hits.means(hits.names[-1:], coarse)[0] > 0)
    vectors = np.array(hp.pix2vec(coarse, seen, nest=True))
    centre = vectors.sum(axis=1)
    centre /= max(np.linalg.norm(centre), 1e-30)
    radius = np.arccos(np.clip((centre @ vectors).min(), -1, 1)) + hp.max_pixrad(coarse)
    if radius > _WIDEST_PATCH_RAD:
        return whole_sky(min(hits.nside, 128))
    # Pixels about as large as the picture's points, so that noise is averaged and not sampled.
    nside = min(hits.nside, 2048, 2 ** int(np.log2(_WIDTH / 2 / radius)))
    longitude, latitude = (float(angle[0]) for angle in hp.vec2ang(centre, lonlat=True))
    return patch(nside, longitude, latitude, float(np.degrees(2 * radius)))


def whole_sky(nside: int) -> SkyView:
    projection = hp.projector.MollweideProj(xsize=_WIDTH)
    return SkyView(nside, _pixels(projection, nside), "Mollweide projection")


def patch(nside: int, longitude_deg: float, latitude_deg: float, width_deg: float) -> SkyView:
    points = _WIDTH * 3 // 4
    projection = hp.projector.AzimuthalProj(
        rot=(longitude_deg, latitude_deg),
        xsize=points,
        ysize=points,
        reso=width_deg * 60 / points,
        lamb=False,
        half_sky=False,
    )
    caption = (
        f"{width_deg:.3g} degrees across, centred on longitude {longitude_deg:.1f}, "
        f"latitude {latitude_deg:.1f}"
    )
    return SkyView(nside, _pixels(projection, nside), caption)


def symmetric_limits(*images: np.ndarray) -> tuple[float, float]:
    limit = usual_range(*map(np.abs, images))[1]
    return -limit, limit


def usual_range(*images: np.ndarray) -> tuple[float, float]:
    """Without the extremes, which would wash out all else."""
    values = np.concatenate([image[np.isfinite(image)] for image in images])
    low, high = np.percentile(values, (1, 99)) if len(values) else (0, 1)
    return float(low), float(high)


def _pixels(projection: hp.projector.SphericalProj, nside: int) -> np.ndarray:
    x, y = projection.ij2xy()
    inside = ~np.ma.getmaskarray(x)
    pixels = np.full(inside.shape, -1)
    vectors = projection.xy2vec(np.asarray(x)[inside], np.asarray(y)[inside])
    pixels[inside] = hp.vec2pix(nside, *vectors, nest=True)
    return pixels
