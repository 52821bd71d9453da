"""Waiting without spinning, and failing together."""

from __future__ import annotations

import math
import os
import sys
import time
import traceback
from collections.abc import Callable
from typing import TYPE_CHECKING, NoReturn, TypeVar

import numpy as np

from pdeopt.system.errors import InputError, RunError, SolveError
from pdeopt.system.resources import allowed_cores, core_quota

if TYPE_CHECKING:
    from mpi4py import MPI

T = TypeVar("T")

GRACE_SECONDS = 8.0
"""How long a rank that failed waits for the others before it ends them all."""

_SHORTEST_NAP = 1e-4  # seconds; a shorter sleep takes as long
_crowded = False


def measure_crowding(comm: MPI.Comm) -> int:
    """Learn whether this node has more ranks than cores; return its ranks. Collective."""
    from mpi4py import MPI

    global _crowded
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    cores = set().union(*node.allgather(allowed_cores()))
    ranks = node.size
    node.Free()
    _crowded = ranks > min(len(cores), core_quota())
    return ranks


def is_crowded() -> bool:
    """Whether this node has more ranks than cores."""
    return _crowded


def wait(ready: Callable[[], T], limit: float = math.inf) -> T | None:
    """Poll until `ready` returns something true, or return None after `limit` seconds.

    MPI's own waits spin, which starves working ranks where there are more ranks than cores.
    """
    began = time.perf_counter()
    while not (result := ready()):
        waited = time.perf_counter() - began
        if waited > limit:
            return None
        if _crowded:
            time.sleep(min(max(waited / 16, _SHORTEST_NAP), 0.02))
        elif waited > 0.02:
            time.sleep(min(waited / 200, 0.02))
        else:
            os.sched_yield()  # other jobs may share the cores
    return result


def hurry(ready: Callable[[], T]) -> T:
    """Like `wait`, for a message that both sides attend to: its naps never grow.

    Where ranks may not read one another's memory, as in containers, MPI moves 8 kB a poll.
    """
    while not (result := ready()):
        if _crowded:
            time.sleep(_SHORTEST_NAP)
        else:
            os.sched_yield()
    return result


def first_fault(comm: MPI.Comm, fault: T | None, give_up: Callable[[T], NoReturn]) -> T | None:
    """The fault of the lowest rank that has one, on every rank. Collective.

    The others may be stuck in a collective call that the faulty rank never made, so that rank
    waits for a short time only and then calls `give_up`.
    """
    if comm.size == 1:
        return fault
    from mpi4py import MPI

    lowest = np.array([comm.size if fault is None else comm.rank])
    pending = comm.Iallreduce(MPI.IN_PLACE, lowest, MPI.MIN)
    if fault is None:
        wait(pending.Test)
    elif not wait(pending.Test, GRACE_SECONDS + min(comm.rank, 4) / 2):  # staggered: one speaks
        give_up(fault)
    return None if lowest[0] == comm.size else comm.bcast(fault, root=int(lowest[0]))


def together(comm: MPI.Comm, action: Callable[[], T]) -> T:
    """Do `action` on every rank. If it raises on any, it raises on all. Collective.

    `comm` must not be a communicator that the action itself uses.
    """
    if comm.size == 1:
        return action()
    error = None
    try:
        result = action()
    except Exception as caught:
        error = portable(caught)
    error = first_fault(comm, error, abort)
    if error is not None:
        raise error
    return result


def portable(error: BaseException) -> InputError | RunError:
    """The error in a form that can travel to other ranks; a surprise keeps its traceback."""
    from mpi4py import MPI

    if isinstance(error, InputError):
        return InputError(str(error))
    if isinstance(error, RunError | SolveError):
        return RunError(str(error))
    trace = "".join(traceback.format_exception(error)).rstrip()
    return RunError(f"rank {MPI.COMM_WORLD.rank} failed:\n{trace}")


def abort(error: Exception) -> NoReturn:
    """Say why, and end every rank: the last resort when others cannot be reached."""
    from mpi4py import MPI

    status = 2 if isinstance(error, InputError) else 1
    print(f"pdeopt: {error}", file=sys.stderr, flush=True)
    sys.stdout.flush()
    time.sleep(0.2)  # the launcher drops output that is still on its way
    MPI.COMM_WORLD.Abort(status)
    raise SystemExit(status)
