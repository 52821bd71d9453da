"""What STARS and the knowledge gradient share: how the value of a design is estimated."""

from __future__ import annotations

import math
from abc import ABC
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeVar

from pdeopt.core.arrays import Matrix, Vector
from pdeopt.core.settings import Count
from pdeopt.optimizers.base import SMALL_BATCH, Optimizer, State
from pdeopt.optimizers.probing import Probe, for_trials
from pdeopt.system.errors import require
from pdeopt.uncertainty.estimators import Estimates, Estimator, MonteCarlo

if TYPE_CHECKING:
    from pdeopt.core.evaluator import Evaluator
    from pdeopt.core.problem import Problem


@dataclass(kw_only=True)
class ValueState(State):
    samples: int = 1
    """The samples behind each value, unless an estimator is given."""


V = TypeVar("V", bound=ValueState)


@dataclass(frozen=True, kw_only=True)
class ValueBased(Optimizer[V], ABC):
    """The base of the methods that see values alone: STARS and the knowledge gradient.

    A *value* is the case's risk measure at one design. Its samples are the same at every design if
    the model allows it, which takes most of the noise out of differences. Not collective.

    Args:
        samples: The number of samples in a value. A fixed number converges to the optimum of those
            samples. Default: 4 at first, or 1 for a model with noise of its own, or what the risk
            measures need. Unless `published`, which begins with 1, it then grows whenever the
            method has learnt all that they can tell.
        estimator: What makes a value instead, such as `Multifidelity((8, 64), common=True)`.
            Default: plain Monte Carlo on `samples`.
        published: Whether to follow the paper, which draws new samples for each value.
            Default: False.
    """

    samples: Count | None = None
    estimator: Estimator | None = None
    published: bool = False

    needs_gradients = False
    survives_failures = True
    field_variables = 12
    batch_settings = ("samples", "estimator")

    def validate(self) -> None:
        require(
            self.samples is None or self.estimator is None,
            f"{self.name} takes samples or an estimator, not both.",
        )

    def check(self, problem: Problem) -> None:
        super().check(problem)
        self.estimator_for(problem, self.first_samples(problem)).check(problem)

    def first_samples(self, problem: Problem) -> int:
        """Count the samples in each of the first values.

        Args:
            problem: The problem to solve.

        Returns:
            Their number; 1 without noise.
        """
        if not problem.random:
            return 1
        least = max(risk.least_samples for risk in problem.risks)
        return self.samples or max(
            least, problem.least_batch, SMALL_BATCH if self._common(problem) else 1
        )

    def samples_grow(self, problem: Problem) -> bool:
        """Tell whether the method may raise the number of samples in a value.

        Args:
            problem: The problem to solve.

        Returns:
            True under noise, unless `samples`, `estimator` or `published` is set.
        """
        fixed = self.published or self.samples or self.estimator
        return problem.random and not fixed

    def estimator_for(self, problem: Problem, samples: int) -> Estimator:
        """Choose what makes a value.

        Args:
            problem: The problem to solve.
            samples: Their present number.

        Returns:
            The `estimator`, or else plain Monte Carlo on so many samples.
        """
        return self.estimator or MonteCarlo(samples, common=self._common(problem))

    def value_cost(self, problem: Problem, samples: int | None = None) -> float:
        """Tell what one value costs.

        Args:
            problem: The problem to solve.
            samples: Their number. Default: that of the first values.

        Returns:
            The cost, in fine solves.
        """
        return self.estimator_for(problem, samples or self.first_samples(problem)).cost(problem)

    def known_noise(self, problem: Problem, samples: int) -> float | None:
        """Tell by how much the objective's value scatters from one design to the next.

        Args:
            problem: The problem to solve.
            samples: Their number in a value.

        Returns:
            The deviation, if the case gives its `noise` and each value is a mean of new samples;
            else None.
        """
        if problem.noise is None or self.estimator or self._common(problem):
            return None
        return problem.noise / samples**0.5

    def estimate(self, state: V, evaluator: Evaluator, designs: Matrix) -> Estimates:
        """Estimate every output at some designs, in one batch.

        Once the method has a value to go back to, the designs are trials, which may fail.

        Args:
            state: The method's state.
            evaluator: What solves the batch.
            designs: One in each row, in the variables' units. They are clipped to the bounds.

        Returns:
            The values and their standard errors.
        """
        evaluator = for_trials(evaluator) if math.isfinite(state.objective) else evaluator
        estimator = self.estimator_for(evaluator.problem, state.samples)
        return estimator.estimate(evaluator, evaluator.problem.space.clip(designs))

    def probe(self, state: V, evaluator: Evaluator, design: Vector, here: Vector) -> Probe:
        """Prepare to take differences of the values about a design.

        Args:
            state: The method's state.
            evaluator: What solves the probes.
            design: The centre, in the variables' units.
            here: Its outputs, in their units.

        Returns:
            What measures slopes, lengths and noise there.
        """
        trying = for_trials(evaluator)
        space = evaluator.problem.space
        return Probe.at(design, here, space, lambda rows: self.estimate(state, trying, rows).values)

    def _common(self, problem: Problem) -> bool:
        return problem.random and problem.repeatable and not self.published
