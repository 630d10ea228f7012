"""Joining the MPI job that this process was launched in, if any."""

import functools
import os

from hpcmap.combine.team import Team

_SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")
_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "SLURM_PROCID")


def launched_rank() -> int:
    """This process's rank according to its launcher, without starting MPI."""
    return next((int(os.environ[name]) for name in _RANK_VARIABLES if name in os.environ), 0)


@functools.cache
def world() -> Team:
    """All ranks of the job. A process that was launched alone does not start MPI."""
    if not any(name in os.environ for name in _SIZE_VARIABLES):
        return Team()
    from mpi4py import MPI

    return Team(MPI.COMM_WORLD)
