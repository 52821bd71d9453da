"""Messages between ranks: of any size, awaited without spinning, and spread along a tree."""

from __future__ import annotations

import math
from collections.abc import Iterable
from enum import IntEnum
from typing import TYPE_CHECKING, Any

from pdeopt.system.agreement import hurry, wait

if TYPE_CHECKING:
    from mpi4py import MPI

_BRANCHES = 8  # each step of the tree costs a wake-up, so it is wide and shallow


class Tag(IntEnum):
    """The kinds of message, each of which is awaited by itself."""

    ORDER = 1
    REPORT = 2
    NOTE = 3
    ALARM = 4
    SUM = 5
    TEAM = 6


def branches(span: range) -> list[range]:
    """The subtrees below the first of `span`: runs of neighbours, each led by its own first."""
    rest = span[1:]
    count = min(len(rest), _BRANCHES)
    return [rest[k * len(rest) // count : (k + 1) * len(rest) // count] for k in range(count)]


class Post:
    """Pickled messages on a communicator that nothing else sends on."""

    def __init__(self, comm: MPI.Comm) -> None:
        from mpi4py import MPI
        from mpi4py.util import pkl5

        # Before MPI 4, and so in Open MPI 5, a plain pickled message fails past 2 GB.
        self._comm: Any = pkl5.Intracomm(comm)
        self._status = MPI.Status()

    def begin(self, message: Any, rank: int, tag: Tag) -> Any:
        """Start to send. The message must not change before `finish`."""
        return self._comm.isend(message, rank, tag)

    def offer(self, message: Any, rank: int, tag: Tag) -> Any:
        """Start to send to a rank that may be deep in a solve. `taken` tells when it has heard."""
        return self._comm.issend(message, rank, tag)

    def taken(self, offers: list[Any], limit: float = math.inf) -> bool:
        """Wait for offers to be received, for at most `limit` seconds."""
        headers = [pending[0] for pending in offers]  # the first of each message's parts
        if not wait(lambda: all([header.Test() for header in headers]), limit):  # noqa: C419
            return False
        self.finish(offers)
        return True

    def finish(self, sends: Iterable[Any]) -> None:
        """Wait for messages to leave, whose receivers attend to them."""
        pending = list(sends)
        hurry(lambda: all([request.test()[0] for request in pending]))  # noqa: C419

    def poll(self, tag: Tag) -> tuple[int, Any] | None:
        """The sender and the content of a message that has come, or None."""
        message = self._comm.improbe(tag=tag, status=self._status)
        if message is None:
            return None
        source, pending = self._status.source, message.irecv()
        return source, hurry(lambda: (done := pending.test())[0] and done)[1]

    def receive(self, tag: Tag) -> tuple[int, Any]:
        """The sender and the content of the next message, however long it takes."""
        found = wait(lambda: self.poll(tag))
        assert found is not None
        return found
