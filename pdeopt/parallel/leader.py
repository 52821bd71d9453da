"""Splitting the world into groups, and running one task on rank 0 while all ranks serve it."""

from __future__ import annotations

import logging
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, NoReturn, TypeVar

from pdeopt.core.failures import Failure, SampleError
from pdeopt.core.model import Model
from pdeopt.parallel.counters import Counters
from pdeopt.parallel.group import Group
from pdeopt.parallel.pool import Pool
from pdeopt.parallel.teams import TeamTask, lead_team
from pdeopt.parallel.worker import Worker
from pdeopt.system.agreement import abort, measure_crowding, portable, together, wait
from pdeopt.system.errors import InputError, RunError, require
from pdeopt.system.logs import timed
from pdeopt.system.resources import machine_memory, require_memory, use_one_thread
from pdeopt.system.signals import Abandoned, model_is_built
from pdeopt.system.words import counted

if TYPE_CHECKING:
    from mpi4py import MPI

log = logging.getLogger(__name__)

T = TypeVar("T")

USUAL_BATCH = 8
"""The samples in a batch, for work that does not tell its own."""

_LEAST_UNKNOWNS_PER_RANK = 25_000
_USABLE_MEMORY = 0.8
_HEAD_START = 1.5  # seconds for rank 0 to tidy the run folder and to speak for all


@cache
def world() -> MPI.Comm:
    """All ranks, on a communicator that no model uses. The first call is collective."""
    from mpi4py import MPI

    return MPI.COMM_WORLD.Dup()


def lead(
    model: Model,
    task: Callable[[Pool], T],
    ranks_per_solve: int | None = None,
    batch: int = USUAL_BATCH,
    before_abort: Callable[[Failure], None] = lambda failure: None,
    team_task: TeamTask | None = None,
) -> T:
    """Build the model on every group and run `task` on rank 0. Collective.

    Every rank returns the task's result, or raises its error.

    Args:
        model: What each group builds, once.
        task: The work of rank 0, which gets the pool of all groups.
        ranks_per_solve: The ranks in a group. By default chosen from the model's size and `batch`.
        batch: The usual number of samples in a batch.
        before_abort: Runs on a rank whose evaluation failed while the others cannot be reached,
            just before it ends them.
        team_task: The work of the other teams' heads, if `task` calls `side_by_side`.
    """
    use_one_thread()
    comm = world()
    node_ranks = max(comm.allgather(measure_crowding(comm)))
    # Rank 0 alone asks for the model's size and costs, which may read its mesh.
    choose = partial(_group_size, model, ranks_per_solve, batch, comm.size, node_ranks)
    size = comm.bcast(together(comm, lambda: None if comm.rank else choose()))

    def give_up(failure: Failure) -> NoReturn:
        with suppress(OSError):
            before_abort(failure)
        abort(InputError(failure.cause) if failure.bad_input else SampleError(failure))

    if comm.size > 1 and find_spec("petsc4py"):
        # PETSc's start is collective, so an optimizer on rank 0 must never be the first to use it.
        together(comm, lambda: import_module("petsc4py.PETSc"))
    solver_comm, group_comm = _group_communicators(size)
    why = "by its size and the batch" if ranks_per_solve is None else "as asked"
    split = counted(comm.size // size, "group"), counted(size, "rank")
    log.info("building the model on %s of %s, %s", *split, why)
    build = timed("building the model")(model.build_distributed)
    solver = together(comm, lambda: build(solver_comm))
    costs = together(comm, lambda: () if comm.rank else model.costs)
    log.info("the model is built; its levels cost %s", ", ".join(f"{c:.3g}" for c in costs))
    model_is_built()
    if comm.size == 1:
        return task(Pool(model, Group(solver, group_comm, 0, give_up)))
    groups = comm.size // size
    counters = Counters.open(comm, len(costs) * groups) if groups > 1 else None
    if counters is not None and counters.need_host:
        log.info("on this network, groups can claim samples only while rank 0 calls MPI")
    group = Group(solver, group_comm, comm.rank, give_up)
    worker = Worker(group, comm, counters)
    if comm.rank == 0:
        pool = Pool(model, group, worker)
        try:
            result, error = task(pool), None
        except BaseException as caught:
            result, error = None, portable(caught)
        if not pool.release((result, error)):
            abort(error or RunError("some ranks did not finish their solves."))
    else:
        if team_task is not None:
            worker.on_team = partial(lead_team, model, worker, team_task)
        result, error = worker.serve()
    if counters is not None:
        wait(comm.Ibarrier().Test)
        counters.close()
    if error is not None:
        raise error
    return result  # type: ignore[return-value]


def abandon(error: Abandoned) -> NoReturn:
    """End all ranks, of which some may be stuck, or may not have had the signal."""
    from mpi4py import MPI

    if MPI.COMM_WORLD.rank:
        time.sleep(_HEAD_START)
    print(f"pdeopt: {error}", file=sys.stderr, flush=True)
    time.sleep(0.2)  # the launcher drops output that is still on its way
    MPI.COMM_WORLD.Abort(error.status)
    raise SystemExit(error.status)


def choose_group_size(model: Model, batch: int, ranks: int, node_ranks: int) -> int:
    """One rank a solve, unless memory demands more, or ranks would idle beside a large mesh."""
    footprint = model.footprint()
    sizes = [size for size in range(1, ranks + 1) if ranks % size == 0]
    room = _USABLE_MEMORY * machine_memory(node_ranks)
    fitting = [size for size in sizes if footprint.on_node(node_ranks, size) <= room] or [ranks]
    useful = min(ranks // batch, footprint.unknowns // _LEAST_UNKNOWNS_PER_RANK)
    return max([fitting[0], *(size for size in fitting if size <= useful)])


def _group_size(model: Model, asked: int | None, batch: int, ranks: int, node_ranks: int) -> int:
    size = choose_group_size(model, batch, ranks, node_ranks) if asked is None else asked
    require(
        size >= 1 and ranks % size == 0,
        f"--ranks-per-solve {size} does not divide the {counted(ranks, 'rank')} of this run."
        " Choose from "
        + ", ".join(str(k) for k in range(1, ranks + 1) if ranks % k == 0)
        + ", or start a multiple of it.",
    )
    footprint = model.footprint()
    require_memory(
        footprint.on_node(node_ranks, size),
        f"a model of {footprint.unknowns:,} unknowns, with {size} of"
        f" {counted(ranks, 'rank')} to a solve,",
        "Use a coarser mesh, or more machines with a larger --ranks-per-solve.",
        node_ranks,
    )
    return size


@cache
def _group_communicators(size: int) -> tuple[MPI.Comm, MPI.Comm]:
    """One for the solver and one to agree on failures; kept, as MPI has only so many."""
    comm = world()
    group = comm.Split(comm.rank // size, comm.rank)
    return group, group.Dup()
