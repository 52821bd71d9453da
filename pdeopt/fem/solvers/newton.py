"""Newton's method, judged by its corrections and not by residuals, which have units.

The line search is Deuflhard's natural monotonicity test: a step is good if the correction that
follows it, with the same Jacobian, is shorter.
"""

import logging
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from mpi4py import MPI  # isort: skip  (DOLFINx finds libmpi only after this)

import numpy as np
from dolfinx import fem, la
from petsc4py import PETSc

from pdeopt.core.arrays import Vector
from pdeopt.fem.forms.assembly import Assembler, assemble, owned
from pdeopt.fem.solvers.accuracy import ROUNDING
from pdeopt.fem.solvers.newton_settings import Newton
from pdeopt.fem.solvers.operators import Operator
from pdeopt.system.errors import SolveError
from pdeopt.system.words import counted

log = logging.getLogger(__name__)

_NOISE = 1e-7  # a correction this small that no longer shrinks is the residual's own rounding
_ROUNDED_TERMS = 100 * ROUNDING  # of the terms of a row: a residual that cannot fall further
_FED_SHARE = 1e-4  # of what the other unknowns feed into it: the least size of an unknown
_MOVED_SHARE = 0.1  # of the largest relative change: an unknown that a step is judged by
_SHORTEST_STEP = 1e-14
_SHORT_STEP, _MOST_SHORT_STEPS = 0.2, 4  # so many in a row, and steps of the load are faster
_LEAST_LOAD_STEP = 2.0**-12
_ITERATIONS_IN_A_LOAD_STEP = 15
_MOST_DEVIATION = 0.5  # from the tangent, over its length: beyond it may lie another branch
_NUDGE = 1e-3
# Relative errors that an iterative solver may leave. The next correction mends those of a step,
# and the correction that judges a step is only measured, or added when it is already negligible.
_STEP_ERROR, _LOOK_AHEAD_ERROR = 1e-4, 1e-2


