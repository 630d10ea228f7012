"""hpcmap under srun and in batch scripts, with the right PMI and the wrong one."""

import shlex
import sys

import pytest
from support.launch import wait_until

from hpcmap import InputError
from hpcmap.write import lock

OPEN_MPI = {
    "MPI4PY_LIBMPI": "libmpi.so.40",
    "OMPI_MCA_pml": "ob1",
    "OMPI_MCA_btl": "self,tcp",
    "OMPI_MCA_btl_tcp_if_include": "127.0.0.0/8",
}


def map_command(survey):
    return ["hpcmap", "map", *map(str, survey.arguments("out"))]


@pytest.mark.parametrize(("pmi", "library"), [("pmi2", {}), ("pmix", OPEN_MPI)])
def test_the_right_pmi_makes_one_job_of_two_nodes(slurm, survey, pmi, library):
    # MPICH over UCX sends unset memory to the PMI, which takes it only if it is mostly zeros.
    slurm.env |= library | {"MALLOC_PERTURB_": "90"}
    run = slurm.run("srun", f"--mpi={pmi}", "--nodes=2", "--ntasks=3", *map_command(survey))
    assert "error" not in run.stderr
    assert survey.check(slurm.folder / "out")["ranks"] == 3


@pytest.mark.parametrize("pmi", ["none", "cray_shasta", "pmix"])
def test_the_wrong_pmi_is_refused(slurm, survey, pmi):
    srun = ["srun", f"--mpi={pmi}", "--nodes=2", "--ntasks=3"]
    errors = slurm.run(*srun, *map_command(survey), status=2).stderr
    assert errors.count("hpcmap: error:") == 1
    assert "--mpi=pmi2 for MPICH" in errors and "HPCMAP_INDEPENDENT_TASKS=1" in errors
    assert not (slurm.folder / "out").exists()


def test_open_mpi_with_the_wrong_pmi_writes_nothing(slurm, survey):
    slurm.env |= OPEN_MPI
    run = slurm.run("srun", "--mpi=none", "--ntasks=2", *map_command(survey), status=None)
    assert run.returncode and "PMI" in run.stderr
    assert not (slurm.folder / "out").exists()


def test_the_override_makes_each_task_a_job_of_its_own(slurm, survey):
    slurm.env["HPCMAP_INDEPENDENT_TASKS"] = "1"
    script = 'exec hpcmap map "$1" --nside 2 --out "out-$SLURM_PROCID"'
    slurm.run("srun", "--mpi=none", "--nodes=2", "bash", "-c", script, "-", survey.tod)
    assert [survey.check(slurm.folder / f"out-{task}")["ranks"] for task in (0, 1)] == [1, 1]


@pytest.mark.parametrize(("launcher", "size"), [([], 1), (["mpiexec", "-n", "4"], 4)])
def test_a_batch_script_may_run_a_plain_command_or_mpiexec(slurm, survey, launcher, size):
    command = shlex.join([*launcher, *map_command(survey)])
    options = ["--nodes=2", "--ntasks-per-node=2", "--mem=2000"]
    slurm.wait(slurm.sbatch(*options, f"--wrap={command}"))
    summary = survey.check(slurm.folder / "out")
    assert summary["ranks"] == size
    assert 0 <= 0.9 * 2000 * 2**20 / min(size, 2) - summary["memory_cap_bytes"] < 64 << 20


def test_unevenly_filled_nodes_know_their_own_shares(slurm):
    script = (
        "from hpcmap.base.resources import *; from hpcmap.base.resources import *\n"
        "print(ranks_on_node(), node_memory() >> 20, thread_count())"
    )
    command = shlex.join(["srun", sys.executable, "-c", script])
    request = "--nodes=2", "--ntasks=3", "--threads-per-core=1", "--mem-per-cpu=700"
    log = slurm.wait(slurm.sbatch(*request, f"--wrap={command}"))
    shares = [line for line in log.splitlines() if not line.startswith("srun:")]
    assert sorted(shares) == ["1 700 1", "2 1400 1", "2 1400 1"]


def test_without_file_locks_slurm_tells_whether_a_claim_is_stale(slurm, tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "_locks_stay_on_node", lambda folder: True)
    job = slurm.sbatch("--wrap=sleep 200")
    wait_until(lambda: slurm.field(job, "State") == ["RUNNING"])
    for number in (job, 999_999):  # the second is one that SLURM has forgotten
        (tmp_path / f".lock-0-1-{number}-0-another-node").touch()
    with pytest.raises(InputError, match=f"SLURM job {job}"), lock.lock_folder(tmp_path):
        pass
    slurm.run("scancel", job)
    slurm.wait(job, "CANCELLED")
    with lock.lock_folder(tmp_path):
        assert not list(tmp_path.glob("*another-node"))
