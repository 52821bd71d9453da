"""Assembling into objects that are made once, and matrices that follow their coefficients."""

from collections.abc import Sequence
from typing import Any

from mpi4py import MPI  # isort: skip  (DOLFINx finds libmpi only after this)

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.fem import petsc

from pdeopt.arrays import Indices, Vector
from pdeopt.fem.jit import compile_form
from pdeopt.fem.linear import Kind, LinearSolver, rigid_body_modes


def assemble(form: fem.Form, into: fem.Function) -> Vector:
    """Put a linear form's vector into the owned part of a function, and return that. Collective."""
    into.x.array[:] = 0.0
    fem.assemble_vector(into.x.array, form)
    into.x.scatter_reverse(la.InsertMode.add)
    return owned(into)


def owned(function: fem.Function) -> Vector:
    """A view of the values that this rank owns."""
    return function.x.array[: function.x.index_map.size_local * function.x.block_size]


def total(comm: MPI.Comm, parts: Sequence[float] | Vector) -> Vector:
    """The sum over the ranks, on each of them."""
    summed = np.array(parts, dtype=float)
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, summed)
    return summed


class Operator:
    """The matrix of a bilinear form, with the rows and columns of `held` those of the identity.

    `held` lists local unknowns, ghosts too. The matrix is assembled and factored again only when
    a coefficient, a constant or the mesh has changed. All calls are collective.
    """

    def __init__(self, form: ufl.Form, held: Indices, name: str = "state") -> None:
        self.space = form.arguments()[0].ufl_function_space()
        self.form = compile_form(form)
        self.held = np.asarray(held, dtype=np.int32)
        self.held_values = fem.Function(self.space)
        # Given as a pair, the numbers count single components and not blocks of them.
        self.conditions = [fem.dirichletbc(self.held_values, [self.held] * 2, self.space)]
        self.matrix = petsc.create_matrix(self.form)
        self.assemblies = 0
        self._name = name
        self._sources: list[Any] = [function.x.array for function in form.coefficients()]
        self._sources += [constant.value for constant in form.constants()]
        self._sources.append(self.space.mesh.geometry.x)
        self._seen: list[Any] | None = None

    def prepare(self, kind: Kind, **settings: Any) -> None:
        """Make the solver, once it is known what kind of matrix this is."""
        self.kind, dimension = kind, self.space.mesh.geometry.dim
        self.update()
        if kind == "positive" and self.space.dofmap.index_map_bs == dimension > 1:
            self.matrix.setNearNullSpace(rigid_body_modes(self.space))
        self.solver = LinearSolver(
            self.matrix, kind, dimension=dimension, name=self._name, **settings
        )

    def update(self) -> None:
        """Bring the matrix up to date."""
        same = self._seen is not None and all(map(np.array_equal, self._sources, self._seen))
        if self.space.mesh.comm.allreduce(same, MPI.LAND):
            return
        self._seen = None
        self.matrix.zeroEntries()
        petsc.assemble_matrix(self.matrix, self.form, self.conditions)
        self.matrix.assemble()
        self.assemblies += 1
        self._seen = [source.copy() for source in self._sources]

    def solve(
        self, load: fem.Function, into: fem.Function, transpose: bool = False, safe: bool = False
    ) -> None:
        """Solve for a function that is zero where it is held; the load is cleared there."""
        self.update()
        load.x.array[self.held] = 0.0
        self.solver.solve(load.x.petsc_vec, into.x.petsc_vec, transpose, safe)
        into.x.scatter_forward()
