"""Work that needs a whole mesh or design, and so runs on the root: a communicator's rank 0.

All functions are collective. An error on the root is raised on every rank, so none is left waiting.
The other ranks never call `compute`, which may therefore use what they do not have.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from mpi4py import MPI
from mpi4py.util import pkl5  # plain messages fail beyond 2 GB

from pdeopt.system.agreement import portable, wait
from pdeopt.system.errors import SolveError

T = TypeVar("T")
U = TypeVar("U")


def on_root(comm: MPI.Comm, compute: Callable[[], T]) -> T:
    """What `compute` returns, on the root of `comm`. The other ranks get None."""
    if comm.size == 1:
        return compute()
    result: Any = None
    error: Exception | None = None
    if comm.rank == 0:
        try:
            result = compute()
        except Exception as caught:
            error = caught
    failed = np.array([error is not None])
    wait(comm.Ibcast(failed).Test)
    if failed[0]:
        told = error and (SolveError(str(error)) if type(error) is SolveError else portable(error))
        told = comm.bcast(told)
        raise error or told
    return result


def from_root(comm: MPI.Comm, compute: Callable[[], T]) -> T:
    """What `compute` returns on the root of `comm`, on every rank."""
    result = on_root(comm, compute)
    if comm.size == 1:
        return result
    copy = pkl5.Intracomm(comm).bcast(result)
    return copy if comm.rank else result


def for_each_rank(comm: MPI.Comm, compute: Callable[[U], T], argument: U) -> T:
    """What `compute` returns on the root of `comm` for this rank's own `argument`."""
    arguments = gathered(comm, argument)
    return scattered(comm, on_root(comm, lambda: [*map(compute, arguments)]))


def gathered(comm: MPI.Comm, item: T) -> list[T]:
    """Each rank's `item`, on the root of `comm`. The other ranks get an empty list."""
    return [item] if comm.size == 1 else pkl5.Intracomm(comm).gather(item) or []


def scattered(comm: MPI.Comm, items: list[T]) -> T:
    """This rank's entry of the `items` that the root of `comm` has."""
    return items[0] if comm.size == 1 else pkl5.Intracomm(comm).scatter(items)
