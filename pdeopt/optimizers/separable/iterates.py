"""The course of a method that takes one batch a step and never looks back: mma, oc, and auto."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pdeopt.arrays import Mask, Matrix, Vector
from pdeopt.optimizers.reading import Reading
from pdeopt.problem import Problem

MOMENTUM = 0.7
MOVE = 0.2
_NOISE_MEMORY = 0.9
PATIENCE = 10


@dataclass
class Iterates:
    """`values` (1 + m,) and `gradients` (1 + m, n) hold at `point`, averaged where they are noisy.

    `power` is the variance of each entry of one reading's gradients. `design` is the answer.
    """

    point: Vector
    previous: Vector
    design: Vector
    values: Vector
    gradients: Matrix
    power: Matrix
    linear: Mask
    """The constraints whose gradient is exact and has not changed in the last step."""
    exact: Mask
    """The constraints on which the samples agree."""
    latest: dict[str, Any] | None = None
    """The reading that vouches for `design`: a feasible one, if there was any."""
    count: int = 0
    overdue: int = 0
    """For how many steps an exact constraint has been violated."""
    falls: list[float] = field(default_factory=list)
    """The objective's latest first-order changes as the answer moved."""

    @classmethod
    def start(cls, problem: Problem, design: Vector) -> Iterates:
        rows = np.zeros((len(problem.risks), design.size))
        none = np.zeros(len(problem.constraints), dtype=bool)
        return cls(design, design, design, rows[:, 0], rows, rows, none, none)

    @property
    def restoring(self) -> bool:
        """Whether steps should seek feasibility alone, which noise would otherwise keep away."""
        return self.overdue >= PATIENCE and bool(self.power[0].any())

    def observe(self, problem: Problem, reading: Reading | None, momentum: float) -> bool:
        """Take in the reading at `point`, against a past of weight `momentum`. False if none."""
        if reading is None:
            self.point = (self.point + self.previous) / 2
            return False
        self.count += 1
        past = min(momentum, 1 - 1 / self.count)
        noisy = reading.noise.any(axis=1, keepdims=True)
        change = np.abs(reading.gradients - self.gradients)[1:].max(axis=1)
        self.linear = change <= 1e-12 * np.abs(reading.gradients[1:]).max(axis=1)
        self.exact = reading.errors[1:] == 0
        carried = self.values + reading.gradients @ (self.point - self.previous)
        self.values = reading.values + past * (reading.errors > 0) * (carried - reading.values)
        self.gradients = reading.gradients + past * noisy * (self.gradients - reading.gradients)
        fresh = max(1 - _NOISE_MEMORY, 1 / self.count)
        self.power = self.power + fresh * (reading.noise**2 - self.power)

        self.overdue = 0 if reading.holds(problem)[self.exact].all() else self.overdue + 1
        if reading.supersedes(self.latest, problem) and not self._knows_better(problem, reading):
            self.latest = vars(reading)
            if not self._averages(problem):
                self.design = self.point
        return True

    def move(self, problem: Problem, target: Vector) -> None:
        """Go on to the next point."""
        self.previous, self.point = self.point, target
        step = target - self.previous
        if self._averages(problem):
            # The mean of about the last tenth of the iterates has far less noise than the last.
            weight = 1.0 if self.overdue else min(1.0, 10 / self.count)
            step = weight * (target - self.design)
            self.design = problem.space.clip(self.design + step)
        self.falls = [*self.falls, abs(float(self.gradients[0] @ step))][-PATIENCE:]

    def _knows_better(self, problem: Problem, reading: Reading) -> bool:
        """Steps may rise, so without noise the answer is the best feasible point, not the last."""
        if problem.random or self.latest is None:
            return False
        kept = Reading(**self.latest)
        return bool(kept.holds(problem).all() and kept.values[0] < reading.values[0])

    def _averages(self, problem: Problem) -> bool:
        """A mean of designs keeps an exact constraint only if that is linear."""
        return problem.random and bool(self.linear[self.exact].all())
