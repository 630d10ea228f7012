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
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

_PACKAGE = Path(__file__).parent.parent
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}
_NO_WRAPPER: dict[str, Any] = {"no_cpython_wrapper": True}
_SETTINGS: Any = numba.config  # its attributes are made at run time


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that Python calls, on first use, and keep the result on disk."""
    # numba's atomic reference counts cost a tenth of the time. They are off, here and in what
    # the kernel calls, unless it makes arrays with np.empty or np.zeros.
    allocates = not {"empty", "zeros"}.isdisjoint(function.__code__.co_names)
    options: dict[str, Any] = {**_OPTIONS, "_nrt": allocates}
    dispatcher: Any = numba.njit(**options)(function)
    if (folder := cache_folder()) is not None and not _SETTINGS.DISABLE_JIT:
        users_folder, _SETTINGS.CACHE_DIR = _SETTINGS.CACHE_DIR, str(folder)
        try:
            dispatcher._cache = _ForgivingCache(function)
        finally:
            _SETTINGS.CACHE_DIR = users_folder
        _compile_once(dispatcher, folder)
    return dispatcher


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that only kernels call, into its callers."""
    return numba.njit(forceinline=True, **_OPTIONS, **_NO_WRAPPER)(function)


@functools.cache
def cache_folder() -> Path | None:
    """The first cache folder that can be written, or None to compile afresh in every run."""
    private = Path(os.environ.get("TMPDIR") or "/tmp", f"hpcmap-{os.getuid()}")
    user_cache = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    # A user with no home keeps the ~, which would name a folder in the current one.
    roots = [user_cache / "hpcmap", private] if user_cache.is_absolute() else [private]
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        roots.insert(0, Path(chosen, "hpcmap").absolute())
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
        _SETTINGS.CPU_NAME or llvmlite.binding.get_host_cpu_name(),
        _SETTINGS.CPU_FEATURES,
        llvmlite.binding.get_host_cpu_features().flatten(),
    )
    digest = hashlib.sha256(repr(build).encode())
    for path in sorted(_PACKAGE.rglob("*.py")):
        source = path.read_bytes()
        if path.parent.name == "kernels" or b"@inline" in source:
            digest.update(source)
    return digest.hexdigest()[:16]


class _ForgivingCache(FunctionCache):
    """A damaged entry or a full disk costs a compilation, not the run."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        # The base class would first load all that numba can compile, scipy.linalg included,
        # which is a third of a short run. Finished code needs only the runtime.
        rtsys.initialize(target_context)
        try:
            found = self._load_overload(sig, target_context)
        except Exception:
            with contextlib.suppress(OSError):
                self.flush()
            return None
        # Two processes that save different signatures at once can pick the same file.
        return found if found is not None and found.signature.args == tuple(sig) else None

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(OSError):
            super().save_overload(sig, data)


def _compile_once(dispatcher: Any, folder: Path) -> None:
    """On an empty cache one rank compiles while the others wait, and then load its work."""
    compile_now, function = dispatcher.compile, dispatcher.py_func
    edited = os.stat(function.__code__.co_filename).st_mtime

    def compile_or_wait(signature: Any) -> Any:
        variant = hashlib.sha256(f"{signature} {edited}".encode()).hexdigest()[:8]
        ready = folder / f"{function.__module__}.{function.__name__}.{variant}"
        if os.path.exists(ready):
            return compile_now(signature)
        with _first_or_after(Path(f"{ready}.lock")):
            compiled = compile_now(signature)
            with contextlib.suppress(OSError):
                ready.touch()
        return compiled

    dispatcher.compile = compile_or_wait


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
