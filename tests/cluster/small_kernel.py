"""Run a kernel that compiles quickly, and print where its code came from.

Arguments: the types to run it on; `full` or `lockless` for such a disk; `together` for all ranks
to start at once.
"""

import errno
import fcntl
import os
import resource
import sys

import numpy as np

from hpcmap.kernels import cache
from hpcmap.kernels.jit import kernel, loader_works


@kernel
def total(values):
    result = 0
    for value in values:
        result += int(value)
    return result


def refuse(*_):
    raise OSError(errno.ENOSYS, "Function not implemented")


if __name__ == "__main__":
    if "lockless" in sys.argv:
        fcntl.flock = refuse
    if "full" in sys.argv:
        resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))
    if "together" in sys.argv:
        from mpi4py import MPI

        MPI.COMM_WORLD.Barrier()
    assert loader_works()
    fetch, compiled = cache.fetch, []
    cache.fetch = lambda name, make: fetch(name, lambda: compiled.append(name) or make())
    for dtype in [word for word in sys.argv if word in np.sctypeDict] or ["float64"]:
        assert total(np.arange(5, dtype=dtype)) == 10
        # One write, so that the lines of several ranks do not mix.
        os.write(1, b"compiled\n" if compiled else b"loaded\n")
        compiled.clear()
