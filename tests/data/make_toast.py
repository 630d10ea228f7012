"""Write the files in toast/ with TOAST itself (3.0.6): noise-free scans of sky.txt.

Run it with a Python that has TOAST: python make_toast.py
"""

import shutil
import tempfile
from datetime import UTC, datetime
from pathlib import Path

import astropy.units as u
import healpy
import numpy as np
import toast
from astropy.table import QTable
from toast.instrument_coords import xieta_to_quat
from toast.io import observation_hdf_save, observation_hdf_save_v1
from toast.schedule_sim_satellite import create_satellite_schedule

HERE = Path(__file__).parent
SKY = np.loadtxt(HERE / "sky.txt").T.copy() * 2.0**-28
N_SAMPLES = 600

# name, pixel, place (degrees), gamma (degrees), cross-polar leakage, NET (uK sqrt(s)), GHz
UNTIDY = [
    ("w1_B_150", "w1", (4, -2), 118, 0.10, 80, 150),
    ("w0_A_150", "w0", (-3, 1), 200, 0.02, 50, 150),
    ("w2_A_150", "w2", (0, 5), 0, 0.00, 50, 150),
    ("w1_A_150", "w1", (4, -2), 22, 0.04, 60, 150),
    ("w0_B_150", "w0", (-3, 1), 290, 0.02, 50, 150),
]
TWO_BANDS = [
    ("det4", None, (2, 1), 135, 0.0, 50, 90.4),
    ("det1", None, (2, 1), 45, 0.0, 50, 150),
    ("det3", None, (2, 1), 45, 0.0, 50, 89.8),
    ("det2", None, (2, 1), 135, 0.0, 50, 150),
]


def focal_plane(detectors):
    names, pixels, places, gamma, leakage, net, centre = zip(*detectors, strict=True)
    count = len(names)
    table = QTable(
        {
            "name": names,
            "quat": [
                xieta_to_quat(*np.radians([*place, angle]))
                for place, angle in zip(places, gamma, strict=True)
            ],
            "gamma": gamma * u.deg,
            "pol_leakage": leakage,
            "bandcenter": (centre * u.GHz).to(u.MHz),
            "bandwidth": [20] * count * u.GHz,
            "psd_net": (net * u.uK * u.s**0.5).to(u.K * u.s**0.5),
            "psd_fmin": [1e-5] * count * u.Hz,
            "psd_fknee": [0] * count * u.Hz,
            "psd_alpha": [1.0] * count,
        }
    )
    if pixels[0]:
        table["pixel"] = pixels
    return toast.instrument.Focalplane(
        detector_data=table, sample_rate=0.5 * u.Hz, field_of_view=20 * u.deg
    )


def observe(detectors, *, n_observations=1, hwp=True, coord="C", units=u.K):
    data = toast.Data()
    telescope = toast.Telescope(
        "satellite", focalplane=focal_plane(detectors), site=toast.SpaceSite("L2")
    )
    duration = (N_SAMPLES - 1) * 2 * u.s
    schedule = create_satellite_schedule(
        mission_start=datetime(2023, 1, 10, tzinfo=UTC),
        observation_time=duration,
        gap_time=150 * u.day,
        num_observations=n_observations,
        prec_period=590 * u.s,
        spin_period=53 * u.s,
    )
    for number, scan in enumerate(schedule.scans):
        scan.name = f"obs_{number}"
    plate = {"hwp_angle": "hwp_angle"} if hwp else {}
    toast.ops.SimSatellite(
        telescope=telescope,
        schedule=schedule,
        spin_angle=50 * u.deg,
        prec_angle=45 * u.deg,
        coord=coord,
        det_data_units=units,
        **({**plate, "hwp_rpm": 1.87} if hwp else {}),
    ).apply(data)
    toast.ops.DefaultNoiseModel().apply(data)
    pointing = toast.ops.PointingDetectorSimple()
    with tempfile.TemporaryDirectory() as folder:
        sky = f"{folder}/sky.fits"
        healpy.write_map(sky, SKY, dtype=np.float64, column_units="K")
        toast.ops.ScanHealpixMap(
            file=sky,
            det_data_units=units,
            pixel_pointing=toast.ops.PixelsHealpix(
                nside=2, nside_submap=1, detector_pointing=pointing
            ),
            stokes_weights=toast.ops.StokesWeights(mode="IQU", detector_pointing=pointing, **plate),
        ).apply(data)
    return data


def spoil(observation):
    """Junk under the bits that TOAST masks, and good data under others."""
    signal, flags = observation.detdata["signal"], observation.detdata["flags"]
    shared, boresight = (observation.shared[k].data.copy() for k in ("flags", "boresight_radec"))
    shared[10:20], shared[30:35], shared[100:200] = 1, 8, 16
    boresight[10:20] = 0
    observation.shared["flags"].set(shared)
    observation.shared["boresight_radec"].set(boresight)
    signal[:, 10:20] = signal[:, 30:35] = 1e3
    flags["w1_B_150", 50:57], flags["w1_A_150", 300:340] = 4, 8
    signal["w1_B_150", 50:57] = -1e3


def save(name, observations, writer=observation_hdf_save, **options):
    folder = HERE / "toast" / name
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    options.setdefault("detdata", ["signal", "flags"])
    options.setdefault("shared", [k for k in observations[0].shared if k[:3] not in ("pos", "vel")])
    for observation in observations:
        writer.save_hdf5(observation, str(folder), **options)


def main():
    data = observe(UNTIDY, n_observations=2, units=u.mK)
    untidy = data.obs
    for observation in untidy:
        spoil(observation)
    untidy[1].update_local_detector_flags({"w0_B_150": 2, "w1_A_150": 16})
    save("satellite", untidy)
    save("flac", untidy[:1], detdata=[("signal", {"quanta": 1e-12}), ("flags", {})])

    signal = untidy[0].detdata["signal"]
    untidy[0].detdata.create("single", dtype=np.float32, units=u.mK)
    untidy[0].detdata["single"][:] = np.clip(signal[:], -1, 1)
    packing = [
        ("signal", {"type": "gzip"}),
        ("single", {"type": "flac", "quanta": 1e-8}),
        ("flags", {"type": "gzip"}),
    ]
    save("version_1", untidy[:1], observation_hdf_save_v1, detdata=packing)

    ecliptic = observe(TWO_BANDS, hwp=False, coord="E")
    save("two_bands", ecliptic.obs, shared=None)


if __name__ == "__main__":
    main()
