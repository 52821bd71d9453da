"""Requests to stop cleanly, from signals to this process or to another rank."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_SIGNALS = (signal.SIGTERM, signal.SIGUSR1, signal.SIGINT)
_reason = ""


def stop_reason() -> str:
    """Why the run should stop, or nothing."""
    return _reason


def request_stop(reason: str) -> None:
    global _reason
    _reason = _reason or reason


@contextmanager
def caught_signals() -> Iterator[None]:
    """Turn SIGTERM, SIGUSR1 and Ctrl-C into a request to stop."""
    global _reason
    allowed = _SIGNALS if threading.current_thread() is threading.main_thread() else ()
    before = {
        number: signal.signal(number, lambda got, _: request_stop(signal.Signals(got).name))
        for number in allowed
    }
    try:
        yield
    finally:
        _reason = ""
        for number, handler in before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