class NewtonSolver:
    """Solves R(u) = 0, with the Dirichlet values in `operator.dirichlet_values`. Collective.

    Args:
        residual: R.
        u: Holds the first guess, and then the solution.
        operator: The Jacobian.
        settings: The user's settings.
        options: PETSc options of the model; of those for SNES, the few that have a meaning here
            override `settings`, as do those in PETSC_OPTIONS.
    """

    def __init__(
        self,
        residual: Assembler,
        u: fem.Function,
        operator: Operator,
        settings: Newton,
        options: Mapping[str, Any],
    ) -> None:
        self._residual, self._u, self._operator = residual, u, operator
        self._comm = u.function_space.mesh.comm
        given = {**options, **PETSc.Options().getAll()}
        self._settings, self._monitor = _overridden(settings, given), "snes_monitor" in given
        self._load, self._step = fem.Function(u.function_space), fem.Function(u.function_space)
        self._offset: Vector | float = 0.0
        self.iterations = 0

    def solve(self, safe: bool) -> None:
        """Try the ways to a root in turn, from the one least likely to find a far one."""
        u, prescribed, settings = (
            self._u.x.array,
            self._operator.dirichlet_values.x.array,
            self._settings,
        )
        self._safe, self._offset, self._reached, self.iterations = safe, 0.0, 0.0, 0
        self._least = ROUNDING * self._sizes(u)
        guess, target = u.copy(), prescribed.copy()
        ways: list[Callable[[], object]] = [self._damped, self._follow_load, self._full]
        if not settings.line_search:
            ways = [self._full, self._follow_load]
        if settings.load_steps > 1:
            ways = [self._follow_load]
        causes = []
        for way in [*ways, self._nudged]:
            u[:], prescribed[:], self._offset = guess, target, 0.0
            try:
                way()
                return
            except SolveError as error:
                causes.append(str(error).rstrip("."))
                log.info("Newton's method failed (%s), and tries its next way", causes[-1])
        raise SolveError(
            f"Newton's method did not converge ({causes[0]}), and in small steps it reached"
            f" {self._reached:.0%} of the load. The equation may have no solution for this design"
            " and sample, or lack a boundary condition, or need a better guess,"
            " Unknown(initial=...), or other settings, PDE(newton=Newton(...))."
        )

    def _damped(self) -> None:
        self._iterate(self._settings.iterations, damped=True)

    def _full(self) -> None:
        self._iterate(self._settings.iterations, damped=False)

    def _nudged(self) -> None:
        """Start beside a guess that has no regular Jacobian, as 0 has none for a power of u."""
        try:
            self._operator.solve_random_load(self._safe)
        except SolveError:
            values, size = owned(self._u), self._sizes(self._u.x.array).max() or 1.0
            values += _NUDGE * size * np.random.default_rng(self._comm.rank).random(values.size)
            self._u.x.scatter_forward()
            # The first step overshoots far, and Newton's method comes back from there only slowly.
            self._iterate(4 * self._settings.iterations, damped=False)
            self._operator.solve_random_load(self._safe)
        else:
            raise SolveError("the first guess is regular")

    def _follow_load(self) -> None:
        """Take the first guess's residual away in steps, each of which stays near its tangent."""
        u, prescribed, settings = (
            self._u.x.array,
            self._operator.dirichlet_values.x.array,
            self._settings,
        )
        guess, target, reached = u.copy(), prescribed.copy(), u.copy()
        load = assemble(self._residual, self._load).copy()
        longest = 1 / settings.load_steps
        step, self._reached = 0.25 if settings.load_steps == 1 else longest, 0.0
        while self._reached < 1:
            rest = 1.0 - self._reached - step
            rest = rest if rest > _LEAST_LOAD_STEP * step else 0.0
            u[:], prescribed[:], self._offset = (
                reached,
                target + rest * (guess - target),
                rest * load,
            )
            try:
                tangent = self._iterate(min(settings.iterations, _ITERATIONS_IN_A_LOAD_STEP), False)
                deviation = self._contraction(tangent, u - reached - tangent, reached)
                if deviation > _MOST_DEVIATION:
                    raise SolveError("the solution jumps")
            except SolveError:
                step = min(step, 1.0 - self._reached) / 2
                if step < _LEAST_LOAD_STEP * longest:
                    raise
            else:
                self._reached, reached = 1.0 - rest, u.copy()
                step = min(2 * step if deviation < _MOST_DEVIATION / 2 else step, longest)

    def _iterate(self, most: int, damped: bool) -> Vector:
        """Converge or raise `SolveError`. Returns the first correction."""
        u, first, short_steps = self._u.x.array, None, 0
        for _ in range(most):
            self._operator.update()
            start, step = u.copy(), self._correction(_STEP_ERROR)
            before, first = owned(self._load).copy(), step if first is None else first
            self.iterations += 1
            change = self._relative(step, start).max()
            log.debug("Newton iteration %d: relative correction %.1e", self.iterations, change)
            if self._monitor and self._comm.rank == 0:
                print(f"  {self.iterations} SNES relative correction {change:.6e}", flush=True)
            if change <= self._settings.tolerance:
                self._finish(start + step)
                return first
            length = 1.0
            while True:
                u[:] = start + length * step
                following, contraction = self._look_ahead(step, start)
                if length == 1 and following is not None:
                    if self._relative(following, u).max() <= self._settings.tolerance:
                        self._finish(u + following)
                        return first
                    if contraction > 0.5 and self._is_rounding(change, before):
                        self._finish(u)
                        return first
                if contraction < (1 - length / 4 if damped else np.inf):
                    break
                length *= 0.5 if contraction < 10 or not damped else 0.1
                if length < _SHORTEST_STEP:
                    raise SolveError("no step brings it closer")
            short_steps = short_steps + 1 if length < _SHORT_STEP else 0
            if short_steps == _MOST_SHORT_STEPS:
                raise SolveError("its steps stay short")
        raise SolveError(f"not in {counted(most, 'iteration')}")

    def _look_ahead(self, step: Vector, start: Vector) -> tuple[Vector | None, float]:
        """The correction at a trial state, if it has one, and its length over that of the step."""
        try:
            following = self._correction(_LOOK_AHEAD_ERROR)
        except SolveError:
            return None, np.inf
        return following, self._contraction(step, following, start)

    def _correction(self, error: float) -> Vector:
        """The Newton step from the present state, with the Jacobian as it was last assembled."""
        operator, work, u = self._operator, self._load.x, self._u.x.array
        work.array[:] = 0.0
        self._residual.add_to(self._load)
        # New boundary values enter through the Jacobian, or they would crush the first cells.
        gap = (u - operator.dirichlet_values.x.array)[operator.dirichlet_dofs]
        if self._comm.allreduce(bool(gap.any()), MPI.LOR):
            fem.apply_lifting(work.array, [operator.form.plain], [operator.conditions], [u], -1.0)
        work.scatter_reverse(la.InsertMode.add)
        owned(self._load)[:] -= self._offset
        operator.solve(self._load, self._step, safe=self._safe, update=False, tolerance=error)
        self._step.x.array[operator.dirichlet_dofs] = gap
        return -self._step.x.array

    def _finish(self, solution: Vector) -> None:
        prescribed = self._operator.dirichlet_dofs
        self._u.x.array[:] = solution
        self._u.x.array[prescribed] = self._operator.dirichlet_values.x.array[prescribed]

    def _is_rounding(self, change: float, before: Vector) -> bool:
        """Whether a full step failed to help only because the residual is all rounding."""
        if change <= _NOISE:
            return True
        after, terms = owned(self._load), self._operator.term_sizes(owned(self._u))
        verdicts = (np.abs(after) <= _ROUNDED_TERMS * terms).all(), np.array_equal(before, after)
        return any(self._comm.allreduce(bool(verdict), MPI.LAND) for verdict in verdicts)

    def _contraction(self, step: Vector, following: Vector, state: Vector) -> float:
        """The length of `following` over that of `step`, for the best unknown that the step moved.

        The others may have to wait: one that is fed by the square of another does not move at all
        in the first step from 0.
        """
        changes = self._relative(step, state)
        if changes.max() <= self._settings.tolerance:
            return 0.0
        moved = changes >= _MOVED_SHARE * changes.max()
        return float(np.min(self._sizes(following)[moved] / self._sizes(step)[moved]))

    def _relative(self, step: Vector, state: Vector) -> Vector:
        """The size of a step in each unknown, over the size of that unknown."""
        scaling = self._operator.scaling
        sizes = np.maximum(self._sizes(state), self._sizes(state + step))
        fed = scaling.units * (scaling.blocks * (sizes / scaling.units)).max(axis=1)
        sizes = np.max([sizes, _FED_SHARE * fed, self._least], axis=0)
        return self._sizes(step) / np.where(sizes > 0, sizes, 1.0)

    def _sizes(self, values: Vector) -> Vector:
        return self._operator.scaling.sizes(values)


def _overridden(settings: Newton, options: Mapping[str, Any]) -> Newton:
    changes: dict[str, Any] = {}
    for key in {"snes_rtol", "snes_stol"} & options.keys():
        changes["tolerance"] = max(changes.get("tolerance", ROUNDING), float(options[key]))
    if "snes_max_it" in options:
        changes["iterations"] = max(int(options["snes_max_it"]), 1)
    if "snes_linesearch_type" in options:
        changes["line_search"] = options["snes_linesearch_type"] not in ("basic", "none")
    return replace(settings, **changes)
