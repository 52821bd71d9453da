"""The stochastic variance-reduced gradient."""

from dataclasses import dataclass

from pdeopt.core.evaluator import Evaluator
from pdeopt.core.settings import Count
from pdeopt.optimizers.stochastic.method import (
    StochasticGradient,
    StochasticState,
    record,
    sized,
)

_ANCHOR_SAMPLES = 16  # their mean's noise enters every inner step, so they are many


@dataclass(frozen=True, kw_only=True)
class SVRG(StochasticGradient):
    """Stochastic variance-reduced gradient: one sample's change corrects the mean at an anchor.

    Algorithm 3 of the bi-fidelity paper. The *anchor* is the design at which an iteration begins.
    An iteration costs `N_h + 2 m`. Not collective. See docs/methods/stochastic-gradient.md.

    Args:
        samples: The number N_h of gradients whose mean is taken at the anchor. Default: 16, or 1
            without noise.
        inner_steps: The number m of steps that follow. Each is two solves, so they use two ranks at
            most. Default: 5.

    Example:
        >>> from pdeopt import minimize
        >>> bowl = lambda x: (np.sum((x - 1) ** 2), 2 * (x - 1))
        >>> minimize(bowl, [0.0], SVRG(step=0.25), jac=True, budget=60).x.round(3)
        array([1.])
    """

    name = "svrg"

    samples: Count | None = None
    inner_steps: Count = 5

    def advance(self, state: StochasticState, evaluator: Evaluator) -> StochasticState:
        problem, anchor = evaluator.problem, state.design
        samples = evaluator.draw(sized(self.samples, _ANCHOR_SAMPLES, problem))
        pairs = -(-problem.least_batch // 2)
        evaluator.reserve(len(samples) + 2 * pairs * self.inner_steps)
        anchor_mean, values = self._mean_gradient(state, evaluator, samples)
        record(state, problem, values)
        if state.lost:
            self._move(state, problem, anchor_mean)
            return state

        for chosen in evaluator.rng.choice(samples, (self.inner_steps, pairs)):
            change = self._mean_change(state, evaluator, anchor, chosen)
            self._move(state, problem, anchor_mean + change)
        return state
