"""The method of multipliers: constraints for SAM and STARS, whose papers have none.

The method's own steps minimize an augmented Lagrangian, and between spells of them its multipliers
are updated. Such iterates meet a constraint only in the limit. So each update also moves a copy of
the iterate onto the constraints by Newton's method, and the answer is the best of these copies.
"""

from __future__ import annotations

import logging
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from pdeopt.core.arrays import Matrix, Vector
from pdeopt.core.optimality import OPTIMAL, optimality
from pdeopt.optimizers.base import FEASIBILITY_ERRORS, Optimizer, State
from pdeopt.optimizers.lagrangian import AugmentedLagrangian
from pdeopt.optimizers.restoration import Measurement, distance_to, restore

if TYPE_CHECKING:
    from pdeopt.core.evaluator import Evaluator
    from pdeopt.core.problem import Problem

logger = logging.getLogger(__name__)

# The penalty's curvature over the objective's slope per diagonal: an update then cuts the
# multipliers' error severalfold, and the steps are not yet slowed much.
_STIFFNESS = 10.0
_SLOPE_MEMORY = 0.3  # the share of the last slope that counts, lest the penalty vanish with it
_ENOUGH_FALL, _GROWTH = 0.5, 4.0  # the penalty grows if the violation does not fall so much
_MOST_GROWTH = 1e6  # beyond, the objective has no say: the constraints cannot be met
_MOST_IDLE_UPDATES = 8  # without a better answer or a smaller violation
_SHARP = OPTIMAL / 30  # the optimality that ends a run which is still making progress
_NOISE_REPEATS = 3  # values that tell a noise which the estimates do not


@dataclass
class Outer:
    """What the outer iteration remembers. `iterate` and `merit` are those of the inner steps."""

    iterate: Vector
    merit: float
    lengths: Vector
    multipliers: Vector
    penalties: Vector
    noise: Vector
    first_gradients: Matrix
    anchor: Vector
    """The iterate at the last update, which lay `distance` from meeting the constraints."""
    distance: float = math.inf
    slope: float = 0.0
    growth: float = 1.0
    curvature: float = 0.0
    """That of a penalty across its constraint, with the variables in `lengths`."""
    steps: int = 0
    due: bool = False
    idle: int = 0
    excess: float = math.inf
    """The answer's largest violation beyond what is allowed."""


@dataclass(kw_only=True)
class MultiplierState(State):
    outer: dict[str, Any] | None = None
    """The fields of `Outer`, if there are constraints."""

    @property
    def begun(self) -> bool:
        """Whether the inner steps have a first value."""
        raise NotImplementedError

    def lagrangian(self, problem: Problem) -> AugmentedLagrangian:
        """What the inner steps minimize."""
        if self.outer is None:
            return AugmentedLagrangian.plain()
        multipliers, penalties = self.outer["multipliers"], self.outer["penalties"]
        return AugmentedLagrangian(multipliers, penalties, problem.equalities)


M = TypeVar("M", bound=MultiplierState)


