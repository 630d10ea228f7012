"""Compiling kernels, and a disk cache that is safe to share across a cluster.

numba's own cache notices neither a change in a function that a kernel calls from another
file, nor two kinds of CPU that write one index at the same moment. So each combination of
source, compiler and CPU has a folder of its own.
"""

import contextlib
import fcntl
import functools
import hashlib
import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import llvmlite.binding
import numba

_PACKAGE = Path(__file__).parent.parent


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that Python calls, on first use, and keep the result on disk."""
    folder = cache_folder()
    users_folder = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(folder or users_folder)
    try:
        dispatcher = numba.njit(cache=folder is not None, error_model="numpy")(function)
    finally:
        numba.config.CACHE_DIR = users_folder
    if folder is not None:
        _compile_one_at_a_time(dispatcher, folder / f"{function.__module__}.{function.__name__}")
    return dispatcher


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that only kernels call, into its callers."""
    return numba.njit(
        forceinline=True, error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True
    )(function)


@functools.cache
def cache_folder() -> Path | None:
    """The first cache folder that can be written, or None to compile afresh in every run."""
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    private = Path(tempfile.gettempdir(), f"hpcmap-{os.getuid()}")
    roots = [Path(user_cache, "hpcmap"), private]
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        roots.insert(0, Path(chosen, "hpcmap"))
    for root in roots:
        with contextlib.suppress(OSError):
            root.mkdir(mode=0o700 if root == private else 0o777, parents=True, exist_ok=True)
            # The cache holds code: never load it from a folder that someone else put in /tmp.
            if root == private and root.lstat().st_uid != os.getuid():
                continue
            folder = root / _build_key()
            folder.mkdir(exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    return None


@functools.cache
def _build_key() -> str:
    build = (
        numba.__version__,
        sys.version,
        str(_PACKAGE),
        numba.config.CPU_NAME or llvmlite.binding.get_host_cpu_name(),
        numba.config.CPU_FEATURES,
        llvmlite.binding.get_host_cpu_features().flatten(),
    )
    digest = hashlib.sha256(repr(build).encode())
    for path in sorted(_PACKAGE.rglob("*.py")):
        source = path.read_bytes()
        if path.parent.name == "kernels" or b"@inline" in source:
            digest.update(source)
    return digest.hexdigest()[:16]


def _compile_one_at_a_time(dispatcher: Any, stem: Path) -> None:
    """On an empty cache one rank compiles while the others wait, and then load its work."""
    compile_now = dispatcher.compile

    def compile_in_turn(signature: Any) -> Any:
        ready = Path(f"{stem}.{hashlib.sha256(str(signature).encode()).hexdigest()[:8]}")
        if ready.exists():
            return compile_now(signature)
        with _turn(Path(f"{stem}.lock")):
            try:
                compiled = compile_now(signature)
                ready.touch()
            except OSError:
                # The cache's disk is full. numba has kept the compiled code in memory.
                compiled = compile_now(signature)
        return compiled

    dispatcher.compile = compile_in_turn


@contextlib.contextmanager
def _turn(lock: Path) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        # Where the file system has no locks, every rank compiles.
        with contextlib.suppress(OSError):
            fcntl.flock(stack.enter_context(lock.open("w")), fcntl.LOCK_EX)
        yield
