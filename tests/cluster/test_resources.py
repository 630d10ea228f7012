"""Cores and memory: what SLURM, the cgroup and the node grant, and that runs keep to it."""

import json
import os
from types import SimpleNamespace

import psutil
import pytest
from support.launch import run_hpcmap, run_python

from hpcmap.base import resources
from hpcmap.base.resources import thread_count

GIB = 1 << 30
POOLS = ("OMP", "OPENBLAS", "MKL", "NUMBA", "DUCC0")


@pytest.fixture
def node(monkeypatch, tmp_path):
    """A node of 64 cores and 100 GiB. Call it with variables, and with files of its cgroups."""
    monkeypatch.setattr(os, "environ", {})
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64))
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=100 * GIB))
    monkeypatch.setattr(resources, "resident_memory", lambda: 0)
    monkeypatch.setattr(resources, "_CGROUPS", tmp_path)
    monkeypatch.setattr(resources, "_MEMBERSHIP", tmp_path / "membership")

    def configure(settings):
        (tmp_path / "membership").write_text("4:memory:/job\n2:cpu,cpuacct:/job\n0::/job/step\n")
        for name, value in settings.items():
            if name.isupper():
                os.environ[name] = str(value)
            else:
                (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
                (tmp_path / name).write_text(f"{value}\n")

    return configure


@pytest.mark.parametrize(
    ("settings", "gib"),
    [
        ({}, 100),
        ({"SLURM_MEM_PER_NODE": 8192}, 8),
        ({"SLURM_MEM_PER_NODE": 0}, 100),  # --mem=0 is the whole node
        ({"SLURM_MEM_PER_NODE": 500_000}, 100),
        ({"SLURM_MEM_PER_CPU": 2048, "SLURM_CPUS_ON_NODE": 6}, 12),
        # With --threads-per-core=1, a step still counts both threads of each core.
        ({"SLURM_MEM_PER_CPU": 1024, "SLURM_CPUS_ON_NODE": 8, "SLURM_JOB_CPUS_PER_NODE": 4}, 4),
        ({"job/step/memory.max": 3 * GIB, "SLURM_MEM_PER_NODE": 8192}, 3),
        ({"job/step/memory.max": "max", "job/memory.max": 5 * GIB}, 5),
        ({"job/step/memory.max": ""}, 100),
        ({"memory/job/memory.limit_in_bytes": 7 * GIB}, 7),
        ({"memory/memory.limit_in_bytes": 4 * GIB}, 4),  # a container sees its group as the root
        ({"memory/job/memory.limit_in_bytes": 2**63 - 4096}, 100),
    ],
)
def test_memory_is_the_least_of_the_limits(node, settings, gib):
    node(settings)
    assert resources.node_memory() == gib * GIB


@pytest.mark.parametrize(("node_id", "tasks"), [(0, 2), (1, 12), (3, 12), (4, 3)])
def test_each_node_finds_its_own_count_of_tasks(node, node_id, tasks):
    node({"SLURM_STEP_TASKS_PER_NODE": "2,12(x3),3", "SLURM_NODEID": node_id})
    assert resources.ranks_on_node() == tasks


@pytest.mark.parametrize(
    ("settings", "threads"),
    [
        ({}, 64),
        ({"MPI_LOCALNRANKS": 5}, 12),
        ({"OMPI_COMM_WORLD_LOCAL_SIZE": 100}, 1),
        ({"MV2_COMM_WORLD_LOCAL_SIZE": 16}, 4),
        ({"MPI_LOCALNRANKS": 4, "SLURM_CPUS_ON_NODE": 8, "SLURM_JOB_CPUS_PER_NODE": "4(x2)"}, 1),
        ({"MPI_LOCALNRANKS": 4, "OMP_NUM_THREADS": 2}, 2),
        ({"MPI_LOCALNRANKS": 4, "OMP_NUM_THREADS": 64}, 16),
        ({"SLURM_STEP_TASKS_PER_NODE": "4(x2)", "SLURM_CPUS_ON_NODE": 8}, 2),
        ({"SLURM_STEP_TASKS_PER_NODE": 4, "SLURM_CPUS_ON_NODE": 32, "SLURM_CPUS_PER_TASK": 3}, 3),
        # mpiexec in a batch script, which starts one helper on each node with srun.
        ({"MPI_LOCALNRANKS": 8, "SLURM_STEP_TASKS_PER_NODE": 1, "SLURM_CPUS_ON_NODE": 16}, 2),
        ({"MPI_LOCALNRANKS": 8, "SLURM_CPUS_ON_NODE": 16, "SLURM_CPUS_PER_TASK": 16}, 2),
        ({"job/cpu.max": "800000 100000", "MPI_LOCALNRANKS": 2}, 4),
        ({"job/cpu.max": "800000 100000", "MPI_LOCALNRANKS": 2, "SLURM_CPUS_PER_TASK": 8}, 4),
        ({"job/cpu.max": "50000 100000"}, 1),
        ({"job/cpu.max": "max 100000"}, 64),
        ({"cpu/job/cpu.cfs_quota_us": 300000, "cpu/job/cpu.cfs_period_us": 100000}, 3),
        ({"cpu/job/cpu.cfs_quota_us": -1, "cpu/job/cpu.cfs_period_us": 100000}, 64),
    ],
)
def test_threads_share_out_the_cores(node, settings, threads):
    node(settings)
    assert thread_count() == threads


def test_ranks_share_the_memory_that_slurm_grants(survey, tmp_path):
    run_hpcmap("map", *survey.arguments(tmp_path), ranks=2, env={"SLURM_MEM_PER_NODE": "1500"})
    assert survey.check(tmp_path)["memory_cap_bytes"] == 0.9 * 750 * 2**20


REPORT_POOLS = """
import contextlib, json, os, sys
from hpcmap.cli.main import main
with contextlib.suppress(SystemExit):
    main()
import ducc0, numba, scipy.linalg, threadpoolctl
pools = {pool["filepath"]: pool["num_threads"] for pool in threadpoolctl.threadpool_info()}
pools |= {"numba": numba.get_num_threads(), "ducc0": ducc0.misc.thread_pool_size()}
with open(f"pools-{os.getpid()}.json", "w") as file:
    json.dump(pools, file)
"""


@pytest.mark.parametrize("ranks", [None, 2])
def test_every_thread_pool_keeps_to_its_share(survey, tmp_path, ranks):
    greedy = {f"{pool}_NUM_THREADS": "64" for pool in POOLS}
    two_cores = sorted(os.sched_getaffinity(0))[:2]
    pinned = ["taskset", "--cpu-list", ",".join(map(str, two_cores))]
    options = {"ranks": ranks, "env": greedy, "cwd": tmp_path, "wrapper": pinned}
    run_python("-c", REPORT_POOLS, "map", *survey.arguments("out"), **options)
    survey.check(tmp_path / "out")
    reports = [json.loads(path.read_text()) for path in tmp_path.glob("pools-*.json")]
    assert len(reports) == (ranks or 1)
    for pools in reports:
        assert len(pools) > 2, "no BLAS was found"
        assert set(pools.values()) == {1 if ranks else min(2, resources.cores_per_rank())}, pools
