"""Write the files in litebird_sim/ with litebird_sim itself (0.18.0): scans of sky.txt.

Run it with a Python that has litebird_sim and mpi4py, once alone and once on two ranks:

    python make_litebird.py && mpiexec -n 2 python make_litebird.py
"""

import tempfile
from pathlib import Path

import litebird_sim as lbs
import numpy as np
from astropy.time import Time
from scipy.spatial.transform import Rotation

HERE = Path(__file__).parent
SKY = np.loadtxt(HERE / "sky.txt").T.copy() * 2.0**-28
RATE_HZ = 0.5

# pixel, polarity, channel, polarisation angle and roll (degrees), efficiency, NET
UNTIDY = [
    (1, "B", "M140", 10, 75, 0.90, 80),
    (0, "T", "M140", 20, 0, 1.00, 50),
    (0, "B", "L100", 135, 0, 1.00, 50),
    (2, "T", "M140", 0, 0, 1.00, 50),
    (1, "T", "M140", 5, 0, 0.95, 60),
    (0, "T", "L100", 45, 0, 1.00, 50),
    (0, "B", "M140", 81, 0, 1.00, 50),
]
ONE_BAND = [row for row in UNTIDY if row[2] == "M140" and row[0] < 2]
ONE_PAIR = [row for row in ONE_BAND if row[0] == 0]


def detector(pixel, polarity, channel, angle, roll, efficiency, net):
    mount = Rotation.from_euler("XYZ", [3 * pixel - 2, 4 - pixel, 30 + roll], degrees=True)
    return lbs.DetectorInfo(
        name=f"{pixel:03d}_{channel}_{polarity}",
        wafer="W0",
        pixel=pixel,
        channel=channel,
        pol=polarity,
        quat=mount.as_quat(),
        pol_angle_rad=np.radians(angle),
        pol_efficiency=efficiency,
        net_ukrts=float(net),
        sampling_rate_hz=RATE_HZ,
    )


def observe(detectors, start, *, hwp=True, **layout):
    simulation = lbs.Simulation(
        base_path=tempfile.mkdtemp(),
        start_time=start,
        duration_s=1600.0,
        random_seed=1,
        imo=lbs.Imo(flatfile_location=lbs.PTEP_IMO_LOCATION),
    )
    strategy = lbs.SpinningScanningStrategy(np.radians(45), 1 / 590, 1 / 53)
    simulation.set_scanning_strategy(strategy, delta_time_s=7.0)
    simulation.set_instrument(lbs.InstrumentInfo(spin_boresight_angle_rad=np.radians(50)))
    simulation.create_observations([detector(*row) for row in detectors], **layout)
    if hwp:
        simulation.set_hwp(lbs.IdealHWP(0.1957, start_angle_rad=0.3))
    simulation.prepare_pointings()
    sky = lbs.HealpixMap(SKY, coordinates=lbs.CoordinateSystem.Ecliptic)
    lbs.scan_map_in_observations(simulation.observations, sky)
    return simulation.observations


def save(name, observations, **options):
    folder = HERE / "litebird_sim" / name
    folder.mkdir(parents=True, exist_ok=True)
    lbs.write_list_of_observations(observations, folder, **options)


def on_one_process():
    components = [
        lbs.TodDescription(name, lbs.Units.K_CMB, np.float64, name) for name in ("tod", "offset")
    ]
    # The second observation starts after a leap second.
    start = Time("2016-12-31T23:50:00.1234567", scale="utc")
    observations = observe(UNTIDY, start, num_of_obs_per_detector=2, tods=components)
    for observation in observations:
        observation.offset[:] = 0.25
        observation.global_flags = np.zeros(observation.n_samples, np.uint8)
        observation.local_flags = np.zeros(observation.tod.shape, np.uint32)
        observation.global_flags[10:20], observation.local_flags[0, 390:] = 1, 4
        observation.tod[:, 10:20] = observation.tod[0, 390:] = 1e3
    save("untidy", observations, gzip_compression=True)

    (observation,) = observe(ONE_BAND, 1000.0, hwp=False, tod_dtype=np.float64)
    # uint8 clips the one long run.
    observation.local_flags = np.zeros(observation.tod.shape, np.uint8)
    observation.local_flags[1, 100:110] = 1
    observation.tod[1, 100:110] = 1e3
    save("stored", [observation], write_full_pointings=True, tod_dtype=np.float64)


def on_two_ranks():
    whole = {"split_list_over_processes": False}
    save("by_detector", observe(ONE_BAND, 0.0, n_blocks_det=2, **whole))
    save("by_time", observe(ONE_PAIR, 0.0, n_blocks_time=2, **whole))
    save("by_observation", observe(ONE_PAIR, 0.0, num_of_obs_per_detector=2))


if __name__ == "__main__":
    on_two_ranks() if lbs.MPI_COMM_WORLD.size == 2 else on_one_process()
