"""Requests to stop cleanly: signals to this process or to another rank, and the wall time."""

import os
import re
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

from pdeopt.errors import InputError

_SIGNALS = (signal.SIGTERM, signal.SIGUSR1, signal.SIGINT)
_reason = ""
_requested_at = 0.0


def stop_reason() -> str:
    """Why the run should stop, or nothing."""
    return _reason


def request_stop(reason: str) -> None:
    global _reason, _requested_at
    if not _reason:
        _reason, _requested_at = reason, time.monotonic()


@contextmanager
def caught_signals() -> Iterator[None]:
    """Turn SIGTERM, SIGUSR1 and Ctrl-C into a request to stop."""
    global _reason
    allowed = _SIGNALS if threading.current_thread() is threading.main_thread() else ()
    before = {number: signal.signal(number, _handle) for number in allowed}
    # PETSc may start later, with the model, and would then take SIGTERM over and abort on it.
    options = os.environ.get("PETSC_OPTIONS")
    os.environ["PETSC_OPTIONS"] = f"{options or ''} -no_signal_handler".strip()
    try:
        yield
    finally:
        _reason = ""
        del os.environ["PETSC_OPTIONS"]
        os.environ.update({} if options is None else {"PETSC_OPTIONS": options})
        for number, handler in before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)


def _handle(number: int, frame: FrameType | None) -> None:
    # A launcher may deliver one Ctrl-C twice; a later one means that the user will not wait.
    if number == signal.SIGINT and _reason == "SIGINT" and time.monotonic() > _requested_at + 1:
        raise KeyboardInterrupt
    request_stop(signal.Signals(number).name)


class Deadline:
    """A wall time, counted from now, which keeps a tenth of itself (a minute at most) to finish."""

    def __init__(self, walltime: float | str | None = None) -> None:
        seconds = float("inf") if walltime is None else parse_walltime(walltime)
        self.began = time.monotonic()
        self._end = self.began + seconds - min(seconds / 10, 60.0)
        self._last_look: float | None = None
        self._longest_gap = 0.0

    def near(self) -> bool:
        """Whether work as long as the longest between two calls would pass the deadline."""
        now = time.monotonic()
        self._longest_gap = max(self._longest_gap, now - (self._last_look or now))
        self._last_look = now
        return now + self._longest_gap > self._end


def parse_walltime(walltime: float | str) -> float:
    """Seconds, from a number of them or from HH:MM:SS, MM:SS or D-HH:MM:SS."""
    if isinstance(walltime, str):
        match = re.fullmatch(r"(?:(?:(\d+)-)?(\d+):)?(\d+):([0-5]?\d(?:\.\d+)?)", walltime.strip())
        parts = [float(part or 0) for part in match.groups()] if match else [0.0] * 4
        seconds = 86400 * parts[0] + 3600 * parts[1] + 60 * parts[2] + parts[3]
    else:
        seconds = walltime
    if not seconds > 0:
        raise InputError(f"the wall time {walltime!r} must be a positive HH:MM:SS, as in 01:30:00.")
    return seconds
