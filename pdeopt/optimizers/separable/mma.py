"""The method of moving asymptotes (Svanberg, 1987), for exact and for sampled gradients."""

from dataclasses import dataclass, replace
from typing import ClassVar

from pdeopt.core.problem import Problem
from pdeopt.optimizers.separable.asymptotes import Asymptotes
from pdeopt.optimizers.separable.iterates import Iterates, Secant
from pdeopt.optimizers.separable.method import SeparableMethod, SeparableState


@dataclass(frozen=True, kw_only=True)
class MMA(SeparableMethod):
    """The method of moving asymptotes, for any number of constraints.

    Svanberg's classical update of topology optimization, for exact and for sampled gradients. It
    uses the high fidelity alone. Not collective. See docs/methods/mma.md.

    Example:
        >>> from pdeopt import minimize
        >>> bowl = lambda x: (np.sum((x - 1) ** 2), 2 * (x - 1))
        >>> minimize(bowl, [0.0], MMA(), jac=True, bounds=[(0, 0.5)]).x.round(3)
        array([0.5])
    """

    name: ClassVar[str] = "mma"

    def start(self, problem: Problem) -> SeparableState:
        return replace(super().start(problem), rule=vars(Asymptotes.start(problem)))

    def update(
        self, state: SeparableState, problem: Problem, iterates: Iterates, secant: Secant
    ) -> None:
        asymptotes = Asymptotes(**state.rule)
        state.rule = vars(asymptotes)
        target = asymptotes.step(problem, iterates, secant, self.move)
        iterates.move(problem, target, asymptotes.multipliers)
