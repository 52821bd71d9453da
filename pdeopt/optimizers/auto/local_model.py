"""The quadratic model of a problem at one point, and the merit function that judges its steps."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pdeopt.core.arrays import Matrix, Vector
from pdeopt.core.design_space import DesignSpace
from pdeopt.core.problem import Problem
from pdeopt.optimizers.auto.quadratic import Curvature, Minimum, minimize_quadratic
from pdeopt.optimizers.batch_estimate import BatchEstimate

# In radii. So wide a box leaves a step its direction and its multipliers their meaning, and
# still keeps nearly contradictory constraints from asking for an endless step.
_BOX = 100
_LEAST_PRICE = 0.3  # of the multiplier that a constraint would have if it alone bore the objective
_LONGEST_CORRECTION = 0.5  # of the step: a longer one shows that the constraints' model is poor


def step_unit(space: DesignSpace, lengths: Vector) -> Vector:
    """The unit of each variable in which the inner product is plain, whatever the mesh."""
    return lengths / np.sqrt(space.shares / space.shares.mean())


@dataclass(frozen=True)
class LocalModel:
    """Steps are in `unit`, and move no variable by more than `radius` times its length.

    The merit function is the objective and the violations, times `weights` (1 + m,).
    """

    problem: Problem
    point: Vector
    estimate: BatchEstimate
    curvature: Curvature
    lengths: Vector
    radius: float
    sizes: Vector
    """Of the constraints' gradients: their violations are compared in these units."""

    @cached_property
    def unit(self) -> Vector:
        return step_unit(self.problem.space, self.lengths)

    def minimum(self) -> Minimum:
        return self._shortened(self._unshortened)

    def minimum_with(
        self, values: Vector | float = 0.0, gradients: Matrix | float = 0.0, damping: float = 1.0
    ) -> Minimum:
        """With the given changes to the estimate, and the curvature times `damping`."""
        return self._shortened(self._in_box(values, gradients, damping))

    def restoration(self) -> Minimum:
        """The shortest step to the constraints. It is marked so that they alone judge it."""
        without_objective = np.zeros_like(self.estimate.gradients)
        without_objective[0] = -self.estimate.gradients[0]
        return self.minimum_with(gradients=without_objective)._replace(consistent=False)

    def energy(self, step: Vector) -> float:
        return float(step @ (self.curvature @ step) / 2)

    def linear(self, step: Vector) -> Vector:
        return self.estimate.values + self.estimate.gradients @ (self.unit * step)

    def length(self, step: Vector) -> float:
        """The longest move of a variable, in its own length."""
        return float(np.max(np.abs(step) * self.unit / self.lengths))

    def weights(self, minimum: Minimum, penalties: Vector) -> Vector:
        """While a step cannot meet the constraints, they alone count."""
        if minimum.consistent:
            return np.append(1.0, penalties)
        return np.append(0.0, 1 / np.where(self.sizes > 0, self.sizes, np.inf))

    def merit(self, values: Vector, weights: Vector) -> float:
        return float(weights[0] * values[0] + weights[1:] @ self.problem.violations(values))

    def reduction(self, values: Vector, weights: Vector) -> float:
        """Of the merit function, from here to the given values."""
        return self.merit(self.estimate.values, weights) - self.merit(values, weights)

    def predicted_reduction(self, step: Vector, weights: Vector) -> float:
        return self.reduction(self.linear(step), weights) - weights[0] * self.energy(step)

    def unpaid(self, there: BatchEstimate, weights: Vector) -> float:
        """The price of breaking constraints that have no penalty yet, as they were not active."""
        slopes, later = (
            np.linalg.norm(each.gradients * self.unit, axis=1) for each in (self.estimate, there)
        )
        rows = np.where(slopes > 0, slopes, later)[1:]
        prices = _LEAST_PRICE * slopes[0] / np.where(rows > 0, rows, np.inf)
        before, after = self.problem.violations(np.array([self.estimate.values, there.values]))
        return float(np.maximum(prices - weights[1:], 0) @ np.maximum(after - before, 0))

    def corrected_reduction(self, step: Vector, there: BatchEstimate, weights: Vector) -> float:
        """The reduction after a second-order correction, if a short one would do; else -inf.

        Curved constraints make a good step look bad (the Maratos effect). The correction costs no
        evaluation, since the next step includes it.
        """
        bend = np.append(0.0, (there.values - self.linear(step))[1:])
        corrected = self._in_box(bend)
        correction = corrected.step - self._unshortened.step
        short = np.linalg.norm(correction) <= _LONGEST_CORRECTION * np.linalg.norm(step)
        if not (corrected.consistent and short):
            return -np.inf
        reached = there.values + there.gradients @ (self.unit * correction)
        aimed = self.linear(step + correction) + bend
        aimed[0] = reached[0] + corrected.multipliers @ (reached - aimed)[1:]
        return self.reduction(aimed, weights)

    @cached_property
    def _unshortened(self) -> Minimum:
        return self._in_box()

    def _shortened(self, found: Minimum) -> Minimum:
        share = self.radius / max(self.length(found.step), self.radius)
        return found._replace(step=share * found.step)

    def _in_box(
        self, values: Vector | float = 0.0, gradients: Matrix | float = 0.0, damping: float = 1.0
    ) -> Minimum:
        space, reach = self.problem.space, _BOX * self.radius * self.lengths
        room = np.clip([space.lower - self.point, space.upper - self.point], -reach, reach)
        # No step can mend a constraint without a slope, so it must not hold up the others.
        sloped = self.estimate.gradients.any(axis=1)
        return minimize_quadratic(
            self.curvature * damping,
            (self.estimate.values + values) * sloped,
            (self.estimate.gradients + gradients) * self.unit,
            self.problem.equalities,
            room / self.unit,
            self.sizes,
        )
