"""The method of moving asymptotes (Svanberg, 1987), for exact and for sampled gradients."""

from dataclasses import dataclass, replace
from typing import ClassVar

from pdeopt.arrays import Matrix, Vector
from pdeopt.optimizers.asymptotes import Asymptotes
from pdeopt.optimizers.separable_method import SeparableMethod, SeparableState
from pdeopt.problem import Problem


@dataclass(frozen=True, kw_only=True)
class MMA(SeparableMethod):
    """The method of moving asymptotes, with any number of constraints."""

    name: ClassVar[str] = "mma"

    def start(self, problem: Problem) -> SeparableState:
        return replace(super().start(problem), rule=vars(Asymptotes.start(problem)))

    def update(
        self,
        state: SeparableState,
        problem: Problem,
        values: Vector,
        gradients: Matrix,
        power: Matrix,
    ) -> Vector:
        asymptotes = Asymptotes(**state.rule)
        least = 0.1 if problem.random else 1e-9
        target = asymptotes.step(problem, state.point, values, gradients, power, self.move, least)
        state.rule = vars(asymptotes)
        return target
