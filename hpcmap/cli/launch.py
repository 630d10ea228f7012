"""Joining the MPI job that this process was launched in, if any."""

import functools
import os
from typing import TYPE_CHECKING

from hpcmap.errors import InputError
from hpcmap.run.resources import environment_number

if TYPE_CHECKING:
    from hpcmap.combine.team import Team

OVERRIDE = "HPCMAP_INDEPENDENT_TASKS"

# The innermost launcher comes first. SLURM_NTASKS is no sign of a launch: every command in a
# batch script sees it.
_SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")
_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "PALS_RANKID", "ALPS_APP_PE")
_INTERACTIVE_STEP = 0xFFFFFFF0  # SLURM numbers salloc's shell and the batch script above this


def launched_rank() -> int:
    """This process's rank according to its launcher, without starting MPI."""
    if _is_independent():
        return 0
    return environment_number(*_RANK_VARIABLES, "SLURM_PROCID") or 0


def _is_independent() -> bool:
    return os.environ.get(OVERRIDE, "0") not in ("", "0")


def _launched_size() -> int | None:
    """How many processes the launcher started; None if it does not say."""
    step = environment_number("SLURM_STEP_ID") or 0
    size = environment_number(*_SIZE_VARIABLES[: 2 if step >= _INTERACTIVE_STEP else 3])
    if size is None and not any(name in os.environ for name in _RANK_VARIABLES):
        return 1
    return size


@functools.cache
def world() -> "Team":
    """All ranks of the job. A process that was launched alone does not start MPI."""
    from hpcmap.combine.team import Team

    expected = _launched_size()
    if expected == 1 or _is_independent():
        return Team()
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError, OSError) as error:
        raise InputError(
            f"launched in parallel, but no MPI library can be loaded ({str(error).splitlines()[0]}). "
            "On a cluster, load the site's MPI module; elsewhere, run: pip install mpich"
        ) from None
    if expected is not None and MPI.COMM_WORLD.size < expected:
        library = " ".join(MPI.Get_library_version().replace("\0", "").splitlines()[0].split()[:3])
        remedy = (
            "Give srun the PMI that this library speaks: --mpi=pmi2 for MPICH, --mpi=pmix for "
            "Open MPI (srun --mpi=list shows the choice)"
            if "SLURM_STEP_NUM_TASKS" in os.environ and "OMPI_COMM_WORLD_SIZE" not in os.environ
            else "Use the mpiexec that belongs to this library"
        )
        raise InputError(
            f"{expected} tasks were launched, but MPI ({library}) sees {MPI.COMM_WORLD.size}, so "
            f"each would do the whole job and write the same files. {remedy}. If the tasks are "
            f"meant to be separate jobs, set {OVERRIDE}=1"
        )
    return Team(MPI.COMM_WORLD)
