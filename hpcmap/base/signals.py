"""Noticing that the scheduler wants the job to stop."""

import contextlib
import signal
import threading
from collections.abc import Iterator

STOP_SIGNALS = (signal.SIGUSR1, signal.SIGTERM)
_received: list[int] = []


def _note(number: int, _frame: object) -> None:
    _received.append(number)


def listen() -> None:
    """From now on, a stop signal only sets `stop_requested`."""
    for number in STOP_SIGNALS:
        signal.signal(number, _note)


@contextlib.contextmanager
def listening() -> Iterator[None]:
    """Listen within a caller's program, and give its own handlers back afterwards."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = {number: signal.getsignal(number) for number in STOP_SIGNALS}
    listen()
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
        _received.clear()


def stop_requested() -> bool:
    return bool(_received)
