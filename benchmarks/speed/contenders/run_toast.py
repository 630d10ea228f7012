"""TOAST's binner. Pointing is expanded once and kept."""

import numpy as np
import timing
import toast
from astropy import units
from astropy.table import QTable
from toast import ops, qarray

NO_FLAGS = {"shared_flags": None}
_BLOCK = 1 << 20


def load(rows: np.ndarray) -> toast.Data:
    n, gamma = rows.shape[1], np.array([0, np.pi / 2])
    table = QTable({"name": ["A", "B"], "quat": [qarray.rotation([0, 0, 1], g) for g in gamma]})
    table["gamma"], table["pol_leakage"] = gamma * units.rad, [0.0, 0.0]
    table["psd_net"] = np.ones(2) * units.K * units.s**0.5
    table["psd_fmin"] = table["psd_fknee"] = np.full(2, 1e-5) * units.Hz
    table["psd_alpha"] = [1.0, 1.0]
    focalplane = toast.Focalplane(detector_data=table, sample_rate=1 * units.Hz)
    telescope = toast.Telescope("epic", focalplane=focalplane, site=toast.SpaceSite("L2"))
    data = toast.Data(toast.Comm(world=None))
    observation = toast.Observation(data.comm, telescope, n, name="year")
    boresight = np.empty((n, 4))
    for start in range(0, n, _BLOCK):
        boresight[start : start + _BLOCK] = qarray.from_iso_angles(
            *np.array(rows[:3, start : start + _BLOCK])
        )
    shared = {
        "times": np.arange(n, dtype=float),
        "boresight_radec": boresight,
        "hwp_angle": rows[3],
    }
    for name, values in shared.items():
        observation.shared.create_column(name, values.shape, dtype=np.float64)
        observation.shared[name].set(np.asarray(values))
    observation.detdata.create("signal", dtype=np.float64, units=units.K)
    observation.detdata["signal"].data[:] = rows[4:]
    observation.detdata.create("flags", dtype=np.uint8)  # its compiled binner needs them
    data.obs.append(observation)
    ops.DefaultNoiseModel().apply(data)
    return data


def solve(data: toast.Data, nside: int) -> np.ndarray:
    pointing = ops.PointingDetectorSimple(shared_flags=None)
    common = {
        "pixel_dist": "pixel_dist",
        "pixel_pointing": ops.PixelsHealpix(nside=nside, nest=True, detector_pointing=pointing),
        "stokes_weights": ops.StokesWeights(
            mode="IQU", hwp_angle="hwp_angle", detector_pointing=pointing
        ),
        "covariance": "covariance",
        "sync_type": "allreduce",
        **NO_FLAGS,
    }
    ops.CovarianceAndHits(save_pointing=True, rcond_threshold=1e-3, **common).apply(data)
    ops.BinMap(full_pointing=True, binned="binned", **common).apply(data)
    return data["binned"].data[:, :, 1:]


timing.main(load, solve)
