"""The quadratic model of a problem at one point, within its bounds and a trust region."""

from dataclasses import dataclass

import numpy as np

from pdeopt.arrays import Matrix, Vector
from pdeopt.optimizers.auto.quadratic import Curvature, Minimum, minimize_quadratic
from pdeopt.optimizers.reading import Reading, equalities, merit
from pdeopt.problem import Problem


def step_unit(problem: Problem) -> Vector:
    """The unit of each variable in which the inner product is plain, whatever the mesh."""
    space = problem.space
    return space.span / np.sqrt(space.weights / space.weights.mean())


@dataclass(frozen=True)
class LocalModel:
    """Steps, and the least and the largest step in the rows of `room`, are in `step_unit`."""

    problem: Problem
    reading: Reading
    curvature: Curvature
    room: Matrix

    def minimum(
        self, values: Vector | float = 0.0, gradients: Matrix | float = 0.0, caution: float = 1.0
    ) -> Minimum:
        """With the given changes to the reading, and the curvature times `caution`."""
        return minimize_quadratic(
            self.curvature * caution,
            self.reading.values + values,
            (self.reading.gradients + gradients) * step_unit(self.problem),
            equalities(self.problem),
            self.room,
        )

    def energy(self, step: Vector) -> float:
        return float(step @ (self.curvature @ step) / 2)

    def linear(self, step: Vector) -> Vector:
        return self.reading.values + self.reading.gradients @ (step_unit(self.problem) * step)

    def fall(self, values: Vector, penalties: Vector) -> float:
        """Of the merit function, from here to the given values."""
        before = merit(self.reading.values, penalties, self.problem)
        return before - merit(values, penalties, self.problem)

    def promise(self, step: Vector, penalties: Vector) -> float:
        """The fall that the model predicts."""
        return self.fall(self.linear(step), penalties) - self.energy(step)

    def length(self, step: Vector) -> float:
        return float(np.max(np.abs(step) * step_unit(self.problem) / self.problem.space.span))
