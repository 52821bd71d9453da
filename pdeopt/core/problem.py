"""What an optimizer knows of the problem."""

from dataclasses import dataclass

import numpy as np

from pdeopt.core.arrays import Array, Mask, Vector
from pdeopt.core.design_space import DesignSpace
from pdeopt.core.model import Constraint, Gradients, violation
from pdeopt.core.risk import Mean, RiskMeasure


@dataclass(frozen=True)
class Problem:
    """What an optimizer knows of the problem. A run makes it from the case and the built model.

    The problem is to minimize `risks[0]` of the objective, while `risks[1:]` of the constraints
    are at most 0, or equal to 0. Not collective.

    Args:
        space: The free variables alone, so every lower bound lies below its upper one.
        constraints: The outputs after the objective. Default: none.
        risks: A risk measure for each output. Default: the mean of the objective.
        costs: Of an evaluation at each level from the finest, in fine solves. Default: (1.0,).
        gradients: "exact" for those of the returned values, "estimate" or "none".
            Default: "exact".
        random: Whether outcomes can differ between samples. Default: True.
        repeatable: Whether a sample's number fixes its outcome. Comparing two designs on common
            samples needs that. Default: True.
        noise: The standard deviation of one value of the objective, in the units of the
            objective. Default: unknown.
        least_batch: The fewest samples that a batch should have, to keep the ranks busy. It is
            the user's setting, and never follows from the number of ranks. Default: 1.
    """

    space: DesignSpace
    constraints: tuple[Constraint, ...] = ()
    risks: tuple[RiskMeasure, ...] = (Mean(),)
    costs: tuple[float, ...] = (1.0,)
    gradients: Gradients = "exact"
    random: bool = True
    repeatable: bool = True
    noise: float | None = None
    least_batch: int = 1

    @property
    def outputs(self) -> list[str]:
        """The names of the columns of a batch's values."""
        return ["objective", *(constraint.name for constraint in self.constraints)]

    @property
    def equalities(self) -> Mask:
        """Which constraints are equalities."""
        return np.array([constraint.equality for constraint in self.constraints], dtype=bool)

    @property
    def tolerances(self) -> Vector:
        """The violation that each constraint allows, in its own units."""
        return np.array([constraint.tolerance for constraint in self.constraints], dtype=float)

    @property
    def smooth_on_common_samples(self) -> bool:
        """Whether fixed samples give a smooth function, with the model's gradients as its own."""
        return not self.random or (self.repeatable and self.gradients == "exact")

    def violations(self, values: Array) -> Array:
        """By how much each constraint is missed.

        Args:
            values: Rows of outputs (..., 1 + m), the objective first, each in its own units.

        Returns:
            The violations (..., m), each in its constraint's units; 0 where it is met.
        """
        return violation(values[..., 1:], self.equalities)

    def violation(self, values: Vector) -> float:
        """The largest violation of any constraint.

        Args:
            values: One row of outputs (1 + m,), the objective first, each in its own units.

        Returns:
            The violation, in that constraint's units; 0 if all are met.
        """
        return float(self.violations(np.asarray(values)).max(initial=0.0))

    def satisfied(self, values: Array, margins: Array | float = 0.0) -> Mask:
        """Which constraints are met, to within their tolerances.

        Args:
            values: Rows of outputs (..., 1 + m), the objective first, each in its own units.
            margins: A further allowance for each constraint, in the units of the constraint, such
                as a few standard errors. Default: 0.0.

        Returns:
            True or False for each constraint (..., m).
        """
        return self.violations(values) <= self.tolerances + margins
