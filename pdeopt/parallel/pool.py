"""The pool of groups, as the optimizer's rank sees it: a job goes in, and its answers come out."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pdeopt.core.arrays import Array
from pdeopt.core.job import Answers, Job
from pdeopt.core.model import Model
from pdeopt.parallel.group import Group
from pdeopt.parallel.lanes import Lanes
from pdeopt.parallel.orders import Order
from pdeopt.parallel.post import Tag, branches
from pdeopt.parallel.share import CATCH_UP_SECONDS, Share
from pdeopt.parallel.sums import Term
from pdeopt.parallel.usage import Usage
from pdeopt.parallel.worker import Worker
from pdeopt.system import signals
from pdeopt.system.agreement import GRACE_SECONDS, hurry, wait
from pdeopt.system.logs import timed

_GROUPS_TO_SPARE_ONE = 8  # from here on, dynamic dealing gains more than one group's solves
# So few gradients go with the reports, which saves a second exchange.
_FEW_GRADIENTS, _FEW_BYTES = 32, 2e6
_LEAST_LOOK_SECONDS = 1.0  # between two looks at the wall time, while the head only waits


@dataclass
class _Flight:
    """A job that is under way."""

    order: Order
    share: Share
    awaited: int
    """The reports still to come."""
    parts: list[Answers] = field(default_factory=list)
    alarms: list[Answers] = field(default_factory=list)
    cuts: list[Any] = field(default_factory=list)
    end: float = math.inf
    given_up_at: float = math.inf


class Pool:
    """The head's handle on its groups.

    Args:
        model: The model that every group has built.
        group: This rank's group.
        worker: This rank's link to the others. Without it, the pool is that one group.
        groups: How many groups, from this rank's on, the pool has. By default all.
    """

    def __init__(
        self, model: Model, group: Group, worker: Worker | None = None, groups: int | None = None
    ) -> None:
        self.model, self.solver = model, group.solver
        self.worker = worker or Worker(group)
        self.ranks_per_solve = self.worker.size
        self.groups = groups or self.worker.ranks // self.ranks_per_solve
        self.ranks = self.groups * self.ranks_per_solve
        self.usage = Usage()
        self.listen: Callable[[], object] = lambda: None
        """Called between solves, for messages that may bring a request to stop."""
        self._flight: _Flight | None = None
        self._to_sum: tuple[range, Answers] | None = None
        self._broken = False

    @timed("handling batches")
    def solve(self, job: Job, should_stop: Callable[[], bool] | None = None) -> Answers:
        """The answers to all rows of a job, unless it is cut short.

        A request to stop cuts it after the solves in hand. A failure that ends the run cuts it
        from that sample on, and then the other groups are awaited for a few seconds only.

        Args:
            job: The batch.
            should_stop: Asked between solves. Without it, signals do not cut the job either.
        """
        self.settle(math.inf)
        self.listen()
        worker, began = self.worker, time.monotonic()
        order = self._order(job, should_stop is not None)
        lanes, share = Lanes(job, len(order.takers)), worker.new_share(order)
        awaited = len(order.span[1:] if order.direct else branches(order.span))
        flight = self._flight = _Flight(order, share, awaited)
        if order.dynamic and worker.counters is not None:
            worker.counters.reset(worker.rank, lanes.first_counts())

        def look() -> None:
            self._hear_notes(flight)
            if should_stop is not None and should_stop():
                self._cut(flight, 0)

        worker.pass_on(order.span, order, lanes)
        if order.head in order.takers:
            worker.take_part(order, lanes, share, look)
        flight.parts.append(share.answers(order.head))
        if share.fatal is not None:
            flight.given_up_at = time.monotonic() + CATCH_UP_SECONDS + 1
            self._cut(flight, share.last_failed)
        if flight.awaited:
            self._await(flight, look)
        answers = Answers.joined(flight.parts + (flight.alarms if flight.awaited else []))
        flight.parts, self._to_sum = [], None if order.direct else (order.span, answers)
        self.settle(0.0)
        for row, failure in answers.failures.items():
            request = replace(job.request(row), safe=failure.request.safe)
            answers.failures[row] = replace(failure, request=request)
        self.usage.add(job.size, answers.seconds, time.monotonic() - began)
        return answers

    @timed("handling batches")
    def add_up(self, weights: Array | None) -> list[Term]:
        """The sum of each bin of the last job, which must be complete.

        Args:
            weights: For a job that waits for them, a factor for each row and output.
        """
        worker, sums = self.worker, self.worker.sums
        assert sums is not None
        if self._to_sum is None:
            sums.weigh(weights)
        else:
            (span, answers), self._broken = self._to_sum, True
            groups = np.empty_like(answers.groups)
            groups[answers.rows] = answers.groups
            worker.add_up(span, worker.number, groups, weights)
            self._broken = False
        return sums.totals()

    def call(self, method: str, *arguments: Any) -> Any:
        """Call a method of the solver on the first group's ranks."""
        return self.worker.call(method, arguments)

    def settle(self, limit: float) -> bool:
        """Take and drop what is left of a job that was cut short; return whether all are idle.

        Args:
            limit: The seconds to wait for groups that are still solving.
        """
        if (flight := self._flight) is not None:
            if flight.awaited:
                self._cut(flight, 0)
                wait(lambda: self._hear(flight), limit)
            if not flight.awaited:
                if flight.cuts:
                    self.worker.post.taken(flight.cuts)
                self._flight = None
        return self._flight is None and not self._broken

    def release(self, result: Any) -> bool:
        """Hand the other ranks the result, unless some are still solving after a short wait."""
        if idle := self.settle(GRACE_SECONDS / 4):
            self.worker.end(range(self.groups), result)
        return idle

    def _order(self, job: Job, stoppable: bool) -> Order:
        worker, counters = self.worker, self.worker.counters
        takers = range(worker.number, worker.number + min(self.groups, job.size))
        dynamic = counters is not None and job.size > self.groups > 1
        if dynamic and counters is not None and counters.need_host and worker.size == 1:
            # The head's solves would hold up every claim. Those of a larger group do call MPI.
            dynamic = self.groups >= _GROUPS_TO_SPARE_ONE
            takers = takers[dynamic:]
        direct = job.common.gradient
        if job.bins is not None:
            size = job.size * (1 + len(self.solver.constraints)) * job.designs[0].nbytes
            few = job.size <= _FEW_GRADIENTS and size <= _FEW_BYTES
            direct = few or job.size == job.bins.size or self.groups == 1
        return Order(job, worker.number, next(worker.serials), takers, dynamic, direct, stoppable)

    @timed("waiting for other ranks")
    def _await(self, flight: _Flight, look: Callable[[], None]) -> None:
        """Wait for the reports. The wall time counts on looks that are about a solve apart."""
        order, pause = flight.order, max(_LEAST_LOOK_SECONDS, self.usage.solve_seconds)
        next_look = time.monotonic() + pause

        def done() -> bool:
            nonlocal next_look
            if self._hear(flight):
                return True
            now = time.monotonic()
            if now > next_look or (order.stoppable and signals.stop_reason()):
                look()
                next_look = now + pause
            return now > flight.given_up_at

        counters = self.worker.counters
        (hurry if order.dynamic and counters and counters.need_host else wait)(done)

    def _hear(self, flight: _Flight) -> bool:
        """Take the messages that have come; return whether all reports are in."""
        post, sums = self.worker.post, flight.share.sums
        while flight.awaited and (message := post.poll(Tag.REPORT)):
            report = message[1]
            flight.parts.append(report.answers)
            flight.awaited -= 1
            if sums is not None and report.sums is not None:
                sums.absorb(report.sums)
            if report.signal:
                signals.request_stop(report.signal)
        if flight.awaited:
            self._hear_notes(flight)
            while message := post.poll(Tag.ALARM):
                flight.alarms.append(message[1])
                limit = time.monotonic() + CATCH_UP_SECONDS + 1
                flight.given_up_at = min(flight.given_up_at, limit)
        return not flight.awaited

    def _hear_notes(self, flight: _Flight) -> None:
        self.listen()
        while flight.awaited and (message := self.worker.post.poll(Tag.NOTE)):
            if message[1].signal:
                signals.request_stop(message[1].signal)
            self._cut(flight, message[1].place)

    def _cut(self, flight: _Flight, place: int) -> None:
        """Tell every group to take no sample from this place on."""
        if place < flight.end:
            flight.end, worker = place, self.worker
            flight.share.cut(place)
            message = ("cut", flight.order.name, place)
            flight.cuts += [
                worker.post.offer(message, group * worker.size, Tag.ORDER)
                for group in flight.order.span[1:]
            ]
