"""The usual workflow: a fixed sample average, minimized by PETSc TAO."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from pdeopt.core.arrays import Matrix, Vector
from pdeopt.core.evaluator import COST_ROUND_OFF, Evaluator
from pdeopt.core.model import signed_violation
from pdeopt.core.optimality import OPTIMAL
from pdeopt.core.problem import Problem
from pdeopt.core.scales import step_lengths
from pdeopt.core.settings import Count, Fraction
from pdeopt.optimizers.base import Optimizer, State
from pdeopt.optimizers.batch_estimate import (
    BatchEstimate,
    check_measures,
    least_samples,
    sum_sobol,
)
from pdeopt.optimizers.ending import Ending
from pdeopt.optimizers.tao.solve import Frame, iterations_limited, petsc, solve
from pdeopt.system.errors import RunError

logger = logging.getLogger(__name__)

_REPLAYS_PER_SOLVE = 16  # replaying a design costs far less than solving one
_USUAL_SAMPLES = 16  # as a careful user might fix them: a power of two, for Sobol's points
_FAILURE_RISE = 0.1  # of the first values: enough to reject a step, too little to wreck the next
_CLEARLY_OPTIMAL = 0.01 * OPTIMAL  # ALMM gains seldom, as most of its designs are infeasible
_PATIENCE = 10  # designs without a gain, after which such a design ends the run
_MOST_IDLE = 40  # more than a line search takes, so the leg has nothing more to give
_LONGEST_LEG = 60  # designs, and `_PATIENCE` for each variable; then new lengths may help
_LEAST_GAIN = 1e-10  # relative; less is within a solver's error
_LARGEST_MULTIPLIER = 10.0  # in units in which all gradients have length one; it is seldom more
# ALMM's penalty may be too weak to bound its subproblem, or to keep it near the constraints.
_STIFFENING, _STIFFEST = 10.0, 1e3
_RUNAWAY = 1e3  # a fall of so many times what the first gradient promised over the lengths
_NEARLY_FEASIBLE = 1e-3  # in lengths: a leg that ends so near the constraints has not failed


@dataclass(kw_only=True)
class TAOState(State):
    """A *leg* is one run of TAO, from `origin`. Another follows if it ends short of an optimum."""

    origin: Vector
    tape: list[Matrix] = field(default_factory=list)
    """What TAO was told in this leg: a row for each output, its value and then its gradient."""
    violation: float = np.inf
    """That of `design`; 0 if it is feasible."""
    lengths: Vector | None = None
    stiffness: float = 1.0
    best: Matrix | None = None
    """The rows at `design`."""
    last: Vector | None = None
    """The latest design of this leg that is nearly feasible."""
    idle: int = 0
    """The designs since the last gain."""
    optimality: float = math.inf
    ending: dict[str, Any] = field(default_factory=dict)


class _Pause(Exception):
    """Leaves TAO's loop at the end of a step."""


class _LegEnds(Exception):
    """Leaves TAO's loop for good, with the reason."""


