"""Keeping ranks times threads within the cores granted."""

import os

from hpcmap.run.resources import cores_per_rank, environment_number

_POOLS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "NUMBA_NUM_THREADS",
    "DUCC0_NUM_THREADS",
)


def thread_count() -> int:
    """Threads that this rank may run: its cores, or fewer if OMP_NUM_THREADS says so."""
    cores = cores_per_rank()
    return min(cores, environment_number("OMP_NUM_THREADS") or cores)


def limit_thread_pools() -> None:
    """Size the pools of libraries that are not loaded yet; each would take every core."""
    limit = thread_count()
    for name in _POOLS:
        os.environ[name] = str(min(limit, environment_number(name) or limit))
