"""The usual workflow: a fixed sample average, minimized by PETSc TAO."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from pdeopt.arrays import Mask, Matrix, Vector
from pdeopt.errors import InputError, RunError
from pdeopt.evaluator import Evaluator
from pdeopt.optimizers.base import Optimizer, State
from pdeopt.optimizers.reading import (
    Reading,
    check_measures,
    equalities,
    evaluate_evenly,
    least_samples,
)
from pdeopt.problem import Problem
from pdeopt.settings import Count, Fraction

_REPLAYS_PER_SOLVE = 16


@dataclass(kw_only=True)
class TAOState(State):
    origin: Vector
    tape: list[Matrix] = field(default_factory=list)
    """Every answer that TAO was given: a row for each output, its value and then its gradient."""
    violation: float = np.inf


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
        _petsc()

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
            reason = self._solve(_Scaled(problem, state.origin, answer))
        except _Pause:
            return state
        state.converged = True
        if not state.infeasible:
            state.message = f"TAO stopped with {reason}"
        return state

    def _samples(self, problem: Problem) -> int:
        return max(self.batch_size, least_samples(problem)) if problem.random else 1

    def _solve(self, scaled: _Scaled) -> str:
        PETSc = _petsc()
        problem = scaled.problem
        with ExitStack() as cleanup:

            def kept(thing: Any) -> Any:
                cleanup.callback(thing.destroy)
                return thing

            def vector(entries: Vector) -> Any:
                return kept(PETSc.Vec().createWithArray(entries.copy(), comm=PETSc.COMM_SELF))

            def objective(_: Any, point: Any, gradient: Any) -> float:
                row = scaled.at(point.array_r)[0]
                gradient.array[:] = row[1:]
                return float(row[0])

            def constrain(rows: Mask, sign: float, set_values: Any, set_jacobian: Any) -> None:
                shape = int(rows.sum()), problem.space.size

                def values(_: Any, point: Any, out: Any) -> None:
                    out.array[:] = sign * scaled.at(point.array_r)[1:][rows, 0]

                def jacobian(_: Any, point: Any, out: Any, __: Any) -> None:
                    out.getDenseArray()[:] = sign * scaled.at(point.array_r)[1:][rows, 1:]
                    out.assemble()

                if rows.any():
                    matrix = kept(PETSc.Mat().createDense(shape, comm=PETSc.COMM_SELF).setUp())
                    set_values(values, vector(np.zeros(shape[0])))
                    set_jacobian(jacobian, matrix, matrix)

            tao = kept(PETSc.TAO().create(PETSc.COMM_SELF))
            tao.setType("almm" if problem.constraints else "bqnls")
            tao.setSolution(vector(np.zeros(problem.space.size)))
            tao.setObjectiveGradient(objective, vector(np.zeros(problem.space.size)))
            tao.setVariableBounds([vector(bound) for bound in scaled.bounds(PETSc.INFINITY)])
            equal = equalities(problem)
            constrain(equal, 1.0, tao.setEqualityConstraints, tao.setJacobianEquality)
            # TAO's inequalities are at least 0.
            constrain(~equal, -1.0, tao.setInequalityConstraints, tao.setJacobianInequality)
            tao.setTolerances(gatol=self.tolerance * scaled.slope, grtol=0.0, gttol=0.0)
            if problem.constraints:
                tao.setConstraintTolerances(catol=scaled.constraint_tolerance, crtol=0.0)

            options = PETSc.Options()
            for name, value in self._options(problem).items():
                if not options.hasName(name):
                    options[name] = value
                    cleanup.callback(options.delValue, name)
            tao.setFromOptions()
            try:
                tao.solve()
            except PETSc.Error as error:
                raise error.__cause__ or RunError(f"TAO failed: {error}") from None
            names = {code: name for name, code in vars(PETSc.TAO.ConvergedReason).items()}
            return names[tao.getConvergedReason()]

    def _options(self, problem: Problem) -> dict[str, Any]:
        """The budget, not a count of TAO's, ends a run."""
        inner = "tao_almm_subsolver_" if problem.constraints else ""
        options: dict[str, Any] = {"tao_almm_type": "phr", "tao_max_it": 60} if inner else {}
        return options | {
            f"{inner}tao_type": "bqnls",
            f"{inner}tao_bqnls_mat_lmvm_hist_size": self.pairs,
            f"{inner}tao_max_it": 10**4,
            f"{inner}tao_max_funcs": 10**9,
        }


class _Scaled:
    """The problem as TAO sees it: from the origin, in variables and outputs of order one."""

    def __init__(
        self, problem: Problem, origin: Vector, answer: Callable[[int, Vector], Matrix]
    ) -> None:
        self.problem, self._origin, self._answer = problem, origin, answer
        self._unit = problem.space.span * np.sqrt(
            problem.space.weights.sum() / problem.space.weights
        )
        self._count, self._point, self._rows = 0, np.zeros(origin.size), answer(0, origin)
        sizes = np.linalg.norm(self._rows[:, 1:] * self._unit, axis=1)
        self._sizes = np.where(sizes > 0, sizes, 1.0)
        self._sizes[1:] *= CSCALE
        self.slope = 1.0
        tolerances = [constraint.tolerance for constraint in problem.constraints]
        self.constraint_tolerance = float(np.min(tolerances / self._sizes[1:], initial=np.inf))

    def bounds(self, infinity: float) -> list[Vector]:
        sides = self.problem.space.lower, self.problem.space.upper
        return [np.clip((side - self._origin) / self._unit, -infinity, infinity) for side in sides]

    def at(self, point: Vector) -> Matrix:
        if not np.array_equal(point, self._point):
            self._count, self._point = self._count + 1, point.copy()
            design = self.problem.space.clip(self._origin + self._unit * point)
            self._rows = self._answer(self._count, design)
        return self._rows * np.append(1.0, self._unit) / self._sizes[:, None]


CSCALE = 0.1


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


def _petsc() -> Any:
    try:
        from mpi4py import MPI  # noqa: F401, I001  (it finds the MPI library for PETSc)
        from petsc4py import PETSc
    except ImportError as error:
        raise InputError(f"tao needs petsc4py ({error}). Install it, or use auto.") from None
    return PETSc
