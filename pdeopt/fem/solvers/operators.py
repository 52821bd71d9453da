"""A matrix that follows its coefficients, and the solves with it."""

import logging
from collections.abc import Callable
from functools import cached_property
from typing import Any

from mpi4py import MPI  # isort: skip  (DOLFINx finds libmpi only after this)

import numpy as np
import ufl
from dolfinx import fem

from pdeopt.core.arrays import Indices, Vector
from pdeopt.fem.domain import Domain
from pdeopt.fem.forms.assembly import Assembler, owned
from pdeopt.fem.forms.cellwise.expansion import is_symmetric
from pdeopt.fem.forms.cellwise.terms import takes_shortcuts
from pdeopt.fem.solvers.accuracy import term_sizes
from pdeopt.fem.solvers.free_constants import FreeConstants, sees_constant
from pdeopt.fem.solvers.linear import Kind, LinearSolver, SingularError
from pdeopt.fem.solvers.matrices import FormMatrix, SummedMatrix, UnstoredMatrix
from pdeopt.fem.solvers.scaling import Scaling
from pdeopt.fem.solvers.selection import AutoSolver, MatrixFree
from pdeopt.fem.solvers.sizes import grid_method
from pdeopt.system.logs import timed

log = logging.getLogger(__name__)

_ACCURATE = 1e-7  # a relative error of rounding that is not worth another solve
_DEFECT_CORRECTIONS = 30  # each gains at least a bit, and mostly several digits


