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
    """The first signal's number, or 0."""
    return _received[0] if _received else 0


def listen() -> dict[int, Any]:
    """Returns the handlers that were there before."""
    if threading.current_thread() is not threading.main_thread():
        return {}
    return {number: signal.signal(number, _note) for number in STOP_SIGNALS}


@contextlib.contextmanager
def listening() -> Iterator[None]:
    before = listen()
    try:
        yield
    finally:
        _received.clear()
        for number, handler in before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
