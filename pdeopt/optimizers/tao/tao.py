"""The usual workflow: a fixed sample average, minimized by PETSc TAO."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np

from pdeopt.arrays import Matrix, Vector
from pdeopt.errors import RunError
from pdeopt.evaluator import Evaluator
from pdeopt.optimizers.base import Optimizer, State
from pdeopt.optimizers.reading import (
    Reading,
    check_measures,
    evaluate_evenly,
    least_samples,
)
from pdeopt.optimizers.tao.solve import petsc, solve
from pdeopt.problem import Problem
from pdeopt.settings import Count, Fraction

_REPLAYS_PER_SOLVE = 16


@dataclass(kw_only=True)
class TAOState(State):
    origin: Vector
    tape: list[Matrix] = field(default_factory=list)
    """Every answer that TAO was given: a row for each output, its value and then its gradient."""
    violation: float = np.inf
    """That of `design`; 0 if it is feasible."""


class _Pause(Exception):
    """Leaves TAO's loop at the end of a step."""


@dataclass(frozen=True, kw_only=True)
class TAO(Optimizer[TAOState]):
    """A fixed sample average, minimized by PETSc TAO: the usual workflow, and the baseline.

    The same `samples` serve at every design. TAO runs BQNLS, a bounded L-BFGS with `pairs`
    corrections, and around it ALMM, an augmented Lagrangian, if there are constraints. It stops
    when the gradient has fallen by the factor `tolerance`. `PETSC_OPTIONS` can change all that.
    """

    name: ClassVar[str] = "tao"
    columns: ClassVar[tuple[str, ...]] = ("violation",)

    samples: Count | None = None
    pairs: Count = 20
    tolerance: Fraction = 1e-8

    @property
    def batch_size(self) -> int:
        return self.samples or 16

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
        evaluator.reserve(samples.size)
        # Steps lengthen with the tape, which keeps the replays in proportion to the solves.
        last = len(state.tape) + 1 + len(state.tape) // (_REPLAYS_PER_SOLVE * samples.size)

        def answer(count: int, design: Vector) -> Matrix:
            if count == len(state.tape):
                if count == last or evaluator.remaining < samples.size - 1e-9:
                    raise _Pause
                reading = Reading.of(evaluate_evenly(evaluator, design, samples), problem)
                _record(state, design, reading, problem)
            return state.tape[count]

        try:
            reason = solve(problem, state.origin, answer, self.pairs, self.tolerance)
        except _Pause:
            return state
        state.converged = True
        if not state.infeasible:
            state.message = f"TAO stopped with {reason}"
        return state

    def _samples(self, problem: Problem) -> int:
        return max(self.batch_size, least_samples(problem)) if problem.random else 1


def _record(state: TAOState, design: Vector, reading: Reading | None, problem: Problem) -> None:
    """Put the answer on the tape, and keep the best design: feasible first, then the lowest."""
    if reading is None:
        if not state.tape:
            raise RunError("tao cannot begin: the model fails at the starting design.")
        # Worse than all that came before, so that the line search turns back.
        seen = np.array([rows[:, 0] for rows in state.tape])
        wall = np.zeros_like(state.tape[0])
        wall[:, 0] = seen.max(axis=0) + 0.1 * np.abs(seen[0])
        state.tape.append(wall)
        return
    state.tape.append(np.column_stack([reading.values, reading.gradients]))
    reading = replace(reading, errors=0 * reading.errors)  # the sample average is the problem
    violation = problem.violation(reading.values) * (not reading.holds(problem).all())
    if len(state.tape) == 1 or (violation, reading.values[0]) < (state.violation, state.objective):
        state.design, state.violation = design, violation
        reading.report(state, problem)
    state.log = {"violation": state.violation}
