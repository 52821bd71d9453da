"""Bi-fidelity SVRG: coarse gradients at an anchor are the control variate of the fine ones."""

from dataclasses import dataclass, replace

import numpy as np

from pdeopt.core.arrays import Matrix, Vector
from pdeopt.core.evaluator import Evaluator
from pdeopt.core.model import LOW
from pdeopt.core.problem import Problem
from pdeopt.core.settings import Count
from pdeopt.optimizers.batch_estimate import risk_averse
from pdeopt.optimizers.stochastic.method import (
    StochasticGradient,
    StochasticState,
    record,
    row_mean,
    succeeded,
)
from pdeopt.optimizers.stochastic.step_rules import Rule


@dataclass(frozen=True, kw_only=True)
class BFSVRG(StochasticGradient):
    """Bi-fidelity SVRG: coarse gradients at an anchor take the noise out of a few fine ones.

    Algorithm 5 of the bi-fidelity paper. The *anchor* is the design at which an iteration begins.
    If a coarse solve costs gamma, an iteration costs `gamma N_l + (1 + gamma) m N_h`. Not
    collective. See docs/methods/stochastic-gradient.md.

    Args:
        low_samples: The number N_l of coarse gradients whose mean is taken at the anchor.
            Default: 20.
        high_samples: The number N_h of samples in a step. Each is solved fine at the design, and
            coarse at the anchor. Default: 4.
        inner_steps: The number m of steps in an iteration. Default: 5.
        published: Whether to run the paper's method. Otherwise, at the same cost, the anchor's mean
            takes in the paired samples too, the control coefficient is shrunk, and the usual rule
            differs. Default: False.
        rule: How a direction becomes a move, as for `SGD`. Default: "rmsprop", or "adam" under a
            risk measure other than the mean; if `published`, as for `SGD`.

    Example:
        >>> from pdeopt import Case
        >>> from pdeopt.models import Beam
        >>> from pdeopt.uncertainty import Uniform
        >>> method = BFSVRG(step=0.05, low_samples=20, high_samples=8, inner_steps=5)
        >>> case = Case(Beam(load=Uniform(1.0, 1.5)), method, budget=2000)
    """

    name = "bf-svrg"
    needs_low_fidelity = True
    batch_settings = ("high_samples",)

    low_samples: Count = 20
    high_samples: Count = 4
    inner_steps: Count = 5
    published: bool = False

    @property
    def batch_size(self) -> int:
        return self.high_samples

    def for_problem(self, problem: Problem) -> "BFSVRG":
        """A least batch scales both levels' samples alike."""
        high = max(self.high_samples, problem.least_batch)
        low = self.low_samples * high // self.high_samples
        return replace(self, high_samples=high, low_samples=low)

    def usual_rule(self, problem: Problem) -> Rule:
        if self.published:
            return super().usual_rule(problem)
        # A short memory would scale away the rare, large gradients of a risk measure's tail.
        return "adam" if risk_averse(problem) else "rmsprop"

    def memory(self, problem: Problem) -> float:
        return 8.0 * (self.low_samples + self.inner_steps * self.high_samples) * problem.space.size

    def advance(self, state: StochasticState, evaluator: Evaluator) -> StochasticState:
        problem, paired = evaluator.problem, self.inner_steps * self.high_samples
        evaluator.reserve(paired + problem.costs[LOW] * (self.low_samples + paired))
        samples = evaluator.draw(self.low_samples + paired)
        # No coarse gradient depends on the inner steps, so all go out as one batch.
        low, _ = self._gradients(state, evaluator, state.design, samples, LOW)
        low_mean = row_mean(low[: self.low_samples] if self.published else low, np.nan)

        values = []
        for rows in np.split(np.arange(self.low_samples, len(samples)), self.inner_steps):
            high, batch = self._gradients(state, evaluator, state.design, samples[rows])
            self._move(state, problem, self.direction(high, low[rows] - low_mean))
            values.append(batch.values)
        record(state, problem, np.vstack(values))
        return state

    def direction(self, high: Matrix, deviations: Matrix) -> Vector:
        """Combine paired gradients by the paper's equation 19.

        Args:
            high: Fine gradients, a row for each sample, in any units.
            deviations: The coarse gradients of the same samples less their mean, in the same units.

        Returns:
            The estimate of the gradient.
        """
        pairs = succeeded(high) & succeeded(deviations)
        if not pairs.any():
            return row_mean(high)
        high, deviations = high[pairs], deviations[pairs]
        high_mean = high.mean(axis=0)
        covariance = np.sum((high - high_mean) * deviations, axis=0)
        variance = np.sum(deviations**2, axis=0)
        if not self.published:  # a coefficient from a few pairs is noisy
            variance *= 1 + 1 / len(high)
        alpha = np.divide(covariance, variance, out=np.zeros_like(variance), where=variance > 0)
        return high_mean - alpha * deviations.mean(axis=0)
