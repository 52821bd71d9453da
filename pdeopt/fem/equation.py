"""Solving R(u) = 0 with Dirichlet data: in one step if R is linear, and else by Newton's method."""

from typing import Any

from mpi4py import MPI  # isort: skip  (DOLFINx finds libmpi only after this)

import numpy as np
import ufl
from dolfinx import fem, la
from petsc4py import PETSc
from ufl.algorithms import extract_coefficients, extract_type

from pdeopt.errors import InputError, SolveError, require
from pdeopt.fem.formulas import derivative
from pdeopt.fem.jit import compile_form
from pdeopt.fem.linear import Kind
from pdeopt.fem.nodal import NodalData
from pdeopt.fem.operators import Operator, assemble, owned

_LEAST_LOAD_STEP = 1 / 64
_REASONS = {code: name for name, code in vars(PETSc.SNES.ConvergedReason).items() if name.isupper()}


class Equation:
    """The residual of the function `u`. All calls are collective."""

    def __init__(self, residual: ufl.Form, u: fem.Function, dirichlet: NodalData) -> None:
        jacobian = derivative(residual, u)
        require(not jacobian.empty(), "the residual does not depend on the state.")
        self.u, self.dirichlet = u, dirichlet
        self.linear = u not in jacobian.coefficients() and not _switches_on(residual, u)
        self.operator = Operator(jacobian, dirichlet.dofs)
        self._residual = compile_form(residual)
        self._load, self._step = fem.Function(u.function_space), fem.Function(u.function_space)

    def prepare(self, kind: Kind | None, options: dict[str, Any]) -> None:
        """Choose the solver. Without `kind`, the matrix for the present coefficients decides."""
        if not self.linear:
            self.u.x.array[:] += 1e-3 * np.random.default_rng(0).random(self.u.x.array.size)
            self.u.x.scatter_forward()
        kinds = [kind] if kind else self._likely_kinds()
        if not self.linear:
            # A Jacobian that is positive at first need not stay so.
            self.operator.prepare(kind or kinds[-1], options=options)
            self._newton = _Newton(self._residual, self.u, self.operator)
            return
        for candidate in kinds:
            self.operator.prepare(candidate, options=options)
            if self._solves_any_load():
                return
        if not self._solves_any_load(safe=True):
            raise InputError(
                "the residual does not determine the state: its operator is singular. Is a"
                " boundary condition missing, an unknown without an equation, or a coefficient"
                " zero? If only a constant is free, as in a pressure, add 1e-8 * p * q * dx."
            )
        self.operator.prepare(kinds[0], options=options)  # the options fail, as a solve will tell

    def solve(self, safe: bool = False) -> None:
        """Put the solution in `u`, which on entry holds Newton's first guess."""
        if self.linear:
            self.dirichlet.put(self.u.x.array)
            assemble(self._residual, self._load)
            self.operator.solve(self._load, self._step, safe=safe)
            self.u.x.array[:] -= self._step.x.array
        else:
            self.dirichlet.put(self.operator.held_values.x.array)
            self._newton.solve(safe)

    def _likely_kinds(self) -> list[Kind]:
        self.operator.update()
        matrix, x, y = self.operator.matrix, self._random_load().x.petsc_vec, self._step.x.petsc_vec
        matrix.mult(x, y)
        size = y.norm()
        y.scale(-1.0)
        matrix.multTransposeAdd(x, y, y)
        if not y.norm() <= 1e-13 * size:
            return ["general"]
        matrix.getDiagonal(y)
        return ["positive", "symmetric"] if y.min()[1] > 0 else ["symmetric"]

    def _solves_any_load(self, safe: bool = False) -> bool:
        try:
            self.operator.solve(self._random_load(), self._step, safe=safe)
        except SolveError:
            return False
        return True

    def _random_load(self) -> fem.Function:
        values = owned(self._load)
        values[:] = np.random.default_rng(self.u.function_space.mesh.comm.rank).random(values.size)
        self._load.x.array[self.operator.held] = 0.0
        return self._load


class _Newton:
    """PETSc's SNES. If it fails, the first guess's residual is taken away in steps, as a load."""

    def __init__(self, residual: fem.Form, u: fem.Function, operator: Operator) -> None:
        self._residual, self._u, self._operator = residual, u, operator
        self._work = fem.Function(u.function_space)
        self._x, self._f = operator.matrix.createVecs()
        self._offset = np.zeros_like(owned(u))
        self._snes = PETSc.SNES().create(operator.matrix.comm)
        self._snes.setKSP(operator.solver.ksp)
        self._snes.setFunction(self._function, self._f)
        self._snes.setJacobian(self._jacobian, operator.matrix)
        self._snes.setTolerances(rtol=1e-11, stol=1e-9, max_it=40)
        self._snes.setFromOptions()

    def solve(self, safe: bool) -> None:
        solver, u = self._operator.solver, self._u.x.array
        self._snes.setKSP(solver.safe_ksp if safe else solver.ksp)
        held = self._operator.held_values.x.array
        guess, target, reached = u.copy(), held.copy(), u.copy()
        self._offset[:] = 0.0
        if self._converges():
            return
        reason = _REASONS[self._snes.getConvergedReason()]
        u[:] = guess
        load = assemble(self._residual, self._work).copy()
        done, step = 0.0, 0.25
        while step >= _LEAST_LOAD_STEP:
            rest = max(1.0 - done - step, 0.0)
            u[:], held[:], self._offset[:] = reached, target + rest * (guess - target), rest * load
            if not self._converges():
                step /= 2
            elif rest == 0:
                return
            else:
                done, reached = 1.0 - rest, u.copy()
        raise SolveError(
            f"Newton's method did not converge ({reason}), and in small steps it reached"
            f" {done:.0%} of the load. The equation may have no solution for this design and"
            " sample, or lack a boundary condition, or need a better guess: Unknown(initial=...)."
        )

    def _converges(self) -> bool:
        self._x.array[:] = owned(self._u)
        self._snes.solve(None, self._x)
        self._take(self._x)
        if self._snes.getConvergedReason() > 0:
            return True
        self._operator.solver.recover()
        return False

    def _take(self, x: PETSc.Vec) -> None:
        owned(self._u)[:] = x.array_r
        self._u.x.scatter_forward()

    def _function(self, snes: PETSc.SNES, x: PETSc.Vec, f: PETSc.Vec) -> None:
        self._take(x)
        operator, work, u = self._operator, self._work.x, self._u.x.array
        work.array[:] = 0.0
        fem.assemble_vector(work.array, self._residual)
        # New boundary values enter through the Jacobian, or they would crush the first cells.
        gap = (u - operator.held_values.x.array)[operator.held]
        if operator.space.mesh.comm.allreduce(gap.any(), MPI.LOR):
            fem.apply_lifting(work.array, [operator.form], [operator.conditions], [u], -1.0)
        work.scatter_reverse(la.InsertMode.add)
        owned(self._work)[:] -= self._offset
        work.array[operator.held] = gap
        f.array[:] = owned(self._work)

    def _jacobian(self, snes: PETSc.SNES, x: PETSc.Vec, *matrices: PETSc.Mat) -> None:
        self._take(x)
        self._operator.update()


def _switches_on(form: ufl.Form, u: fem.Function) -> bool:
    """Whether u enters a condition, which the Jacobian does not show."""
    return any(u in extract_coefficients(c) for c in extract_type(form, ufl.classes.Condition))
