"""The cores and memory that this process has been granted."""

import os
import re
import resource
import sys
from collections.abc import Iterator
from pathlib import Path

_CGROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")


def environment_number(*names: str) -> int | None:
    """The number that the first of these variables to be set begins with."""
    for name in names:
        if match := re.match(r"\d+", os.environ.get(name, "")):
            return int(match.group())
    return None


def ranks_on_node() -> int:
    """How many ranks share this node, according to the launcher."""
    names = ("MPI_LOCALNRANKS", "OMPI_COMM_WORLD_LOCAL_SIZE", "SLURM_STEP_TASKS_PER_NODE")
    return environment_number(*names, "PALS_LOCAL_SIZE", "PMI_LOCAL_SIZE") or 1


def cores_per_rank() -> int:
    allowed = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    for words in _cgroup_values("cpu.max"):
        if words[0].isdigit():
            allowed = min(allowed, int(words[0]) // int(words[1]))
    if per_task := environment_number("SLURM_CPUS_PER_TASK"):
        on_node = environment_number("SLURM_CPUS_ON_NODE") or per_task * ranks_on_node()
        return max(1, min(allowed, per_task, on_node // ranks_on_node()))
    allowed = min(allowed, environment_number("SLURM_CPUS_ON_NODE") or allowed)
    return max(1, allowed // ranks_on_node())


def node_memory() -> int:
    """Bytes that the job may use on this node: the least of SLURM's, the cgroup's and the RAM."""
    import psutil

    limits = [psutil.virtual_memory().available + resident_memory() * ranks_on_node()]
    for name, controller in (("memory.max", ""), ("memory.limit_in_bytes", "memory")):
        limits += [
            int(words[0]) for words in _cgroup_values(name, controller) if words[0].isdigit()
        ]
    if per_node := environment_number("SLURM_MEM_PER_NODE"):
        limits.append(per_node << 20)
    elif per_cpu := environment_number("SLURM_MEM_PER_CPU"):
        cpus = environment_number("SLURM_CPUS_ON_NODE") or cores_per_rank() * ranks_on_node()
        limits.append(per_cpu * cpus << 20)
    return min(limits)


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


def _cgroup_values(name: str, controller: str = "") -> Iterator[list[str]]:
    """A setting in this process's cgroup and in those above it, any of which can bind."""
    try:
        memberships = [line.split(":", 2) for line in _MEMBERSHIP.read_text().splitlines()]
    except OSError:
        return
    for _, controllers, group in memberships:
        if controller in controllers.split(","):
            relative = Path(group.lstrip("/"))
            for folder in (relative, *relative.parents):
                try:
                    yield (_CGROUPS / controller / folder / name).read_text().split()
                except OSError:
                    continue
