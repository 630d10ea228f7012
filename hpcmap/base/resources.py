"""The cores and memory that this process has been granted."""

import math
import os
import re
import resource
import sys
from collections.abc import Iterator
from pathlib import Path

_CGROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")
_POOLS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "NUMBA_NUM_THREADS",
    "DUCC0_NUM_THREADS",
)


def environment_number(*names: str) -> int | None:
    """The number that the first of these variables to be set begins with."""
    for name in names:
        if match := re.match(r"\d+", os.environ.get(name, "")):
            return int(match.group())
    return None


def ranks_on_node() -> int:
    """How many ranks share this node, according to the innermost launcher."""
    return (
        environment_number("MPI_LOCALNRANKS", "OMPI_COMM_WORLD_LOCAL_SIZE")
        or environment_number("MV2_COMM_WORLD_LOCAL_SIZE")
        or _entry_for_node("SLURM_STEP_TASKS_PER_NODE")
        or environment_number("PALS_LOCAL_SIZE", "PMI_LOCAL_SIZE")
        or 1
    )


def _entry_for_node(name: str) -> int | None:
    """This node's entry in a list of SLURM's, where 4(x2),3 means 4, 4 and 3."""
    runs = re.findall(r"(\d+)(?:\(x(\d+)\))?", os.environ.get(name, ""))
    counts = [int(count) for count, repeats in runs for _ in range(int(repeats or 1))]
    if len(counts) > (environment_number("SLURM_STEP_NUM_NODES") or len(counts)):
        return min(counts)  # the list is the job's, and the node's number is the step's
    node = environment_number("SLURM_NODEID") or 0
    return counts[node] if node < len(counts) else None


def _slurm_cpus() -> int | None:
    """On this node. A step counts the idle threads of whole cores too, which the job does not."""
    counts = environment_number("SLURM_CPUS_ON_NODE"), _entry_for_node("SLURM_JOB_CPUS_PER_NODE")
    return min(filter(None, counts), default=None)


def cores_per_rank() -> int:
    allowed = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    shared = list(_cgroup_cores())
    if on_node := _slurm_cpus():
        shared.append(on_node)
    # Without SLURM's word, there is no telling whether other ranks have the same affinity.
    own = environment_number("SLURM_CPUS_PER_TASK") or allowed // ranks_on_node()
    return max(1, min(allowed, own, *(cores // ranks_on_node() for cores in shared)))


def thread_count() -> int:
    """Threads that this rank may run: its cores, or fewer if OMP_NUM_THREADS says so."""
    cores = cores_per_rank()
    return min(cores, environment_number("OMP_NUM_THREADS") or cores)


def limit_thread_pools() -> None:
    """Size the pools of libraries that are not loaded yet; each would take every core."""
    limit = thread_count()
    for name in _POOLS:
        os.environ[name] = str(min(limit, environment_number(name) or limit))


def _cgroup_cores() -> Iterator[int]:
    """CPU quotas, of cgroups version 2 and version 1. No quota is written as max or -1."""
    for words in (
        *_cgroup_values("", "cpu.max"),
        *_cgroup_values("cpu", "cpu.cfs_quota_us", "cpu.cfs_period_us"),
    ):
        if words[0].isdigit():
            yield int(words[0]) // int(words[1])


def node_memory() -> int:
    """Bytes that the job may use on this node: the least of SLURM's, the cgroup's and the RAM."""
    import psutil

    limits = [psutil.virtual_memory().available + resident_memory() * ranks_on_node()]
    for words in (
        *_cgroup_values("", "memory.max"),
        *_cgroup_values("memory", "memory.limit_in_bytes"),
    ):
        if words[0].isdigit():
            limits.append(int(words[0]))
    if per_node := environment_number("SLURM_MEM_PER_NODE"):
        limits.append(per_node << 20)
    elif per_cpu := environment_number("SLURM_MEM_PER_CPU"):
        cpus = _slurm_cpus() or cores_per_rank() * ranks_on_node()
        limits.append(per_cpu * cpus << 20)
    return min(limits)


def format_size(size: float) -> str:
    """A size as --memory takes it, rounded up."""
    if size < 1 << 30:
        return f"{math.ceil(size / (1 << 20))}M"
    return f"{math.ceil(size / (1 << 30) * 10) / 10:g}G"


def resident_memory() -> int:
    import psutil

    return psutil.Process().memory_info().rss


def peak_memory() -> int:
    if sys.platform != "linux":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    # getrusage would also count the peak of the process that launched this one.
    status = Path("/proc/self/status").read_text(errors="replace")
    match = re.search(r"VmHWM:\s*(\d+)", status)
    return int(match.group(1)) << 10 if match else resident_memory()


def _cgroup_values(controller: str, *names: str) -> Iterator[list[str]]:
    """Settings in this process's cgroup and in those above it, any of which can bind."""
    try:
        memberships = [line.split(":", 2) for line in _MEMBERSHIP.read_text().splitlines()]
    except OSError:
        return
    for _, controllers, group in memberships:
        if controller in controllers.split(","):
            relative = Path(group.lstrip("/"))
            for folder in (relative, *relative.parents):
                paths = [_CGROUPS / controller / folder / name for name in names]
                try:
                    words = [word for path in paths for word in path.read_text().split()]
                except OSError:
                    continue
                if words:
                    yield words
