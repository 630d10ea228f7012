"""Compiled kernels on disk, in a cache that is safe to share across a cluster.

A file is named for all that decides its code. A damaged file or a full disk costs a compilation,
not the run.
"""

import contextlib
import fcntl
import functools
import hashlib
import marshal
import os
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

from hpcmap.base.files import whole_file
from hpcmap.base.progress import compiling
from hpcmap.kernels.machine import Code

_DIGEST_BYTES = hashlib.sha256().digest_size


def fetch(name: str, compile_now: Callable[[], Code]) -> Code:
    """On an empty cache one rank compiles while the others wait, and then load its work."""
    if (folder := cache_folder()) is None:
        with compiling():
            return compile_now()
    path = folder / f"{name}.kernel"
    if code := _read(path):
        return code
    with compiling(), _first_or_after(path.with_suffix(".lock")):
        if code := _read(path):
            return code
        code = compile_now()
        if code.is_reusable:
            content = marshal.dumps(tuple(code))
            with contextlib.suppress(OSError), whole_file(path) as draft:
                draft.touch(0o600)
                draft.write_bytes(_checksum(path, content) + content)
        return code


@functools.cache
def cache_folder() -> Path | None:
    """The first folder that this user alone can write, or None to compile afresh in every run."""
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    # A user with no home keeps the ~, which would name a folder in the current one.
    roots = [chosen, os.path.isabs(user_cache) and user_cache, os.environ.get("TMPDIR") or "/tmp"]
    for root in filter(None, roots):
        with contextlib.suppress(OSError):
            folder = Path(str(root), f"hpcmap-{os.geteuid()}").absolute()
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            if _is_private(folder.lstat()):
                tempfile.TemporaryFile(dir=folder).close()
                return folder
    return None


def _is_private(status: os.stat_result) -> bool:
    return status.st_uid == os.geteuid() and not status.st_mode & 0o022


def _read(path: Path) -> Code | None:
    with contextlib.suppress(OSError), path.open("rb") as file:
        checksum, content = file.read(_DIGEST_BYTES), file.read()
        # The open file is asked too, since whoever can write a folder above can swap ours.
        if _is_private(os.fstat(file.fileno())) and checksum == _checksum(path, content):
            return Code(*marshal.loads(content))
    return None


def _checksum(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


@contextlib.contextmanager
def _first_or_after(lock: Path) -> Iterator[None]:
    """The first process enters alone. The others follow all at once, not thousands in turn."""
    with contextlib.ExitStack() as stack:
        # Where the file system has no locks, every rank compiles.
        with contextlib.suppress(OSError):
            file = stack.enter_context(lock.open("a+"))
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                fcntl.flock(file, fcntl.LOCK_SH)
        yield
