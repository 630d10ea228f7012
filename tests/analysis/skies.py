"""Skies and result folders made with healpy alone, without the map-maker or its simulator."""

import json

import healpy as hp
import numpy as np

from hpcmap.simulate.spectra_table import FIDUCIAL

ARCMIN = np.radians(1 / 60)
STOKES = ["TEMPERATURE", "Q_POLARISATION", "U_POLARISATION"]


def cmb_spectra(lmax):
    ell, *rows = np.loadtxt(FIDUCIAL)[: lmax - 1].T
    return {
        name: np.pad(row * 2 * np.pi / (ell * (ell + 1)), (2, 0))
        for name, row in zip(("TT", "EE", "BB", "TE"), rows, strict=True)
    }


def draw_alm(spectra, rng, fwhm_arcmin=0.0):
    lmax = len(spectra["TT"]) - 1
    ell, m = hp.Alm.getlm(lmax)
    unit = rng.normal(size=(3, len(ell))) + 1j * rng.normal(size=(3, len(ell))) * (m > 0)
    unit *= np.where(m > 0, 0.5**0.5, 1)
    tt, ee, bb, te = (spectra[name][ell] for name in ("TT", "EE", "BB", "TE"))
    shared = te / np.sqrt(np.where(tt > 0, tt, 1))
    alm = [
        tt**0.5 * unit[0],
        shared * unit[0] + (ee - shared**2) ** 0.5 * unit[1],
        bb**0.5 * unit[2],
    ]
    return np.array(alm) * hp.gauss_beam(fwhm_arcmin * ARCMIN, lmax, pol=True).T[:3, ell]


def nested_maps(alm, nside):
    return hp.reorder(hp.alm2map(alm, nside), r2n=True)


def heights(nside):
    return hp.pix2vec(nside, np.arange(12 * nside**2), nest=True)[2]


def write_map(path, columns, *, partial=False):
    path.parent.mkdir(parents=True, exist_ok=True)
    rows = [np.where(np.isfinite(row), row, hp.UNSEEN) for row in columns.values()]
    hp.write_map(
        path, rows, nest=True, column_names=list(columns), partial=partial, dtype=np.float32,
        overwrite=True,
    )  # fmt: skip


def write_folder(path, maps, variance, **summary):
    """The least that `spectra` needs. `variance` is that of I, Q and U."""
    write_map(path / "maps.fits", dict(zip(STOKES, maps, strict=True)))
    ii, qq, uu = np.broadcast_to(variance, np.shape(maps))
    write_map(path / "cov.fits", {"II": ii, "QQ": qq, "QU": 0 * qq, "UU": uu})
    record = {
        "format": "hpcmap-summary",
        "version": 1,
        "nside": hp.npix2nside(len(ii)),
        "units": "uK",
        "frame": "galactic",
        "noise_known": True,
        "noise_penalty": 1.0,
        "pixels": {"solved": int(np.isfinite(maps[1]).sum())},
    }
    (path / "summary.json").write_text(json.dumps(record | summary))
    return path
