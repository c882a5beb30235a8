"""Signals that ask a run to stop. This module is light, so that it can listen before the long imports."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from typing import Any

STOP_SIGNALS = (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT)
_received: list[int] = []


def _note(number: int, _frame: Any) -> None:
    if number == signal.SIGINT and number in _received:  # the second Ctrl-C does not wait
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)
    _received.append(number)


def received() -> int:
    """The number of the first stop signal that has arrived, or 0."""
    return _received[0] if _received else 0


def listen() -> dict[int, Any]:
    """Has the stop signals noted for `received`, and returns the handlers that were there before."""
    if threading.current_thread() is not threading.main_thread():
        return {}
    return {number: signal.signal(number, _note) for number in STOP_SIGNALS}


@contextlib.contextmanager
def listening() -> Iterator[None]:
    """Notes the stop signals for a while, and then forgets them and restores the earlier handlers."""
    before = listen()
    try:
        yield
    finally:
        _received.clear()
        for number, handler in before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)


class _Terminated(BaseException):
    """A signal that would have ended the process."""


@contextlib.contextmanager
def unwinding() -> Iterator[None]:
    """Lets `finally` clauses tidy up before SIGTERM or SIGHUP ends the process. A run's own handlers stay."""

    def interrupt(number: int, _frame: Any) -> None:
        raise _Terminated(number)

    is_main = threading.current_thread() is threading.main_thread()
    taken = [n for n in (signal.SIGTERM, signal.SIGHUP) if is_main and signal.getsignal(n) == signal.SIG_DFL]
    for number in taken:
        signal.signal(number, interrupt)
    try:
        yield
    except _Terminated as error:
        if error.args[0] in taken:
            signal.signal(error.args[0], signal.SIG_DFL)
            signal.raise_signal(error.args[0])
        raise
    finally:
        for number in taken:
            signal.signal(number, signal.SIG_DFL)


@contextlib.contextmanager
def postponed() -> Iterator[None]:
    """Delivers the signals that stop a process only after a few steps that must not be cut in two."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    arrived: list[int] = []
    before = {n: signal.signal(n, lambda n, _: arrived.append(n)) for n in (*STOP_SIGNALS, signal.SIGHUP)}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
        for first in arrived[:1]:
            signal.raise_signal(first)
