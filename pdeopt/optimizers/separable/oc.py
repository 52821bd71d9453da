"""Optimality criteria: the multiplicative update of classical topology optimization."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.optimize import brentq

from pdeopt.core.arrays import Vector
from pdeopt.core.problem import Problem
from pdeopt.core.settings import NonNegative, Positive
from pdeopt.optimizers.separable.iterates import Iterates, Secant
from pdeopt.optimizers.separable.lengths import lengths
from pdeopt.optimizers.separable.method import SeparableMethod, SeparableState
from pdeopt.system.errors import require

_LEAST_BASE = 1e-3  # of a length; a product could never leave 0
_LOG_RANGE = 60.0  # the bracket of the scaled multiplier's logarithm: wider than any in practice
# A mechanism's few steep slopes are no mass term: as a price they would stop all other variables.
_PRICE_QUANTILE = 0.75
_NARROW = 0.7  # of a move limit after a turn, as for Svanberg's asymptotes
_WIDEN = 1.2  # and otherwise


@dataclass(frozen=True, kw_only=True)
class OptimalityCriteria(SeparableMethod):
    """Optimality criteria, for densities with a mass term or one volume constraint.

    Each density is multiplied by `(benefit / price)^eta`. Not collective. See docs/methods/mma.md.

    Args:
        exponent: The dimensionless eta. A smaller one damps the steps. Default: 0.5.
        tolerance: Without noise the method has converged at a design that meets the optimality
            conditions, once steps or their gains are below this share of their scale.
            Default: 1e-3.

    Example:
        >>> from pdeopt import Case
        >>> from pdeopt.models import Beam
        >>> case = Case(Beam(volume=0.5), OptimalityCriteria(move=0.1), budget=200)
    """

    name: ClassVar[str] = "oc"
    # The slopes of a mechanism also vanish as it loses its connection.
    strict: ClassVar[bool] = True

    exponent: Positive = 0.5
    tolerance: NonNegative = 1e-3

    def check(self, problem: Problem) -> None:
        super().check(problem)
        require(
            problem.space.bounded and (problem.space.lower >= 0).all(),
            "oc needs variables like densities: bounded, and never negative. Use mma or auto.",
        )
        require(
            len(problem.constraints) <= 1,
            f"oc takes one constraint, not {len(problem.constraints)}. Use mma or auto.",
        )

    def update(
        self, state: SeparableState, problem: Problem, iterates: Iterates, secant: Secant
    ) -> None:
        iterates.move(problem, self._target(state, problem, iterates))

    def _target(self, state: SeparableState, problem: Problem, iterates: Iterates) -> Vector:
        space, point, gradients = problem.space, iterates.point, iterates.gradients
        # Where material carries nothing its slope is the mass term's alone: that is its price.
        rank = _PRICE_QUANTILE if problem.constraints else 1.0
        price = max(np.quantile(gradients[0] / space.weights, rank), 0.0) * space.weights
        benefit = np.maximum(price - gradients[0], 0.0)
        length = lengths(space, point)
        base = np.maximum(point, _LEAST_BASE * length)  # so that 0 can grow again
        move = self._move_limits(state, problem, point - iterates.previous)
        move = move * iterates.stride * length
        low, high = np.maximum(space.lower, point - move), np.minimum(space.upper, point + move)

        def priced(total: Vector) -> Vector:
            ratio = np.divide(
                benefit, total, out=np.where(benefit > 0, np.inf, 1.0), where=total > 0
            )
            return np.clip(point + base * (ratio**self.exponent - 1), low, high)

        if not problem.constraints:
            return priced(price)
        usage = gradients[1]
        require(
            usage.min() >= 0,
            f"oc needs a constraint that grows with every variable, as a volume does;"
            f" {problem.constraints[0].name} does not. Use mma or auto.",
        )
        unit = usage * (benefit.sum() or 1.0) / (usage.sum() or 1.0)
        if problem.constraints[0].equality:
            price = np.zeros_like(price)  # the multiplier may be negative, so it takes this in

        def excess(log_multiplier: float) -> float:
            return iterates.values[1] + usage @ (
                priced(price + np.exp(log_multiplier) * unit) - point
            )

        if excess(-_LOG_RANGE) <= 0:
            return priced(price + np.exp(-_LOG_RANGE) * unit)
        root = _LOG_RANGE if excess(_LOG_RANGE) >= 0 else brentq(excess, -_LOG_RANGE, _LOG_RANGE)
        return priced(price + np.exp(root) * unit)

    def _move_limits(self, state: SeparableState, problem: Problem, step: Vector) -> Vector:
        """Without noise, a limit narrows where steps alternate, as under a sharp projection."""
        turned = (step * state.rule.get("step", 0.0) < 0) & (not problem.random)
        limits = np.minimum(
            state.rule.get("limits", self.move) * np.where(turned, _NARROW, _WIDEN), self.move
        )
        state.rule = {"step": step, "limits": limits}
        return limits
