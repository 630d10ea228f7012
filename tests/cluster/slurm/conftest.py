"""These tests submit jobs, so they run only in the cluster of with_slurm.sh: make test-slurm."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from support.launch import TESTS, wait_until

ENDED = {"COMPLETED", "FAILED", "CANCELLED", "TIMEOUT", "NODE_FAIL"}


class Slurm:
    """A user's shell, in a folder that has a copy of jobs/."""

    def __init__(self, folder):
        self.folder = folder
        self.jobs = shutil.copytree(TESTS.parent / "jobs", folder / "jobs")
        path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        self.env = {**os.environ, "PATH": path}

    def run(self, *command, status=0, cwd=None):
        done = subprocess.run(
            list(map(str, command)),
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=180,
            env=self.env,
            cwd=cwd or self.folder,
        )
        assert status is None or done.returncode == status, done.stdout + done.stderr
        return done

    def write_simulation(self, rate_hz):
        """The demo survey, at another sample rate."""
        path = self.folder / "a survey.toml"
        text = self.run("hpcmap", "simulate", "demo", "--show").stdout
        path.write_text(re.sub(r"sample_rate_hz = .*", f"sample_rate_hz = {rate_hz}", text))
        return path

    def submit(self, template, *arguments, nodes=2, tasks=1, options=()):
        """Submit a template as it stands, but for its size. Returns the job's number."""
        size = (
            f"--ntasks-per-node={tasks}" if "scaling" in template else f"--ntasks={nodes * tasks}"
        )
        return self.sbatch(
            f"--nodes={nodes}", size, *options, self.jobs / f"{template}.sbatch", *arguments
        )

    def sbatch(self, *arguments):
        return self.run("sbatch", "--parsable", *arguments).stdout.strip()

    def field(self, job, name):
        """A value for each task of the job."""
        query = ["--noheader", "--states=all", "--array", f"--jobs={job}", f"--Format={name}:200"]
        return self.run("squeue", *query, "--sort=i").stdout.split()

    def cores(self, job):
        """How many cores a running job holds. Each has two threads, which SLURM calls CPUs."""
        wait_until(lambda: self.field(job, "State") != ["PENDING"])
        shown = self.run("scontrol", "--details", "show", "job", job).stdout
        spans = re.findall(r"(\d+)(?:-(\d+))?", ",".join(re.findall(r"CPU_IDs=(\S+)", shown)))
        return sum(int(last or first) + 1 - int(first) for first, last in spans) // 2

    def log(self, job):
        return "".join(path.read_text() for path in sorted(self.folder.glob(f"slurm-{job}[._]*")))

    def wait_for_line(self, job, text):
        wait_until(lambda: text in self.log(job) or self._has_ended(job))
        assert text in self.log(job), self.log(job)

    def wait(self, job, *states):
        """Wait for the job's end, check the states of its tasks, and return its log."""
        wait_until(lambda: self._has_ended(job), timeout=240)
        assert self.field(job, "State") == list(states or ["COMPLETED"]), self.log(job)
        return self.log(job)

    def _has_ended(self, job):
        return set(self.field(job, "State")) <= ENDED


@pytest.fixture
def slurm(tmp_path):
    if "HPCMAP_TEST_SLURM" not in os.environ:
        pytest.skip("needs the test cluster: make test-slurm")
    folder = tmp_path / "my jobs; $(touch oops) \"'"
    folder.mkdir()
    shell = Slurm(folder)
    yield shell
    shell.run("scancel", "--me")
    wait_until(lambda: not shell.run("squeue", "--noheader").stdout)
    assert not list(tmp_path.rglob("oops"))
