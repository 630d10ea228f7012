"""The long run: SLURM's warning, the requeue and the resume."""

import json
import re
import signal
from pathlib import Path

import healpy
import numpy as np
import psutil
import pytest
from support.launch import wait_until

OPTIONS = ("--nside=16", "--dtype=float64")


@pytest.fixture
def simulation(slurm):
    """Some seconds of work, in hundreds of rounds."""
    return slurm.write_simulation(rate_hz=0.5)


def start_and_freeze(slurm, simulation):
    """Submit the job, and hold its ranks still once they are at work."""
    job = slurm.submit("long_run", simulation, *OPTIONS, "--out=the maps", "--checkpoint-every=0.2")
    slurm.wait_for_line(job, "checkpoint saved")
    ranks = [process for process in psutil.process_iter() if process.name() == "hpcmap"]
    assert len(ranks) == 2
    for process in ranks:
        process.suspend()
    return job, ranks


def is_pending(process, number):
    status = Path(f"/proc/{process.pid}/status").read_text()
    return int(re.search(r"ShdPnd:\s*(\w+)", status)[1], 16) >> (number - 1) & 1


def assert_equals_an_unbroken_run(slurm, simulation):
    slurm.run("hpcmap", "map", simulation, *OPTIONS, "--out=unbroken")
    for name, tolerance in (("hits.fits", 0), ("maps.fits", 1e-9)):
        resumed, unbroken = (
            healpy.read_map(slurm.folder / result / name, field=None)
            for result in ("the maps", "unbroken")
        )
        np.testing.assert_allclose(resumed, unbroken, rtol=0, atol=tolerance)


def test_the_warning_of_the_time_limit_leads_to_a_requeue_and_the_same_maps(slurm, simulation):
    job, _ = start_and_freeze(slurm, simulation)
    # With less time left than the template's notice, SLURM itself wakes the ranks and warns them.
    slurm.run("scontrol", "update", f"JobId={job}", "TimeLimit=9")
    slurm.wait_for_line(job, "requeueing")
    slurm.run("scontrol", "update", f"JobId={job}", "TimeLimit=12:00:00")

    log = slurm.wait(job)
    assert slurm.field(job, "RestartCnt") == ["1"]
    steps = ("stopped at a checkpoint", "requeueing", "resuming from the checkpoint", "wrote ")
    assert re.search(".*".join(steps), log, re.DOTALL), log
    assert_equals_an_unbroken_run(slurm, simulation)


def test_requeueing_has_a_limit(slurm, simulation):
    template = slurm.jobs / "long_run.sbatch"
    template.write_text(template.read_text().replace("most_restarts=20", "most_restarts=0"))
    job, ranks = start_and_freeze(slurm, simulation)
    slurm.run("scancel", "--signal=USR1", job)
    wait_until(lambda: all(is_pending(process, signal.SIGUSR1) for process in ranks))
    for process in ranks:
        process.resume()
    assert "submit the job again" in slurm.wait(job, "FAILED")
    assert "ExitCode=75:0" in slurm.run("scontrol", "show", "job", job).stdout


def test_a_cancelled_job_stays_cancelled(slurm, simulation):
    job, _ = start_and_freeze(slurm, simulation)
    slurm.run("scancel", job)  # which also wakes the ranks
    assert "requeueing" not in slurm.wait(job, "CANCELLED")
    assert slurm.field(job, "RestartCnt") == ["0"]
    assert (slurm.folder / "the maps" / ".work" / "checkpoint.json").exists()


def test_a_dead_rank_ends_the_job_and_another_size_goes_on(slurm, simulation):
    job, ranks = start_and_freeze(slurm, simulation)
    ranks[1].kill()
    ranks[0].resume()
    slurm.wait(job, "FAILED")
    assert slurm.field(job, "RestartCnt") == ["0"]

    again = slurm.submit("long_run", simulation, *OPTIONS, "--out=the maps", nodes=1, tasks=3)
    assert "resuming from the checkpoint" in slurm.wait(again)
    assert json.loads((slurm.folder / "the maps" / "summary.json").read_text())["ranks"] == 3
    assert_equals_an_unbroken_run(slurm, simulation)
