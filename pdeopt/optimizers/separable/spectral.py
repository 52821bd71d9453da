"""The step for densities with exact gradients: a separable quadratic model that secants scale."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pdeopt.core.arrays import Vector
from pdeopt.core.design_space import DesignSpace
from pdeopt.core.problem import Problem
from pdeopt.optimizers.separable.iterates import Iterates, Secant
from pdeopt.optimizers.separable.subproblem import PRICE_OF_VIOLATION, QuadraticSubproblem

# Limits, in ranges. While the topology forms, a density covers only half of the way to a bound that
# is not very near: a member that is cut at once has no slope left by which to come back.
_MOVE, _NEAR_BOUND = 0.4, 0.02
_HALVING_LENGTH = 2.0  # a step length of k times this may halve the way k times

# The step length. A bold start would grow thin members, which then take long to vanish.
_FIRST_LENGTH = 0.4
_MOST_GROWTH, _MOST_SHRINKING = 1.5, 2.0  # in one step, since one secant tells of one direction
_LONGEST = 1e6  # the limits bind long before; a length beyond would only take long to come down
_MOMENTUM = 0.4  # members slide for many steps in one direction; with more they overshoot

# The metric.
_WIDEN, _NARROW = 1.2, 0.7  # Svanberg's factors, after a slope has kept or turned its sign
_NEAREST, _FARTHEST = 0.5, 2.0  # a cell's past says little once a member has moved across it
_FLOOR = 0.03  # of the mean force or change, so that a cell without either takes no wild step
_MEMORY = 0.65  # of the changes: about three steps

# The constraints.
_MARGIN = 1.3  # over the curvature that was seen, so that most steps end feasible
_RELAXATION = 0.5  # the least share of its curvature that a constraint keeps after a step
_PRICE_GROWTH = 1.6  # a curved constraint is regained over a few steps, not at any price in one
_MOST_PRICE = 10.0  # a larger scaled multiplier marks a constraint that is out of reach
_OBJECTIVE_SHARE = 0.1  # the curvature left to the objective, where constraints explain all of it


@dataclass
class SpectralSteps:
    """Output j is modelled as f_j + g_j . s + c_j sum(metric s^2) / 2, with s in ranges.

    Forces and changes are per volume and have the mean 1, so that nothing depends on the mesh, or
    on the units of an output.
    """

    multipliers: Vector
    curvatures: Vector
    """The constraints' c_j. That of the objective is what `length` leaves."""
    metric: Vector
    reach: Vector
    """A divisor of the metric, which grows while a variable's slope keeps its sign."""
    changes: Vector
    """A running mean of how much the Lagrangian's slopes change in a step."""
    length: float = _FIRST_LENGTH
    """The step that a slope as large as the mean force causes: the inverse curvature."""

    @classmethod
    def start(cls, problem: Problem) -> SpectralSteps:
        zeros, ones = np.zeros(len(problem.constraints)), np.ones(problem.space.size)
        return cls(zeros, zeros, ones, ones, 0 * ones)

    def step(self, problem: Problem, iterates: Iterates, secant: Secant) -> Vector:
        """The model's minimum, once the model has learnt from the last step."""
        space = problem.space
        descended = self._learn(problem, iterates, secant)
        momentum = _MOMENTUM * (descended and iterates.stride == 1) * secant.step / space.span
        sizes = np.abs(iterates.gradients) @ space.span
        sizes[sizes == 0] = 1.0
        slopes = iterates.gradients * space.span / sizes[:, None]
        curvatures, prices = self.curvatures / sizes[1:], self.multipliers * sizes[1:] / sizes[0]
        if not secant.step.any():
            prices = np.ones_like(prices)

        shares = space.weights / space.weights.sum()
        forces = _per_volume(space, np.append(1.0, np.abs(prices)) @ np.abs(slopes))
        stiffness = np.sqrt((forces + _FLOOR) * (self.changes + _FLOOR))
        self.metric = shares * stiffness / (shares @ stiffness * self.reach)
        most = np.where(curvatures > 0, _PRICE_GROWTH * np.maximum(prices, 1.0), np.inf)
        limits = self._limits(space, iterates)
        # The curvature goes with the multipliers, so a second pass takes those of the first.
        for _ in range(2 if prices.size else 1):
            total = (1 + np.minimum(np.abs(prices), _MOST_PRICE).sum()) / self.length
            own = max(total - np.abs(prices) @ curvatures, _OBJECTIVE_SHARE / self.length)
            step, prices = QuadraticSubproblem(
                iterates.values / sizes,
                np.vstack([slopes[0] - total * self.metric * momentum, slopes[1:]]),
                np.append(own, curvatures),
                self.metric,
                problem.equalities,
                *limits,
            ).solve(prices, np.minimum(most, PRICE_OF_VIOLATION))
        self.multipliers = prices * sizes[0] / sizes[1:]
        return space.clip(iterates.point + space.span * step)

    def _limits(self, space: DesignSpace, iterates: Iterates) -> tuple[Vector, Vector]:
        """The least and the largest step, in ranges."""
        room = np.array([iterates.point - space.lower, space.upper - iterates.point]) / space.span
        share = 1 - 0.5 ** max(1.0, self.length / _HALVING_LENGTH)
        room = np.where(room > _NEAR_BOUND, share * room, room)
        down, up = np.minimum(room, iterates.stride * _MOVE)
        return -down, up

    def _learn(self, problem: Problem, iterates: Iterates, secant: Secant) -> bool:
        """Fit the model to the last step, and tell whether that lowered the Lagrangian."""
        space, factors = problem.space, np.append(1.0, self.multipliers)
        before, after = factors @ secant.gradients, factors @ iterates.gradients
        energy = self.metric @ (secant.step / space.span) ** 2 / 2
        fall = abs(before @ secant.step)
        if not energy or not fall:
            return False
        curved = ~(iterates.linear | problem.equalities)
        seen = secant.excess[1:] / energy
        wanted = np.maximum(_MARGIN * seen, _RELAXATION * self.curvatures)
        self.curvatures = np.where(curved, wanted, 0.0)

        past = _MEMORY * self.changes.any()
        change = _per_volume(space, np.abs(after - before) * space.span)
        self.changes = past * self.changes + (1 - past) * change
        turn = np.sign(before) * np.sign(after) * (secant.step != 0)
        factor = np.where(turn > 0, _WIDEN, np.where(turn < 0, _NARROW, 1.0))
        self.reach = np.clip(factor * self.reach, _NEAREST, _FARTHEST)

        # The step was `overshoot` times as long as the way to the least value on its line.
        overshoot = (after - before) @ secant.step / fall
        shrinking = np.sqrt(np.clip(overshoot, _MOST_GROWTH**-2, _MOST_SHRINKING**2))
        self.length = min(float(self.length / shrinking), _LONGEST)
        return bool(factors @ secant.excess < fall)


def _per_volume(space: DesignSpace, amounts: Vector) -> Vector:
    """The cells' amounts as a field of mean 1, or of zeros."""
    return amounts * space.weights.sum() / (space.weights * (amounts.sum() or 1.0))