@dataclass(frozen=True, kw_only=True)
class TAO(Optimizer[TAOState]):
    """A fixed sample average, minimized by PETSc TAO: the usual workflow, and the baseline.

    TAO runs BQNLS, a bounded L-BFGS, and around it ALMM, an augmented Lagrangian, if there are
    constraints. `PETSC_OPTIONS` can change its solvers. Not collective. See docs/methods/tao.md.

    Args:
        samples: The number N of samples, which serve at every design: the first points of a
            scrambled Sobol sequence. Default: 16, or what the risk measures need; 1 without noise.
        pairs: The number of corrections that L-BFGS keeps. Default: 20.
        tolerance: TAO stops when the gradient has fallen by this factor, and starts anew unless the
            design then passes the test of optimality. A value above 1e-4 also loosens that test.
            Default: 1e-8.

    Example:
        >>> from pdeopt import minimize
        >>> from scipy.optimize import rosen, rosen_der
        >>> box = [(-2, 0.5), (-2, 2)]
        >>> minimize(rosen, [-1.2, 1.0], TAO(), jac=rosen_der, bounds=box).x.round(3)
        array([0.5 , 0.25])
    """

    name: ClassVar[str] = "tao"
    columns: ClassVar[tuple[str, ...]] = ("violation",)
    batch_settings = ("samples",)

    samples: Count | None = None
    pairs: Count = 20
    tolerance: Fraction = 1e-8

    @property
    def batch_size(self) -> int:
        return self.samples or _USUAL_SAMPLES

    def check(self, problem: Problem) -> None:
        super().check(problem)
        check_measures(problem, self.name, self.samples)
        petsc()

    def memory(self, problem: Problem) -> float:
        designs = self.default_budget(problem) / self._samples(problem)
        return 8.0 * problem.space.size * (len(problem.risks) * designs + 4 * self.pairs)

    def start(self, problem: Problem) -> TAOState:
        return TAOState(design=problem.space.start, origin=problem.space.start)

    def advance(self, state: TAOState, evaluator: Evaluator) -> TAOState:
        """TAO's state cannot be stored, so each step starts it anew and replays the tape."""
        problem = evaluator.problem
        samples = np.arange(self._samples(problem))
        if state.best is None:
            solver = "ALMM, for the constraints" if problem.constraints else "BQNLS"
            logger.info("runs %s, on a fixed batch of %d", solver, samples.size)
        evaluator.reserve(samples.size)

        def evaluate(design: Vector, trial: bool = True) -> BatchEstimate | None:
            found = BatchEstimate.of(sum_sobol(evaluator, design, samples, trial=trial), problem)
            return found and replace(found, errors=0 * found.errors)  # the average is the problem

        if state.lengths is None:  # also in older checkpoints, whose tapes are in other lengths
            state.origin, state.tape = state.design, []
        if not state.tape:
            first = evaluate(state.origin, trial=False)
            if first is None:
                raise RunError("tao cannot begin: the model fails at the starting design.")
            if state.lengths is None:
                state.lengths = step_lengths(problem.space, first.gradients, state.origin)
            _record(state, state.origin, first, problem)
            return state
        # Steps lengthen with the tape, which keeps the replays in proportion to the solves.
        last = len(state.tape) + 1 + len(state.tape) // (_REPLAYS_PER_SOLVE * samples.size)

        def oracle(count: int, design: Vector) -> Matrix:
            if count == len(state.tape):
                self._watch(state, problem)
                if count == last or evaluator.remaining < samples.size - COST_ROUND_OFF:
                    raise _Pause
                found = evaluate(design) if np.isfinite(design).all() else None
                _record(state, design, found, problem)
            return state.tape[count]

        assert state.lengths is not None
        frame = Frame(state.origin, state.lengths, state.stiffness)
        try:
            reason = solve(problem, frame, oracle, self.pairs, self.tolerance)
        except _Pause:
            return state
        except _LegEnds as end:
            reason = str(end)
        self._after_leg(state, problem, evaluate, f"TAO stopped with {reason}")
        return state

    def _watch(self, state: TAOState, problem: Problem) -> None:
        """End a leg that has nothing left to gain, or that runs away."""
        enough = OPTIMAL if state.idle >= _MOST_IDLE else _CLEARLY_OPTIMAL
        if state.idle >= _PATIENCE and state.optimality <= enough:
            raise _LegEnds("no further gain")
        groups = problem.space.groups.max() + 1
        crawls = groups > 1 and len(state.tape) > _LONGEST_LEG + _PATIENCE * groups
        if not problem.constraints and (crawls or state.idle >= _MOST_IDLE):
            raise _LegEnds("steps that gain too little")
        first, latest = state.tape[0], state.tape[-1]
        promise = np.abs(first[0, 1:]) @ state.lengths
        fallen = first[0, 0] - latest[0, 0] > _RUNAWAY * promise
        if fallen and not _nearly_feasible(state, latest, problem) and state.stiffness < _STIFFEST:
            raise _LegEnds("an objective that falls without bound outside the constraints")

    def _after_leg(
        self,
        state: TAOState,
        problem: Problem,
        evaluate: Callable[[Vector], BatchEstimate | None],
        reason: str,
    ) -> None:
        """Conclude, or prepare the next leg."""
        assert state.best is not None
        ending, tolerance = Ending(**state.ending), max(OPTIMAL, self.tolerance)
        state.ending = vars(ending)
        state.idle = 0
        if iterations_limited() or state.optimality <= tolerance:
            ending.optimality = state.optimality
        elif problem.constraints and state.stiffness < _STIFFEST:
            logger.info("%s, short of an optimum: it goes on with a stiffer penalty", reason)
            state.origin = state.design if state.last is None else state.last
            state.tape, state.last, state.stiffness = [], None, _STIFFENING * state.stiffness
            return
        elif restart := ending.at_standstill(
            problem, state.design, _estimate(state.best), evaluate, tolerance
        ):
            state.origin, state.lengths, state.tape = restart.point, restart.lengths, []
            _record(state, restart.point, restart.estimate, problem)
            return
        state.conclude(ending.optimality, reason, tolerance)
        state.message = state.message or reason

    def _samples(self, problem: Problem) -> int:
        count = max(self.batch_size, problem.least_batch, least_samples(problem))
        return count if problem.random else 1


