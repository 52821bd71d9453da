"""The cores, threads and memory that this process may use."""

import math
import os
from functools import cache
from pathlib import Path

from pdeopt.errors import InputError

THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
)
_CGROUP = Path("/sys/fs/cgroup")


def use_one_thread() -> None:
    """Keep BLAS to one thread, in libraries loaded and to come, unless the user set a number."""
    if any(name in os.environ for name in THREAD_VARIABLES):
        return
    from threadpoolctl import threadpool_limits

    os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))
    threadpool_limits(1)


def allowed_cores() -> set[int]:
    """The cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(0)
    return set(range(os.cpu_count() or 1))


def core_quota() -> float:
    """How many cores' time a container grants; infinite without a limit."""
    words = _read(_CGROUP / "cpu.max").split()
    return int(words[0]) / int(words[1]) if words and words[0].isdigit() else math.inf


@cache
def machine_memory() -> float:
    """Bytes on this machine, or a container's limit if that is less."""
    physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    limits = (_read(_CGROUP / name) for name in ("memory.max", "memory/memory.limit_in_bytes"))
    return float(min([physical, *(int(limit) for limit in limits if limit.isdigit())]))


def require_memory(size: float, what: str, cure: str) -> None:
    """Refuse `what` if its `size` in bytes cannot fit on this machine."""
    if size > machine_memory():
        raise InputError(
            f"{what} needs about {size / 1e9:,.1f} GB, and this machine has"
            f" {machine_memory() / 1e9:,.1f} GB. {cure}"
        )


def _read(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:
        return ""
