"""What `mma` and `oc` share: one batch a step, a running mean of it, and a separable update."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from pdeopt.arrays import Matrix, Vector
from pdeopt.evaluator import Evaluator
from pdeopt.optimizers.asymptotes import RunningMean
from pdeopt.optimizers.base import Optimizer, State
from pdeopt.optimizers.reading import (
    Reading,
    batch_samples,
    check_measures,
    evaluate_evenly,
    verdict,
)
from pdeopt.problem import Problem
from pdeopt.settings import Count, Fraction, NonNegative, Positive


@dataclass(kw_only=True)
class SeparableState(State):
    point: Vector
    """The design to evaluate next."""
    running: dict[str, Any]
    rule: dict[str, Any] = field(default_factory=dict)
    """What the update remembers."""
    found: bool = False
    """Whether any design has met the constraints."""


@dataclass(frozen=True, kw_only=True)
class SeparableMethod(Optimizer[SeparableState]):
    """`samples` fresh samples a step enter a running mean, in which the past has the weight `memory`.

    No variable moves more than `move` of its range in a step. Without noise the method has
    converged when none moves more than `tolerance` of it.
    """

    columns: ClassVar[tuple[str, ...]] = ("change", "violation")

    samples: Count | None = None
    memory_weight: Fraction = 0.7
    move: Positive = 0.2
    tolerance: NonNegative = 1e-6

    @property
    def batch_size(self) -> int:
        return self.samples or 4

    @abstractmethod
    def update(
        self,
        state: SeparableState,
        problem: Problem,
        values: Vector,
        gradients: Matrix,
        power: Matrix,
    ) -> Vector:
        """The next design, from the running mean at `state.point`."""

    def check(self, problem: Problem) -> None:
        super().check(problem)
        check_measures(problem, self.samples)

    def start(self, problem: Problem) -> SeparableState:
        start = problem.space.start
        return SeparableState(design=start, point=start, running=vars(RunningMean(start)))

    def advance(self, state: SeparableState, evaluator: Evaluator) -> SeparableState:
        problem, point = evaluator.problem, state.point
        count = (problem.random and self.samples) or batch_samples(problem, self.batch_size)
        evaluator.reserve(count)
        batch = evaluate_evenly(evaluator, point, evaluator.draw(count))
        running = RunningMean(**state.running)
        reading = Reading.of(batch, problem)
        if reading is None:
            state.point = (point + running.point) / 2
            return state
        mean = running.add(point, reading, self.memory_weight)
        state.running, state.point = vars(running), self.update(state, problem, *mean)

        feasible = reading.feasible(problem)
        state.found |= feasible
        state.infeasible = not state.found
        state.message = verdict(reading, problem) if state.infeasible else ""
        if problem.random:
            # The mean of the later iterates has less noise than the last.
            weight = 1.0 if not feasible else min(1.0, 10 / (running.count + 5))
            state.design = state.design + weight * (state.point - state.design)
            state.objective = mean[0][0]
        elif feasible or not state.found:
            state.design, state.objective = point, reading.values[0]
        change = float(np.max(np.abs(state.point - point) / problem.space.span))
        state.converged = (
            not problem.random and change <= self.tolerance and (feasible or change < 1e-9)
        )
        state.log = {"change": change, "violation": problem.violation(reading.values)}
        return state
