"""The pool of groups: rank 0 deals requests out, and every rank answers its share."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from pdeopt.core.failures import Failure, Failures
from pdeopt.core.model import Model, Outcome, Request
from pdeopt.parallel.group import Group, Reply, ends_run, without_arrays
from pdeopt.system import signals
from pdeopt.system.agreement import GRACE_SECONDS, hurry, together, wait
from pdeopt.system.logs import timed

if TYPE_CHECKING:
    from mpi4py import MPI

_ROUND_SECONDS = 1.0


class Pool:
    """Rank 0's handle on all groups. Without `world` it is one group in this process."""

    def __init__(self, model: Model, group: Group, world: MPI.Comm | None = None) -> None:
        self.model = model
        self.solver = group.solver
        self.ranks = 1 if world is None else world.size
        self.ranks_per_solve = 1 if group.comm is None else group.comm.size
        self.groups = self.ranks // self.ranks_per_solve
        self._group = group
        self._world: Any = None if world is None else _for_large_messages(world)
        self._busy: set[int] = set()
        self._pace: dict[int, float] = {}

    def rounds(self, requests: list[Request]) -> Iterator[list[Request]]:
        """Cut a batch into parts of about a second, so that failures and signals are seen soon."""
        first = 0
        while first < len(requests):
            last, seconds = first, 0.0
            while last < len(requests) and seconds < _ROUND_SECONDS:
                seconds += self._pace.get(requests[last].level, math.inf)
                last += self.groups
            yield requests[first:last]
            first = last

    @timed("waiting for other ranks")
    def evaluate(
        self, requests: list[Request], policy: Failures
    ) -> list[tuple[Request, Outcome | Failure, bool]]:
        """Each request with its result and whether it was retried, in the order given.

        A failure that ends the run comes back alone, without waiting long for the others.
        """
        self._settle(math.inf)
        began = time.perf_counter()
        shares = self._deal(requests)
        self._send(
            {
                number: ("answer", [requests[row] for row in share], policy)
                for number, share in enumerate(shares)
                if share
            }
        )
        own = self._group.answer([requests[row] for row in shares[0]], policy)
        found: dict[int, Reply] = {}
        for number, answers in self._replies(own):
            if ends_run(answers, policy):
                self._settle(GRACE_SECONDS / 4)
                return [(requests[shares[number][len(answers) - 1]], *answers[-1])]
            found.update(zip(shares[number], answers, strict=True))
        pace = (time.perf_counter() - began) / len(shares[0])
        self._pace.update(dict.fromkeys({request.level for request in requests}, pace))
        return [(request, *found[row]) for row, request in enumerate(requests)]

    def call(self, method: str, *arguments: Any) -> Any:
        """Call a method of the solver on the first group's ranks."""
        self._send({0: ("call", method, arguments)})
        return self._call(method, arguments)

    @timed("waiting for other ranks")
    def serve(self) -> Any:
        """Answer rank 0 until it says that the work is over; return what it sent then."""
        while True:
            kind, *content = self._receive(0)[1]
            if kind == "over":
                return content[0]
            if kind == "call":
                try:
                    self._call(*content)
                except Exception:  # rank 0 has the same error, and reports it
                    continue
            else:
                self._reply(self._group.answer(*content), content[1])

    def release(self, result: Any) -> bool:
        """Hand the other ranks the result, unless some are still solving after a short wait."""
        self._settle(GRACE_SECONDS / 4)
        if not self._busy:
            self._send(dict.fromkeys(range(self.groups), ("over", result)))
        return not self._busy

    def _settle(self, limit: float) -> None:
        """Take and drop the replies to a batch that a failure cut short."""
        while self._busy and (message := self._receive(limit=limit)):
            self._busy.remove(message[0] // self.ranks_per_solve)

    def _deal(self, requests: list[Request]) -> list[list[int]]:
        """Each group gets a run of neighbours at each level, as these often share a design."""
        shares: list[list[int]] = [[] for _ in range(self.groups)]
        levels = np.array([request.level for request in requests])
        for level in np.unique(levels):
            runs = np.array_split(np.flatnonzero(levels == level), self.groups)
            for share, run in zip(shares, runs, strict=True):
                share.extend(run.tolist())
        return shares

    def _send(self, orders: dict[int, Any]) -> None:
        size = self.ranks_per_solve
        pending = []
        for number, order in orders.items():
            light = self.solver.distributed and order[0] != "over"
            theirs = without_arrays(order) if light else order
            for rank in range(max(number * size, 1), (number + 1) * size):
                pending.append(self._world.isend(theirs if rank % size else order, rank))
        self._busy |= {number for number, order in orders.items() if order[0] == "answer"} - {0}
        hurry(lambda: all([request.test()[0] for request in pending]))  # noqa: C419

    def _replies(self, own: list[Reply]) -> Iterator[tuple[int, list[Reply]]]:
        yield 0, own
        while self._busy:
            rank, (answers, signal) = self._receive()
            self._busy.remove(rank // self.ranks_per_solve)
            if signal:
                signals.request_stop(signal)
            yield rank // self.ranks_per_solve, answers

    def _reply(self, answers: list[Reply], policy: Failures) -> None:
        if self._world.rank % self.ranks_per_solve:
            return
        # A synchronous send tells whether rank 0, perhaps deep in a solve, has heard of a failure.
        pending = self._world.issend((answers, signals.stop_reason()), 0)
        limit = GRACE_SECONDS + min(self._world.rank, 4) / 2
        header = pending[0]  # the first of the message's parts
        if not wait(header.Test, limit if ends_run(answers, policy) else math.inf):
            failure = answers[-1].result
            assert isinstance(failure, Failure) and self._group.give_up is not None
            self._group.give_up(failure)
        hurry(lambda: pending.test()[0])

    def _receive(self, source: int | None = None, limit: float = math.inf) -> Any:
        from mpi4py import MPI

        status = MPI.Status()
        origin = MPI.ANY_SOURCE if source is None else source
        message = wait(lambda: self._world.improbe(origin, status=status), limit)
        if message is None:
            return None
        pending = message.irecv()
        _, content = hurry(lambda: (done := pending.test())[0] and done)
        return status.source, content

    @timed("pictures and files")
    def _call(self, method: str, arguments: tuple[Any, ...]) -> Any:
        def action() -> Any:
            return getattr(self.solver, method)(*arguments)

        return action() if self._group.comm is None else together(self._group.comm, action)


def _for_large_messages(comm: MPI.Comm) -> MPI.Comm:
    """Before MPI 4, and so in Open MPI 5, a plain pickled message fails past 2 GB."""
    from mpi4py.util import pkl5

    return pkl5.Intracomm(comm)