class Operator:
    """The matrix of a bilinear form. All calls are collective.

    `dirichlet_dofs` lists local unknowns, ghosts too, whose rows and columns are the identity's.
    The matrix is assembled and factored again only when a coefficient, a constant or the mesh has
    changed. Each new matrix is tested for symmetry, and gets the fastest solver that succeeds.
    `kind` is the most that it may be taken for, and the `settings` are those of `AutoSolver`.
    """

    def __init__(
        self,
        form: ufl.Form,
        dirichlet_dofs: Indices,
        name: str = "state",
        kind: Kind = "positive",
        **settings: Any,
    ) -> None:
        self.space = form.arguments()[0].ufl_function_space()
        self.form, self._comm = Assembler(form), self.space.mesh.comm
        self.dirichlet_dofs = np.asarray(dirichlet_dofs, dtype=np.int32)
        self.dirichlet_values = fem.Function(self.space)
        # Given as a pair, the numbers count single components and not blocks of them.
        self.conditions = [
            fem.dirichletbc(self.dirichlet_values, [self.dirichlet_dofs] * 2, self.space)
        ]
        self.scaling = Scaling(self.space, self.dirichlet_dofs)
        self.constants = FreeConstants(self.space, self.dirichlet_dofs)
        self.assemblies = 0
        self._sources: list[Any] = [function.x.array for function in form.coefficients()]
        self._sources += [constant.value for constant in form.constants()]
        self._sources += [self.space.mesh.geometry.x] * (not self.form.terms)
        self._seen: list[Any] | None = None
        self._symmetric = takes_shortcuts() and self.scaling.unknowns == 1 and is_symmetric(form)
        self._choose(name, kind, settings)
        self._x, self._b = self.matrix.createVecs()

    def _choose(self, name: str, kind: Kind, settings: dict[str, Any]) -> None:
        self._matrix: FormMatrix | SummedMatrix | UnstoredMatrix
        if self._symmetric and kind == "positive" and self._is_large_grid(settings):
            self._matrix = unstored = UnstoredMatrix(
                self.form, self.dirichlet_dofs, self.conditions
            )
            source = MatrixFree(
                unstored.matrix, unstored.multigrid, lambda: self._stored.assemble()
            )
            settings = settings | {"method": "auto"}  # for the solvers that it falls back on
            how = "never stored, as all cells of its grid share their matrices"
        else:
            self._matrix, source = self._stored, self._stored.matrix
            how = "summed from kept cell matrices" if self.form.terms else "assembled by its form"
        log.info("the %s matrix is %s", name, how)
        self.matrix = self._matrix.matrix
        arguments = source, self.space, self.scaling, name
        self._auto = AutoSolver(*arguments, kind=kind, symmetric=self._symmetric, **settings)

    def _is_large_grid(self, settings: dict[str, Any]) -> bool:
        domain = Domain.of(self.form.form)
        if domain is None or not UnstoredMatrix.suits(self.form):
            return False
        method = settings.get("method", "auto")
        form, floating = self.form.form, self.constants.candidates
        return grid_method(domain.summary.shape, method) == "multigrid" and all(
            sees_constant(form, form.arguments()[1], component) for component in floating
        )

    @cached_property
    def _stored(self) -> FormMatrix | SummedMatrix:
        if self.form.terms:
            return SummedMatrix(self.form, self.dirichlet_dofs)
        return FormMatrix(self.form.plain, self.conditions)

    @property
    def kind(self) -> Kind:
        """What the matrix is taken for."""
        self.update()
        return self._auto.kind

    @property
    def solver(self) -> LinearSolver:
        self.update()
        return self._auto.solver

    @timed("assembling")
    def update(self) -> None:
        """Bring the matrix up to date."""
        same = self._seen is not None and all(map(np.array_equal, self._sources, self._seen))
        if self._comm.allreduce(same, MPI.LAND) if self._comm.size > 1 else same:
            return
        self._seen = None
        self._matrix.assemble()
        self.scaling.apply(self.matrix)
        if not isinstance(self._matrix, UnstoredMatrix):
            self.constants.regularize(self.matrix)
        self.assemblies += 1
        self._auto.matrix_changed()
        self._seen = [source.copy() for source in self._sources]

    def solve(
        self,
        load: fem.Function,
        into: fem.Function,
        transpose: bool = False,
        safe: bool = False,
        update: bool = True,
        defect: Callable[[], fem.Function] | None = None,
        tolerance: float = 0.0,
    ) -> None:
        """Solve for a function that is zero where it is held; the load is cleared there.

        Without `update` the matrix stays as it was last assembled. `defect` returns what `into`
        leaves of the load, computed from the form. That keeps the digits which the matrix of a
        slender body, or of a stiff inclusion, loses to rounding. An iterative solver may stop
        at the relative error `tolerance`.
        """
        if update:
            self.update()
        self._solve_scaled(load, into, transpose, safe, tolerance)
        if defect is None or self._error <= _ACCURATE:
            return
        correction, change = fem.Function(self.space), np.inf
        for _ in range(_DEFECT_CORRECTIONS):
            try:
                self._solve_scaled(defect(), correction, transpose, safe)
            except SingularError:  # the load itself had a solution
                return
            into.x.array[:] += correction.x.array
            sizes = (
                self.scaling.sizes(owned(f) / self.scaling.columns) for f in (correction, into)
            )
            last, change = change, next(sizes).max() / next(sizes).max()
            if change <= _ACCURATE or change > last / 2:
                break

    def _solve_scaled(
        self,
        load: fem.Function,
        into: fem.Function,
        transpose: bool,
        safe: bool,
        tolerance: float = 0.0,
    ) -> None:
        given = load.x.array
        given[self.dirichlet_dofs] = 0.0
        before, after = self.scaling.rows, self.scaling.columns
        before, after = (after, before) if transpose else (before, after)
        scaled = self._b.array_w
        np.multiply(before, self.constants.balanced(given[: scaled.size]), out=scaled)
        self._error = self._auto.solve(self._b, self._x, transpose, safe, tolerance)
        np.multiply(after, self._x.array_r, out=into.x.array[: scaled.size])
        self.constants.centre(into.x.array[: scaled.size])
        into.x.scatter_forward()

    def solve_random_load(self, safe: bool = False) -> None:
        """Raise `SolveError` unless any load has a solution."""
        self.update()
        self._auto.solve(self.scaling.random_vector(self.matrix), self._x, False, safe)

    def product(self, values: Vector) -> Vector:
        """A values for owned values, with the matrix as it was last assembled."""
        self._x.array[:] = values / self.scaling.columns
        self.matrix.mult(self._x, self._b)
        return self._b.array_r / self.scaling.rows

    def term_sizes(self, values: Vector) -> Vector:
        """|A| |values| for owned values, with the matrix as it was last assembled."""
        self._x.array[:] = values / self.scaling.columns
        return term_sizes(self.matrix, self._x).array_r / self.scaling.rows
