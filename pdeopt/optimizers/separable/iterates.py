"""The course of a method that takes one batch a step: mma, oc, and auto on densities."""

from __future__ import annotations

import logging
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from pdeopt.core.arrays import Array, Mask, Matrix, Vector
from pdeopt.core.optimality import OPTIMAL, optimality
from pdeopt.core.problem import Problem
from pdeopt.optimizers.base import FEASIBILITY_ERRORS
from pdeopt.optimizers.batch_estimate import PENALTY_MARGIN, BatchEstimate, merit
from pdeopt.optimizers.separable.lengths import is_density, lengths

logger = logging.getLogger(__name__)

MOMENTUM = 0.7  # averages about three batches: more would lag behind the design
MOVE = 0.2  # of a length: the usual move limit of topology optimization
_NOISE_MEMORY = 0.9  # one batch gives one draw of the noise, so about ten are averaged
PATIENCE = 10  # steps over which a pace or a violation must last before it is believed
_LINEAR_TOLERANCE = 1e-12  # a relative change of a gradient that is round-off
_STALE = 3.0  # a gradient that changes by so many times its noise has outdated its running mean
_AVERAGING = 10  # the design is a mean over about one in so many of the iterates

_RECOVERABLE = 0.1  # in lengths: a violation that the next step can undo, by the slopes
_ALLOWED_RISE = 1.0  # of the Lagrangian, in predicted falls: a strict descent would cost solves
_MOST_REFUSALS = 4  # in a row; a step so short is taken, as chance or a kink must be the cause
_RECOVERY = 2.0  # the growth of the move limit with each step that is taken whole
_SHORTEST = 1e-9  # in lengths: if no longer step can be solved, the method is at an edge
_NEGLIGIBLE = 1e-3  # of the tolerance: steps so small end a run that is not optimal, as a stall
_HARMLESS = 0.1  # of a constraint's tolerance: a smaller surprise may be round-off
_MARK_DISTANCE = 0.05  # in lengths: far enough for slopes to differ, yet in the same valley

_NO_SLOPE = (
    "the objective does not respond to the densities, as a power of a density of 0 does not."
    " Start from grey"
)


class Secant(NamedTuple):
    """What a step has shown. The first design has a step of zeros."""

    step: Vector
    gradients: Matrix
    """Those at its beginning."""
    excess: Vector
    """By how much each output ended above its linearization, beyond noise and round-off."""


class Ending(NamedTuple):
    """The arguments of `State.conclude`."""

    optimality: float
    reason: str