def _record(
    state: TAOState, design: Vector, estimate: BatchEstimate | None, problem: Problem
) -> None:
    """Put the estimate on the tape, and keep the best design: feasible first, then the lowest."""
    state.idle += 1
    if estimate is None:
        # Worse than all that came before, so that the line search turns back.
        seen = np.array([rows[:, 0] for rows in state.tape])
        seen[:, 1:] = signed_violation(seen[:, 1:], problem.equalities)
        barrier = np.zeros_like(state.tape[0])
        barrier[:, 0] = seen.max(axis=0) + _FAILURE_RISE * np.abs(seen[0])
        state.tape.append(barrier)
        return
    rows = np.column_stack([estimate.values, estimate.gradients])
    state.tape.append(rows)
    violation = problem.violation(estimate.values) * (not estimate.satisfied(problem).all())
    ending = Ending(**state.ending)
    state.ending = vars(ending)
    if _nearly_feasible(state, rows, problem):
        state.last = design
    gain = state.objective - estimate.values[0]
    if state.best is None or violation or state.violation:
        better = state.best is None or violation < state.violation
    else:
        # A design may be lower only because it uses up a constraint's tolerance.
        blur = max(_price_of_violation(state, each, problem) for each in (state.best, rows))
        blur += _LEAST_GAIN * abs(state.objective)
        better = gain > blur or (
            gain >= -blur and ending.measure(problem, design, estimate) < state.optimality
        )
        if gain > blur:
            state.idle = 0
    if better:
        ending.note(problem, design, estimate.gradients)
        state.idle *= not state.violation
        state.design, state.best, state.violation = design, rows, violation
        state.optimality = math.inf if violation else ending.measure(problem, design, estimate)
        estimate.report(state, problem)
    state.log = {"violation": state.violation}


def _estimate(rows: Matrix) -> BatchEstimate:
    return BatchEstimate(rows[:, 0], 0 * rows[:, 0], rows[:, 1:], 0 * rows[:, 1:], [])


def _distances(state: TAOState, rows: Matrix, problem: Problem) -> Vector:
    """To each constraint, in lengths: 0 if it is met, and infinite if its slope shows no way."""
    violations, slopes = problem.violations(rows[:, 0]), np.abs(rows[1:, 1:]) @ state.lengths
    return np.divide(violations, slopes, out=np.where(violations > 0, np.inf, 0), where=slopes > 0)


def _nearly_feasible(state: TAOState, rows: Matrix, problem: Problem) -> bool:
    return bool((_distances(state, rows, problem) < _NEARLY_FEASIBLE).all())


def _price_of_violation(state: TAOState, rows: Matrix, problem: Problem) -> float:
    """At most what the objective gains by violations within the tolerances."""
    work = np.abs(rows[0, 1:]) @ state.lengths
    return float(
        _LARGEST_MULTIPLIER
        * work
        * np.minimum(_distances(state, rows, problem), _NEARLY_FEASIBLE).sum()
    )
