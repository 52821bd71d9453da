"""What the head and the groups tell each other about a job.

The *head* is the rank that runs the optimizer: rank 0, or the first rank of a team.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

from pdeopt.core.job import Answers, Job
from pdeopt.parallel.lanes import Lanes
from pdeopt.parallel.sums import Sums

_MOST_SHARED_BYTES = 8e6  # of a job's designs; beyond, a group gets only those of its own lanes


@dataclass(frozen=True)
class Order:
    """A job, and how the groups are to share it.

    Args:
        job: The batch.
        head: The group whose first rank is the head.
        serial: Tells this order from all others of its head.
        takers: The groups that solve.
        dynamic: Whether they help with one another's lanes.
        direct: Whether reports go straight to the head, with their gradients or partial sums.
        stoppable: Whether a signal cuts the job short.
    """

    job: Job
    head: int
    serial: int
    takers: range
    dynamic: bool
    direct: bool
    stoppable: bool

    @property
    def name(self) -> tuple[int, int]:
        """What a later message calls it."""
        return self.head, self.serial

    @property
    def span(self) -> range:
        """The head's group and the takers."""
        return range(self.head, self.takers.stop)

    def for_groups(self, groups: range, lanes: Lanes) -> Order:
        """The order as these takers need it."""
        designs, first = self.job.designs, self.takers.start
        if len(designs) == 1 or sum(d.nbytes for d in designs.values()) <= _MOST_SHARED_BYTES:
            return self
        needed = lanes.designs(range(groups.start - first, groups.stop - first))
        return replace(self, job=replace(self.job, designs={k: designs[k] for k in needed}))


class Report(NamedTuple):
    """The answers of a group and of those below it, and any signal that one of them has had."""

    answers: Answers
    sums: Sums | None
    signal: str


class Note(NamedTuple):
    """A group's word to the head that no sample from the `place` on is needed."""

    place: int
    signal: str = ""
