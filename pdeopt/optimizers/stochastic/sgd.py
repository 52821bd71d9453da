"""Stochastic gradient descent on mini-batches."""

from dataclasses import dataclass

from pdeopt.core.evaluator import Evaluator
from pdeopt.core.settings import Count
from pdeopt.optimizers.base import SMALL_BATCH
from pdeopt.optimizers.stochastic.method import (
    StochasticGradient,
    StochasticState,
    record,
    sized,
)
from pdeopt.optimizers.stochastic.step_rules import Rule


@dataclass(frozen=True, kw_only=True)
class SGD(StochasticGradient):
    """Stochastic gradient descent on mini-batches.

    Algorithm 1 of the bi-fidelity paper. Not collective. See docs/methods/stochastic-gradient.md.

    Args:
        samples: The number of new samples in a step, which is also its cost. Default: 4, or 1
            without noise.

    Example:
        >>> from pdeopt import minimize
        >>> bowl = lambda x: (np.sum((x - 1) ** 2), 2 * (x - 1))
        >>> minimize(bowl, [0.0], SGD(step=0.25), jac=True, budget=30).x.round(3)
        array([1.])
    """

    name = "sgd"

    samples: Count | None = None

    @property
    def batch_size(self) -> int:
        return self.samples or SMALL_BATCH

    def advance(self, state: StochasticState, evaluator: Evaluator) -> StochasticState:
        problem = evaluator.problem
        samples = evaluator.draw(sized(self.samples, self.batch_size, problem))
        direction, values = self._mean_gradient(state, evaluator, samples)
        self._move(state, problem, direction)
        record(state, problem, values)
        return state


@dataclass(frozen=True, kw_only=True)
class Adam(SGD):
    """Mini-batch gradients with Adam's step rule.

    Not collective. See docs/methods/stochastic-gradient.md.

    Args:
        rule: How a direction becomes a move, as for `SGD`. Default: "adam".

    Example:
        >>> from pdeopt import minimize
        >>> bowl = lambda x: (np.sum((x - 1) ** 2), 2 * (x - 1))
        >>> minimize(bowl, [0.0], Adam(step=0.1), jac=True, budget=200).x.round(2)
        array([1.])
    """

    name = "adam"

    rule: Rule | None = "adam"
