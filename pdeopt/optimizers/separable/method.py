"""What `mma` and `oc` share: one batch a step, a running mean of it, and a separable update."""

from __future__ import annotations

import logging
from abc import abstractmethod
from dataclasses import dataclass, field
from typing import Annotated, Any, ClassVar

from pdeopt.core.evaluator import Evaluator
from pdeopt.core.problem import Problem
from pdeopt.core.settings import Count, NonNegative, Positive, Rule
from pdeopt.optimizers.base import SMALL_BATCH, Optimizer, State
from pdeopt.optimizers.batch_estimate import (
    BatchEstimate,
    batch_samples,
    check_measures,
    sum_sobol,
)
from pdeopt.optimizers.separable.iterates import MOMENTUM, MOVE, Iterates, Secant
from pdeopt.system.errors import require

logger = logging.getLogger(__name__)

Momentum = Annotated[float, Rule(lambda x: 0 <= x < 1, "a number from 0 to below 1")]


@dataclass(kw_only=True)
class SeparableState(State):
    iterates: dict[str, Any]
    rule: dict[str, Any] = field(default_factory=dict)
    """What the update remembers."""


@dataclass(frozen=True, kw_only=True)
class SeparableMethod(Optimizer[SeparableState]):
    """The base of `mma` and `oc`: one batch a step, halved if it fails or overshoots.

    Not collective.

    Args:
        samples: The number in each step under noise, at least 2. Default: 4, or what the risk
            measures need.
        momentum: The share of the past in the running mean of noisy values and gradients.
            Default: 0.7.
        move: The longest step, as a share of each variable's range, or of its size where the bounds
            are far or absent. Default: 0.2.
        tolerance: Without noise the method has converged at a design that meets the optimality
            conditions, once steps or their gains are below this share of their scale.
            Default: 1e-6.
    """

    columns: ClassVar[tuple[str, ...]] = ("change", "violation")
    batch_settings = ("samples",)
    strict: ClassVar[bool] = False
    """Whether an optimum needs forces that balance each other, not forces that have vanished."""

    samples: Count | None = None
    momentum: Momentum = MOMENTUM
    move: Positive = MOVE
    tolerance: NonNegative = 1e-6

    @property
    def batch_size(self) -> int:
        return self.samples or SMALL_BATCH

    @abstractmethod
    def update(
        self, state: SeparableState, problem: Problem, iterates: Iterates, secant: Secant
    ) -> None:
        """Move the iterates to the next trial point.

        Args:
            state: Its `rule` holds what the update remembers.
            problem: The problem to solve.
            iterates: The present point, with its values and gradients.
            secant: What the last step has shown.
        """

    def check(self, problem: Problem) -> None:
        super().check(problem)
        check_measures(problem, self.name, self.samples)
        require(
            self.samples != 1 or not problem.random,
            f"{self.name} needs at least 2 samples a step, to measure their noise.",
        )

    def start(self, problem: Problem) -> SeparableState:
        design = problem.space.start
        return SeparableState(design=design, iterates=vars(Iterates.start(problem, design)))

    def advance(self, state: SeparableState, evaluator: Evaluator) -> SeparableState:
        problem, iterates = evaluator.problem, Iterates(**state.iterates)
        state.iterates = vars(iterates)
        count = (problem.random and self.samples) or batch_samples(problem, self.batch_size)
        if not iterates.count:
            logger.info("%s takes batches of %d for each step", self.name, count)
        evaluator.reserve(count)
        samples = evaluator.draw(count)
        batch = sum_sobol(evaluator, iterates.point, samples, trial=iterates.count > 0)
        if secant := iterates.observe(problem, BatchEstimate.of(batch, problem), self.momentum):
            self.update(state, problem, iterates, secant)
        if iterates.latest is None:
            return state

        BatchEstimate(**iterates.latest).report(state, problem)
        state.design = iterates.design
        if ending := iterates.ending(problem, self.tolerance, self.strict):
            state.conclude(*ending)
        violation = problem.violation(iterates.values)
        state.log = {"change": iterates.change(problem), "violation": violation}
        return state