@dataclass(frozen=True, kw_only=True)
class MultiplierMethod(Optimizer[M], ABC):
    """The base of SAM and STARS, whose own steps know bounds alone.

    They take other constraints by the method of multipliers, through `state.lagrangian`. Not
    collective. See docs/methods/constraints.md.
    """

    @abstractmethod
    def _fit_lengths(self, state: M, evaluator: Evaluator) -> Vector:
        """Settle the variables' lengths before the first step, and return them."""

    @abstractmethod
    def _step(self, state: M, evaluator: Evaluator) -> None:
        """One iteration on the Lagrangian, from `state.design`."""

    @abstractmethod
    def _spell_is_over(self, state: M, steps: int) -> bool:
        """Whether so many steps have had time to follow the last update."""

    @abstractmethod
    def _follow_update(self, state: M, merit: float, move: Vector) -> None:
        """The Lagrangian is now `merit` at the iterate, and its minimum has gone about `move`."""

    @abstractmethod
    def _measure(self, state: M, evaluator: Evaluator, design: Vector) -> Measurement: ...

    @abstractmethod
    def _gradients(self, state: M, evaluator: Evaluator, at: Measurement) -> Matrix:
        """Those of all outputs (1 + m, n)."""

    @abstractmethod
    def _optimality(self, state: M, evaluator: Evaluator) -> float:
        """That of `state.design`, from new evaluations."""

    def advance(self, state: M, evaluator: Evaluator) -> M:
        if state.outer is None:
            constrained = bool(evaluator.problem.constraints)
            if constrained or not state.begun:
                lengths = self._fit_lengths(state, evaluator)
            if not (constrained and self._begin(state, evaluator, lengths)):
                self._step(state, evaluator)
            return state
        outer = Outer(**state.outer)
        if outer.due:
            self._update(state, evaluator, outer)
        else:
            answer = state.design, state.objective, state.message
            state.design, state.objective = outer.iterate, outer.merit
            self._step(state, evaluator)
            outer.iterate, outer.merit, outer.steps = state.design, state.objective, outer.steps + 1
            outer.due = state.ended or self._spell_is_over(state, outer.steps)
            state.design, state.objective, state.message = answer
            state.converged = state.stalled = False
        state.outer = vars(outer)
        return state

    def _begin(self, state: M, evaluator: Evaluator, lengths: Vector) -> bool:
        """Measure the noise and set the first penalties. False if the start has no values."""
        here = self._measure(state, evaluator, state.design)
        if not np.isfinite(here.values).all():
            return False
        noise, count = np.zeros_like(here.values), here.values.size - 1
        if np.isnan(here.errors).any():
            again = [self._measure(state, evaluator, state.design) for _ in range(_NOISE_REPEATS)]
            rows = [each.values for each in (here, *again) if np.isfinite(each.values).all()]
            noise = np.std(rows, axis=0, ddof=len(rows) > 1)
        here = here._replace(errors=np.where(np.isnan(here.errors), noise, here.errors))
        gradients = np.nan_to_num(self._gradients(state, evaluator, here))
        outer = Outer(
            iterate=state.design,
            merit=math.nan,
            lengths=lengths,
            multipliers=np.zeros(count),
            penalties=np.ones(count),
            noise=noise,
            first_gradients=gradients,
            anchor=state.design,
        )
        _set_penalties(outer, here.values, gradients)
        _offer(state, evaluator.problem, outer, here)
        state.outer = vars(outer)
        self._rebase(state, evaluator.problem, outer, here, state.design)
        return True

    def _update(self, state: M, evaluator: Evaluator, outer: Outer) -> None:
        """New multipliers and penalties, perhaps a new answer, and the test for the end."""
        problem = evaluator.problem

        def measure(design: Vector) -> Measurement:
            found = self._measure(state, evaluator, design)
            return found._replace(
                errors=np.where(np.isnan(found.errors), outer.noise, found.errors)
            )

        here, outer.due, outer.steps = measure(outer.iterate), False, 0
        if not np.isfinite(here.values).all():
            return
        gradients = np.nan_to_num(self._gradients(state, evaluator, here))
        jacobian, lagrangian = gradients[1:] * outer.lengths, state.lagrangian(problem)
        outer.multipliers = lagrangian.updated(here.values).multipliers
        binding = problem.equalities | (outer.multipliers > 0)
        restored = restore(problem, measure, here, jacobian, binding, outer.lengths)

        misses = np.abs(lagrangian.misses(here.values)) - FEASIBILITY_ERRORS * here.errors[1:]
        distance = distance_to(np.where(misses > problem.tolerances, misses, 0.0), jacobian)
        # While the iterate moves by more than it misses, the steps are to blame, not the penalty.
        settled = np.linalg.norm((outer.iterate - outer.anchor) / outer.lengths) < distance
        if settled and distance > _ENOUGH_FALL * outer.distance:
            outer.growth *= _GROWTH
            logger.info("stiffens the penalty %g times: the violation stays", outer.growth)
        better = _offer(state, problem, outer, here) | _offer(state, problem, outer, restored)
        outer.idle = 0 if better or 0 < distance < _ENOUGH_FALL * outer.distance else outer.idle + 1
        outer.anchor, outer.distance = outer.iterate, distance
        _set_penalties(outer, here.values, gradients)
        state.outer = vars(outer)
        self._rebase(state, problem, outer, here, restored.design)
        self._test_for_end(state, evaluator, outer, restored, gradients)

    def _rebase(
        self, state: M, problem: Problem, outer: Outer, here: Measurement, restored: Vector
    ) -> None:
        outer.merit = float(state.lagrangian(problem)(here.values))
        self._follow_update(state, outer.merit, restored - here.design)

    def _test_for_end(
        self, state: M, evaluator: Evaluator, outer: Outer, latest: Measurement, gradients: Matrix
    ) -> None:
        problem = evaluator.problem
        if state.infeasible:
            if outer.growth > _MOST_GROWTH:
                state.stall("they cannot be met near this design")
        elif problem.random:
            return
        elif outer.idle >= _MOST_IDLE_UPDATES:
            state.conclude(self._optimality(state, evaluator), "the objective no longer falls")
        else:
            # The iterate's gradients are at hand, and tell whether the true test is worth its cost.
            rough = optimality(
                problem, latest.design, latest.values, gradients, outer.first_gradients
            )
            state.converged = rough <= _SHARP and self._optimality(state, evaluator) <= _SHARP


def _offer(state: MultiplierState, problem: Problem, outer: Outer, found: Measurement) -> bool:
    """Make it the answer if it is better. Random values cannot tell that: the latest is taken."""
    allowed = problem.tolerances + FEASIBILITY_ERRORS * found.errors[1:]
    excess = float(np.max(problem.violations(found.values) - allowed, initial=0.0))
    better = excess < outer.excess or (
        excess == outer.excess and (problem.random or found.values[0] < state.objective)
    )
    if better:
        state.design, state.objective, outer.excess = found.design, float(found.values[0]), excess
        state.infeasible, violation = excess > 0, problem.violation(found.values)
        state.message = f"the constraints are violated by {violation:.6g}" * state.infeasible
    return better


def _set_penalties(outer: Outer, values: Vector, gradients: Matrix) -> None:
    """Such that each constraint's wall has the same curvature, whatever its unit."""
    slopes, diagonal = np.linalg.norm(gradients * outer.lengths, axis=1), outer.lengths.size**0.5
    outer.slope = max(float(slopes[0]), _SLOPE_MEMORY * outer.slope) or abs(values[0]) or 1.0
    steepness = np.maximum(slopes[1:], np.abs(values[1:]) / diagonal)
    outer.curvature = _STIFFNESS * outer.growth * outer.slope / diagonal
    outer.penalties = outer.curvature / np.where(steepness > 0, steepness, 1.0) ** 2
