"""Surveys of a sky that is known at every point: a few plane waves in space, cut by the sphere."""

import healpy as hp
import numpy as np

from hpcmap import Pair

ARCMIN = np.radians(1 / 60)
FAULTS = (
    "gain",
    "pointing_x_arcmin",
    "pointing_y_arcmin",
    "ellipticity_plus_arcmin2",
    "ellipticity_cross_arcmin2",
    "beam_size_arcmin2",
)


def axes(theta, phi):
    """The line of sight, south and east."""
    line = np.stack([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)], -1)
    east = np.stack([-np.sin(phi), np.cos(phi), 0 * phi], -1)
    return line, np.cross(east, line), east


class SmoothSky:
    """Multipoles up to about 0.6 `nside`. T is about 100, and Q and U about `polarised`."""

    def __init__(self, nside, polarised=1.0, seed=0):
        rng = np.random.default_rng(seed)
        self.nside, directions = nside, rng.normal(size=(8, 3))
        lengths = np.linspace(0.15, 0.6, 8) * nside / np.linalg.norm(directions, axis=1)
        self.waves, self.phases = directions * lengths[:, None], rng.uniform(0, 7, (2, 8))
        self.tensors = polarised / 4 * rng.normal(size=(8, 3, 3))

    def temperature(self, points):
        points = points / np.linalg.norm(points, axis=-1, keepdims=True)
        return 50 * np.cos(points @ self.waves.T + self.phases[0]).sum(axis=-1)

    def polarisation(self, line, south, east):
        """Q + i U, in the basis given."""
        tensor = np.tensordot(np.cos(line @ self.waves.T + self.phases[1]), self.tensors, 1)
        return np.einsum("...i,...ij,...j", south + 1j * east, tensor, south + 1j * east)

    def temperature_map(self, nside):
        return self.temperature(np.stack(hp.pix2vec(nside, np.arange(12 * nside**2), nest=True), 1))

    def pixel_means(self):
        """Of Q + i U, carried to the pixel's centre, over the children of each pixel."""
        nside = self.nside
        fine = np.arange(12 * nside**2 * 64).reshape(-1, 64)
        points = np.stack(hp.pix2vec(8 * nside, fine, nest=True), -1)
        centre, *basis = (a[:, None] for a in axes(*hp.pix2ang(nside, fine[:, 0] // 64, nest=True)))
        carried = (carry(vector, centre, points) for vector in basis)
        return self.polarisation(points, *carried).mean(axis=1)

    def leakage(self, theta, phi, psi, faults):
        """Detector 1 minus detector 2, as a weighted sum over points around the line of sight."""
        line, south, east = axes(theta, phi)
        x = np.cos(psi)[:, None] * south + np.sin(psi)[:, None] * east
        y, step = np.cross(line, x), 0.01 / self.nside
        gain, dx, dy, plus, cross, size = faults * (ARCMIN / step) ** np.array([0, 1, 1, 2, 2, 2])
        along, across = (size + plus) / 4, (size - plus) / 4
        beam = {(0, 0): gain - size}
        for s in (1, -1):
            beam |= {(s, 0): along + s * dx / 2, (0, s): across + s * dy / 2}
            beam |= {(s, s): cross / 8, (s, -s): -cross / 8}
        return sum(
            w * self.temperature(line + step * (i * x + j * y)) for (i, j), w in beam.items()
        )

    def observe(self, seed, *, depth=30, faults=None, noise=(0, 0), hwp=True, angle=0.0, keep=None):
        """One pair at random places and angles; `keep` chooses from its pixel numbers."""
        rng, n = np.random.default_rng(seed), 12 * self.nside**2 * depth
        theta, phi = np.arccos(rng.uniform(-1, 1, n)), rng.uniform(0, 2 * np.pi, n)
        if keep:
            kept = keep(hp.ang2pix(self.nside, theta, phi, nest=True))
            theta, phi = theta[kept], phi[kept]
        psi, plate = rng.uniform(-7, 7, (2, len(theta)))
        turn = np.exp(-2j * (psi + 2 * plate * hwp + angle))
        half = (self.polarisation(*axes(theta, phi)) * turn).real
        if faults is not None:
            half = half + self.leakage(theta, phi, psi, faults) / 2
        total, errors = self.temperature(axes(theta, phi)[0]), rng.normal(size=(2, len(theta)))
        d1, d2 = total + half + noise[0] * errors[0], total - half + noise[1] * errors[1]
        return Pair(
            f"p{seed}", theta, phi, psi, d1, d2, hwp=plate if hwp else None,
            pol_angle_rad=(angle, angle + np.pi / 2), sigma=noise if any(noise) else None,
            frame="ecliptic", units="uK", sample_rate_hz=10.0,
        )  # fmt: skip

    def faults(self, seed):
        """Each leaks about 1."""
        rng, pixel = np.random.default_rng(seed), 1 / (self.nside * ARCMIN)
        sizes = np.array([0.02, 0.1 * pixel, 0.1 * pixel, pixel**2, pixel**2, pixel**2])
        return sizes * rng.uniform(0.5, 1, 6) * rng.choice([-1, 1], 6)


def carry(vector, start, end):
    """Parallel transport along the great circle."""
    share = np.sum(vector * end, -1) / (1 + np.sum(start * end, -1))
    return vector - share[..., None] * (start + end)


def reported(result, name):
    """A pair's values and errors, with NaN for null."""
    entry = result.summary["deprojection"]["pairs"][name]
    return np.array([[entry[fault][key] for fault in FAULTS] for key in ("value", "error")], float)


def polarisation_of(result, split=None):
    maps = result.gather("maps", split=split)
    return np.where(maps[1] == hp.UNSEEN, np.nan, maps[1] + 1j * maps[2])


def rms(values):
    return np.sqrt(np.nanmean(np.abs(values) ** 2))