@dataclass
class Iterates:
    """`values` (1 + m,) and `gradients` (1 + m, n) hold at the last point that was accepted.

    They are averaged where they are noisy, and `power` is the variance of each entry of one batch's
    gradients. After `move`, that point is `previous`, and `point` is a trial for `observe` to
    judge. `design` is the incumbent.
    """

    point: Vector
    previous: Vector
    design: Vector
    values: Vector
    gradients: Matrix
    power: Matrix
    linear: Mask
    """The constraints whose gradient is exact and has not changed in the last step."""
    exact: Mask
    """The constraints on which the samples agree."""
    latest: dict[str, Any] | None = None
    """The estimate that belongs to `design`: a feasible one, if there was any."""
    count: int = 0
    overdue: int = 0
    """For how many steps an exact constraint has been violated."""
    falls: list[float] = field(default_factory=list)
    """The objective's latest first-order changes as `design` moved."""
    multipliers: Vector | None = None
    """Those of the step to `point`, if the update has any."""
    stride: float = 1.0
    """The share of the move limit that the next step may use."""
    refusals: int = 0
    """How often the step to `point` has been halved."""
    marks: list[Array] = field(default_factory=list)
    """A point some way back, its gradients, and the gradients as far back again."""

    @classmethod
    def start(cls, problem: Problem, design: Vector) -> Iterates:
        rows = np.zeros((len(problem.risks), design.size))
        none = np.zeros(len(problem.constraints), dtype=bool)
        return cls(design, design, design, rows[:, 0], rows, rows, none, none)

    @property
    def restoring(self) -> bool:
        """Whether steps should seek feasibility alone, which noise would otherwise keep away."""
        return self.overdue >= PATIENCE and bool(self.power[0].any())

    def change(self, problem: Problem) -> float:
        """The largest move of a variable in the step to `point`, as a share of its length."""
        step = np.abs(self.point - self.previous)
        return float(np.max(step / lengths(problem.space, self.previous)))

    def ending(self, problem: Problem, tolerance: float, strict: bool = False) -> Ending | None:
        """Why to stop, or None to go on. Small steps are a reason only at an optimal design.

        Args:
            problem: The one being solved.
            tolerance: Steps are small if no variable moves more than this share of its length, or
                the objective changes by less than this share of what its slopes offer.
            strict: As in `optimality`.
        """
        change = self.change(problem)
        if self.count and self.refusals > _MOST_REFUSALS and change < _SHORTEST:
            optimality = 1.0 if problem.random else self.optimality(problem, strict)
            return Ending(optimality, "the model could not solve even the shortest step")
        if problem.random or self.refusals or not self.count:
            return None
        offered = np.abs(self.gradients[0]) @ lengths(problem.space, self.previous)
        slow = self.count >= PATIENCE and np.mean(self.falls) <= tolerance * offered
        if change > tolerance and not slow:
            return None
        # Solid beside void has no slope only if a sharp projection has settled every cell.
        if not offered and is_density(problem.space) and np.ptp(self.previous) < 0.5:
            return Ending(1.0, _NO_SLOPE)
        optimality = self.optimality(problem, strict)
        if self.overdue >= PATIENCE and self._violation_stays(problem, tolerance):
            return Ending(optimality, "the steps no longer lessen the violation of the constraints")
        if optimality > OPTIMAL and change > _NEGLIGIBLE * tolerance:
            return None
        cause = ", as longer ones failed or overshot" if self.stride < 1 else ""
        return Ending(optimality, f"the steps have shrunk to nothing{cause}")

    def optimality(self, problem: Problem, strict: bool = False) -> float:
        """That of `design`, for exact gradients.

        Slopes are measured against those of a design nearby: beside the start's, every slope in a
        flat valley is small. If `strict`, they are measured against each other alone.
        """
        if self.latest is None:
            return 1.0
        values, gradients = self.latest["values"], self.latest["gradients"]
        reference = self.marks[-1] if self.marks and not strict else gradients
        return optimality(problem, self.design, values, gradients, reference)

    def observe(
        self, problem: Problem, estimate: BatchEstimate | None, momentum: float
    ) -> Secant | None:
        """Take in the estimate at `point`, against a past of weight `momentum`.

        If there is none, or it shows that the step went too far, halve the step and return None.
        """
        if estimate is None or self._overshot(problem, estimate):
            self._halve(problem)
            return None
        step = self.point - self.previous
        excess = estimate.values - self.values - self.gradients @ step
        excess -= estimate.errors + np.append(0, _HARMLESS * problem.tolerances)
        secant = Secant(step, self.gradients, excess)
        if not self.refusals:
            self.stride = min(1.0, _RECOVERY * self.stride)
        self.refusals = 0
        self._average(estimate, momentum)
        self.overdue = 0 if estimate.satisfied(problem)[self.exact].all() else self.overdue + 1
        if self.restoring and self.overdue == PATIENCE:
            logger.info(
                "seeks feasibility alone, after %d steps that violate a constraint", PATIENCE
            )
        supersedes = estimate.supersedes(self.latest, problem)
        if supersedes and not self._incumbent_is_better(problem, estimate):
            self.latest = vars(estimate)
            if not self._averages(problem):
                self.design = self.point
        if not problem.random:
            self._mark(problem)
        return secant

    def move(self, problem: Problem, target: Vector, multipliers: Vector | None = None) -> None:
        """Go on to the next trial point."""
        self.previous, self.point, self.multipliers = self.point, target, multipliers
        step = target - self.previous
        if self._averages(problem):
            step = self._weight * (target - self.design)
            self.design = problem.space.clip(self.design + step)
        self.falls = [*self.falls, abs(float(self.gradients[0] @ step))][-PATIENCE:]

    def shift(self, change: Vector) -> None:
        """Add a constant to each output, as if it had always been there."""
        self.values = self.values + change
        if self.latest is not None:
            self.latest = self.latest | {"values": self.latest["values"] + change}

    @property
    def _weight(self) -> float:
        """Of `point` in `design`. The mean of the last tenth has far less noise than the last."""
        return 1.0 if self.overdue else min(1.0, _AVERAGING / self.count)

    def _overshot(self, problem: Problem, estimate: BatchEstimate) -> bool:
        """Whether the step broke a constraint badly, or raised the Lagrangian by much."""
        if not self.count or self.refusals >= _MOST_REFUSALS:
            return False
        # Over its slopes a violation becomes a distance, which does not depend on its units.
        slopes = np.abs(self.gradients[1:]) @ lengths(problem.space, self.previous)
        allowed = problem.violations(self.values) + _RECOVERABLE * slopes
        if not problem.satisfied(
            estimate.values, allowed + FEASIBILITY_ERRORS * estimate.errors[1:]
        ).all():
            return True
        if problem.random or self.multipliers is None:
            return False
        factors = np.append(1.0, self.multipliers)
        predicted = abs(factors @ self.gradients @ (self.point - self.previous))
        return bool(factors @ (estimate.values - self.values) > _ALLOWED_RISE * predicted)

    def _violation_stays(self, problem: Problem, tolerance: float) -> bool:
        """Whether the step to `point` changes no broken constraint by more than that share."""
        changes = np.abs(self.gradients[1:] @ (self.point - self.previous))
        stays = changes <= tolerance * problem.violations(self.values)
        return bool((stays | problem.satisfied(self.values)).all())

    def _halve(self, problem: Problem) -> None:
        back = (self.previous - self.point) / 2
        self.point = self.point + back
        self.stride, self.refusals = self.stride / 2, self.refusals + 1
        if self.count and self._averages(problem):
            self.design = problem.space.clip(self.design + self._weight * back)

    def _average(self, estimate: BatchEstimate, momentum: float) -> None:
        self.count += 1
        noisy = estimate.noise.any(axis=1)
        change = estimate.gradients - self.gradients
        steepest = np.abs(estimate.gradients[1:]).max(axis=1)
        self.linear = np.abs(change[1:]).max(axis=1) <= _LINEAR_TOLERANCE * steepest
        self.exact = estimate.errors[1:] == 0
        # A constraint whose slopes move by more than noise, as those of a stress do, would lag.
        squares = np.sum(change**2, axis=1)
        chance = _STALE**2 * np.maximum(self.power.sum(axis=1), np.sum(estimate.noise**2, axis=1))
        valid = np.divide(
            chance, squares, out=np.ones_like(chance), where=noisy & (squares > chance)
        )
        valid[0] = 1.0
        past = valid * min(momentum, 1 - 1 / self.count)
        carried = self.values + estimate.gradients @ (self.point - self.previous)
        self.values = estimate.values + past * (estimate.errors > 0) * (carried - estimate.values)
        self.gradients = estimate.gradients - (past * noisy)[:, None] * change
        fresh = np.maximum(1 - valid * _NOISE_MEMORY, 1 / self.count)
        self.power = self.power + fresh[:, None] * (estimate.noise**2 - self.power)

    def _mark(self, problem: Problem) -> None:
        point, gradients, *_ = self.marks or (self.point, self.gradients)
        far = np.abs(self.point - point) > _MARK_DISTANCE * lengths(problem.space, point)
        if far.any() or not self.marks:
            self.marks = [self.point, self.gradients, gradients]

    def _incumbent_is_better(self, problem: Problem, estimate: BatchEstimate) -> bool:
        """Steps may rise, so without noise `design` is the best feasible point, not the last."""
        if problem.random or self.latest is None:
            return False
        kept = BatchEstimate(**self.latest)
        # A design must not stay ahead of the optimum by using up a constraint's tolerance.
        prices = np.zeros(self.exact.size) if self.multipliers is None else self.multipliers
        old, new = (
            merit(e.values, PENALTY_MARGIN * abs(prices), problem) for e in (kept, estimate)
        )
        return bool(kept.satisfied(problem).all() and old < new)

    def _averages(self, problem: Problem) -> bool:
        """A mean of designs keeps an exact constraint only if that is linear."""
        return problem.random and bool(self.linear[self.exact].all())
