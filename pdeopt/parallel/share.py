"""One group's share of a job: which samples it takes, when it stops, and what it has found."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pdeopt.core.arrays import Indices, Mask, Matrix, Vector
from pdeopt.core.failures import Failure
from pdeopt.core.job import Answers, Job
from pdeopt.core.model import Request
from pdeopt.parallel.group import Reply, without_arrays
from pdeopt.parallel.sums import Sums

CATCH_UP_SECONDS = 3.0
"""After a failure, groups go on for so long with earlier samples, one of which may fail too."""

_MEMORY = 0.8  # the weight of the past in the mean time of a solve

Pace = dict[tuple[int, bool], float]
"""The mean seconds of a solve, by its level and by whether the last one there had its design."""


class Share:
    """Solves the places that it is given, and keeps the answers.

    Args:
        job: The batch.
        outputs: The objective and the constraints, counted together.
        pace: The group's own, which this keeps up to date.
    """

    def __init__(self, job: Job, outputs: int, pace: Pace) -> None:
        self.sums = None if job.bins is None else Sums(job.bins, job.weighted)
        self.fatal: Failure | None = None
        """The failure that ends the run, if this group has met one."""
        self.last_failed = 0
        """The latest place of a failure that counts against the policy."""
        self._job, self._outputs, self._pace = job, outputs, pace
        self._rows: list[int] = []
        self._values: list[Vector] = []
        self._retried: list[bool] = []
        self._gradients: dict[int, Matrix] = {}
        self._failures: dict[int, Failure] = {}
        self._counted, self._seconds = 0, 0.0
        self._latest: dict[int, int] = {}  # at each level, the design of the last solve
        self._end, self._deadline = job.size, math.inf

    def cut(self, place: int) -> None:
        """Take no sample from this place on, and earlier ones only for a short while."""
        self._end = min(self._end, place)
        self._deadline = min(self._deadline, time.monotonic() + CATCH_UP_SECONDS)

    def welcome(self, level: int, designs: Indices, left: Indices) -> Mask:
        """Which lanes are worth help, given that a new design may need a factorization."""
        first, later = (self._pace.get((level, again), 0.0) for again in (False, True))
        pays = left * later > first - later if later else True
        return pays | (designs == self._latest.get(level, -1))

    def solve(self, place: int, row: int, answer: Callable[[Request, bool], Reply]) -> bool:
        """Solve one row, unless the job is cut short. Return whether to go on."""
        job = self._job
        level, design = int(job.levels[row]), int(job.design_of[row])
        kind, began = (level, self._latest.get(level) == design), time.monotonic()
        if place >= self._end or began + self._pace.get(kind, 0.0) > self._deadline:
            return False
        result, retried = answer(job.request(row), job.retry)
        seconds, self._latest[level] = time.monotonic() - began, design
        self._pace[kind] = _MEMORY * self._pace.get(kind, seconds) + (1 - _MEMORY) * seconds
        self._seconds += seconds
        self._rows.append(row)
        self._retried.append(retried)
        if isinstance(result, Failure):
            self._fail(place, row, result)
            return self.fatal is None
        self._values.append(result.values)
        if result.gradients is not None and self.sums is not None:
            self.sums.add_row(row, result.gradients)
        elif result.gradients is not None:
            self._gradients[row] = result.gradients
        return True

    def answers(self, group: int) -> Answers:
        """What was found. The failures' requests lack their arrays, which the head has."""
        count = len(self._rows)
        return Answers(
            np.array(self._rows, int),
            np.full(count, group),
            np.array(self._values).reshape(count, self._outputs),
            np.array(self._retried, bool),
            self._gradients,
            self._failures,
            self.fatal is not None,
            self._seconds,
        )

    def _fail(self, place: int, row: int, failure: Failure) -> None:
        self._values.append(np.full(self._outputs, np.nan))
        self._failures[row] = replace(failure, request=without_arrays(failure.request))
        if self.sums is not None:
            self.sums.add_row(row, 0.0)
        if not failure.excusable:
            self._counted, self.last_failed = self._counted + 1, max(self.last_failed, place)
            if failure.bad_input or self._counted > self._job.tolerated:
                self.fatal = failure
