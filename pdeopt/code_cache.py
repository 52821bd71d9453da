"""Folders for compiled code, shared by ranks and runs, and found even where home is read-only."""

import atexit
import fcntl
import hashlib
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path

from pdeopt.caches import cache_home, spare_folder


@contextmanager
def cache_entry(key: str, preferred: Path | None = None) -> Iterator[Path]:
    """A writable folder for the key, which no other process enters meanwhile.

    It lies under `preferred`, by default the user's cache, or else in a temporary folder. The
    system frees the lock when a process dies.
    """
    name = hashlib.sha256(key.encode()).hexdigest()[:24]
    with ExitStack() as stack:
        for root in _roots(preferred):
            with suppress(OSError):  # read-only, or a file system without locks
                (root / name).mkdir(parents=True, exist_ok=True)
                fcntl.flock(stack.enter_context(open(root / f"{name}.lock", "w")), fcntl.LOCK_EX)
                break
        yield root / name


def _roots(preferred: Path | None) -> Iterator[Path]:
    with suppress(RuntimeError):  # a user without a home
        yield preferred or cache_home() / "pdeopt"
    if spare := spare_folder():
        yield spare / "code"
    yield _private_root()


@cache
def _private_root() -> Path:
    root = tempfile.mkdtemp(prefix="pdeopt-code-")
    atexit.register(shutil.rmtree, root, ignore_errors=True)
    return Path(root)
