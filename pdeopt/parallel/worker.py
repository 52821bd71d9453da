"""What every rank does with an order: pass it on, take part in it, and report.

The head's orders go down a tree to the first rank of each group, and from there down another tree
to the group's other ranks. Reports come back up the first tree.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from pdeopt.core.arrays import Array, Indices
from pdeopt.core.job import Answers
from pdeopt.core.model import Request
from pdeopt.parallel.counters import Counters
from pdeopt.parallel.group import Group, Reply, without_arrays
from pdeopt.parallel.lanes import Claims, Lanes
from pdeopt.parallel.orders import Note, Order, Report
from pdeopt.parallel.post import Post, Tag, branches
from pdeopt.parallel.share import Pace, Share
from pdeopt.parallel.sums import Sums
from pdeopt.system import signals
from pdeopt.system.agreement import GRACE_SECONDS
from pdeopt.system.logs import timed

if TYPE_CHECKING:
    from mpi4py import MPI


class Worker:
    """One rank's part in the work.

    Args:
        group: This rank's group.
        world: All ranks; None without MPI.
        counters: For claims of samples; None if groups keep their shares.
    """

    def __init__(
        self, group: Group, world: MPI.Comm | None = None, counters: Counters | None = None
    ) -> None:
        self.group, self.counters = group, counters
        self.rank, self.ranks = (0, 1) if world is None else (world.rank, world.size)
        self.size = 1 if group.comm is None else group.comm.size
        self.number = self.rank // self.size
        self.post: Any = None if world is None else Post(world)
        self.serials = itertools.count()
        self.sums: Sums | None = None
        """This group's part of the last job's sums."""
        self.on_team: Callable[..., None] | None = None
        """What the first rank of a group does when it is made the head of a team."""
        self._members = range(self.rank, self.rank + self.size)
        self._cuts: dict[tuple[int, int], int] = {}  # by order, which a cut may overtake
        self._arrays: tuple[Any, ...] = ()  # of the request that the group has last solved
        self._pace: Pace = {}

    @timed("waiting for other ranks")
    def serve(self) -> Any:
        """Follow orders until one says that the work is over; return what came with it."""
        while True:
            source, (kind, *content) = self.post.receive(Tag.ORDER)
            if kind == "over":
                return self.end(*content)
            getattr(self, f"_on_{kind}")(source, *content)
            del content  # or a design would be held until the next order has come

    def end(self, span: range, result: Any) -> Any:
        """Pass on the word that the work is over, with the result."""
        if self.rank % self.size == 0:
            self._to_groups(span, "over", lambda part: (result,))
            span = self._members
        self._to_members(span, "over", result)
        return result

    def call(self, method: str, arguments: tuple[Any, ...]) -> Any:
        """Call a method of the solver on all ranks of this group."""
        self._to_members(self._members, "call", method, self._light(arguments))
        return self.group.call(method, arguments)

    def pass_on(self, span: range, order: Order, lanes: Lanes) -> None:
        """Send an order to the groups of `span` below this one."""
        self._to_groups(span, "job", lambda part: (order.for_groups(part, lanes),))

    def new_share(self, order: Order) -> Share:
        """This group's share of a job, so far empty."""
        share = Share(order.job, 1 + len(self.group.solver.constraints), self._pace)
        self.sums = share.sums
        return share

    def take_part(self, order: Order, lanes: Lanes, share: Share, look: Callable[[], None]) -> None:
        """Solve samples until none is left. `look` is called between them."""
        claims = None
        if order.dynamic and self.counters is not None:
            held = lanes.made_of(order.job.designs)
            claims = Claims(self.counters, order.head * self.size, held, share.welcome)
        for count, place in enumerate(lanes.places(self.number - order.takers.start, claims)):
            if count:
                look()
            if not share.solve(place, int(lanes.rows[place]), self._answer):
                break
        self._arrays = ()

    def add_up(self, span: range, head: int, groups: Indices, weights: Array | None) -> None:
        """Complete the last job's sums, at the head. `groups` tells who has solved each row."""
        self._to_groups(span, "sum", lambda part: (head, groups, weights))
        assert self.sums is not None
        self.sums.weigh(weights)
        size = self.size
        self.sums.exchange(self.post, self.rank, head * size, lambda row: int(groups[row]) * size)

    def _on_job(self, parent: int, span: range, order: Order) -> None:
        self.sums, head = None, order.head * self.size
        lanes = Lanes(order.job, len(order.takers))
        self.pass_on(span, order, lanes)
        designs = order.job.designs
        for number in designs.keys() - order.for_groups(span[:1], lanes).job.designs.keys():
            del designs[number]
        share, notes = self.new_share(order), []

        def look() -> None:
            while message := self.post.poll(Tag.ORDER):
                self._on_cut(message[0], *message[1][1:])
            if order.name in self._cuts:
                share.cut(self._cuts[order.name])
            if order.stoppable and signals.stop_reason():
                share.cut(0)
                notes.append(self.post.offer(Note(0, signals.stop_reason()), head, Tag.NOTE))

        self.take_part(order, lanes, share, look)
        designs.clear()
        parts, signal = [share.answers(self.number)], ""
        if share.fatal is not None:
            # The head takes the note between its solves, and the alarm only after its last.
            notes.append(self.post.offer(Note(share.last_failed), head, Tag.NOTE))
            notes.append(self.post.offer(replace(parts[0], gradients={}), head, Tag.ALARM))
            if not self.post.taken(notes, GRACE_SECONDS + min(self.rank - head, 4) / 2):
                assert self.group.give_up is not None
                self.group.give_up(share.fatal)
        elif notes:
            self.post.taken(notes)
        for _ in [] if order.direct else branches(span):
            report = self.post.receive(Tag.REPORT)[1]
            parts, signal = [*parts, report.answers], signal or report.signal
        sums = self.sums if order.direct else None
        report = Report(Answers.joined(parts), sums, signal or signals.stop_reason())
        self.post.taken([self.post.offer(report, head if order.direct else parent, Tag.REPORT)])
        self.sums = None if order.direct else self.sums

    def _on_cut(self, source: int, name: tuple[int, int], place: int) -> None:
        self._cuts[name] = min(place, self._cuts.get(name, place))

    def _on_sum(self, source: int, *content: Any) -> None:
        self.add_up(*content)
        self.sums = None

    def _on_team(self, source: int, *content: Any) -> None:
        assert self.on_team is not None
        self.on_team(*content)

    def _on_call(self, source: int, span: range, method: str, arguments: tuple[Any, ...]) -> None:
        self._to_members(span, "call", method, arguments)
        with suppress(Exception):  # the head has the same error, and reports it
            self.group.call(method, arguments)

    def _on_solve(
        self, source: int, span: range, request: Request, retry: bool, arrays: tuple[Any, ...]
    ) -> None:
        self._to_members(span, "solve", request, retry, arrays)
        design, part, anchor = self._arrays = arrays or self._arrays
        self.group.answer(replace(request, design=design, part=part, anchor=anchor), retry)

    def _answer(self, request: Request, retry: bool) -> Reply:
        """Solve with the group's other ranks, which get each design once."""
        if self.size > 1:
            arrays = request.design, request.part, request.anchor
            known = self._arrays and self._arrays[0] is request.design
            news, self._arrays = () if known else self._light(arrays), arrays
            self._to_members(self._members, "solve", without_arrays(request), retry, news)
        return self.group.answer(request, retry)

    def _light(self, value: Any) -> Any:
        return without_arrays(value) if self.group.solver.distributed else value

    def _to_groups(self, span: range, kind: str, content: Callable[[range], Any]) -> None:
        if parts := branches(span):
            self.post.finish(
                self.post.begin((kind, part, *content(part)), part[0] * self.size, Tag.ORDER)
                for part in parts
            )

    def _to_members(self, span: range, kind: str, *content: Any) -> None:
        if parts := branches(span):
            self.post.finish(
                self.post.begin((kind, part, *content), part[0], Tag.ORDER) for part in parts
            )
