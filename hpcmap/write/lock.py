"""Keeping a second job out of an output folder."""

import contextlib
import errno
import fcntl
import os
import socket
from collections.abc import Iterator
from pathlib import Path

from hpcmap.errors import InputError

_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)


@contextlib.contextmanager
def lock_folder(folder: Path) -> Iterator[None]:
    """Hold the folder. The system lets go when the process dies, however it dies."""
    path = folder / ".lock"
    while True:
        with path.open("a+") as file:
            file.seek(0)
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise _in_use(folder, file.read()) from None
            except OSError as error:
                if error.errno not in _NO_LOCKS:
                    raise
                _claim_by_name(folder, path)
            if not _is_same_file(path, file.fileno()):
                continue  # its last holder removed it in the meantime
            file.truncate(0)
            file.write(_identity())
            file.flush()
            try:
                yield
            finally:
                path.unlink(missing_ok=True)
            return


def _identity() -> str:
    return f"process {os.getpid()} on {socket.gethostname()}, job {os.environ.get('SLURM_JOB_ID', '-')}\n"


def _claim_by_name(folder: Path, path: Path) -> None:
    """Without file locks, append our name: the first name whose process may be alive wins."""
    import psutil

    with path.open("a") as file:
        file.write(_identity())
    ours = _identity().split()
    for line in path.read_text(errors="replace").splitlines():
        words = line.split()
        if words == ours:
            return
        if len(words) != len(ours) or not words[1].isdigit():
            continue
        if words[3] == ours[3]:
            is_gone = not psutil.pid_exists(int(words[1]))
        else:
            is_gone = words[5] == ours[5] != "-" and "SLURM_RESTART_COUNT" in os.environ
        if not is_gone:
            raise InputError(f"{_in_use(folder, line)}. If that run has ended, delete {path}")


def _in_use(folder: Path, holder: str) -> InputError:
    return InputError(f"{folder} is in use by another run ({holder.strip() or 'just starting'})")


def _is_same_file(path: Path, descriptor: int) -> bool:
    try:
        return os.path.samestat(path.stat(), os.fstat(descriptor))
    except FileNotFoundError:
        return False
