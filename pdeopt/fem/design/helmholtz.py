"""The Helmholtz filter, whose cost does not grow with its radius."""

import math
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse

from pdeopt.core.arrays import Matrix, Vector
from pdeopt.fem.distribution.layout import Layout
from pdeopt.fem.distribution.root import for_each_rank, on_root
from pdeopt.fem.distribution.rows import DistributedMatrix, Rows
from pdeopt.fem.domain import Domain
from pdeopt.fem.forms.assembly import owned
from pdeopt.fem.solvers.operators import Operator
from pdeopt.meshes.cells import ReferenceCell
from pdeopt.meshes.mesh import Mesh


class HelmholtzFilter:
    """Solves -r^2 laplace(y) + y = x with r = radius / sqrt(12), as wide as a cone of that radius.

    It keeps constants and integrals. The mass is lumped, so it also keeps bounds on meshes
    without obtuse or long cells. Vectors hold a rank's own values, as `domain.layout(on)`
    numbers them. All calls are collective.
    """

    def __init__(self, domain: Domain, radius: float, on: str) -> None:
        comm, layout = domain.comm, domain.layout(on)
        space = fem.functionspace(domain.mesh, ("Lagrange", 1))
        y, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        corners = ufl.dx(domain.mesh, scheme="vertex", degree=1)
        diffusion = fem.Constant(domain.mesh, radius**2 / 12) * ufl.dot(ufl.grad(y), ufl.grad(v))
        masses, density = on_root(comm, lambda: _corner_masses(domain.data)), 1
        if domain.summary.order > 1:
            density = _per_corner(domain, masses) / _corner_weight(domain.summary.reference)
            density /= abs(ufl.JacobianDeterminant(domain.mesh))
        operator = Operator(
            (diffusion + density * y * v) * corners, np.zeros(0, int), "filter", tolerance=1e-13
        )
        self._solver = operator.solver  # never updated: the filter ignores a shape's movement
        self._load, self._smooth = fem.Function(space), fem.Function(space)
        dofs = domain.dof_numbers(space)[: space.dofmap.index_map.size_local]

        mass = on_root(comm, lambda: _mass_matrix(domain.data, masses, on))
        rows = Rows.from_root(comm, mass, layout.numbers)
        self._volumes = rows.matrix.sum(axis=1)
        self._mass = DistributedMatrix(rows, Layout(comm, dofs, domain.summary.vertex_count))
        transpose = on_root(comm, lambda: sparse.csr_array(mass.T))
        self._to_load = DistributedMatrix(Rows.from_root(comm, transpose, dofs), layout)

    def apply(self, field: Vector) -> Vector:
        return self._symmetric_part(field) / self._volumes

    def pull_back(self, gradient: Vector) -> Vector:
        """The gradient by the field, from that by the filtered field."""
        return self._symmetric_part(gradient / self._volumes)

    def _symmetric_part(self, values: Vector) -> Vector:
        # Written through PETSc, which would else keep the norm of the last load.
        self._load.x.petsc_vec.setArray(self._to_load.apply(values))
        self._solver.solve(self._load.x.petsc_vec, self._smooth.x.petsc_vec)
        return self._mass.apply(owned(self._smooth))


def _corner_masses(mesh: Mesh) -> Matrix:
    """What the vertex rule gives each corner of each cell."""
    if mesh.curving:  # det J at the corners tells too little of the volume
        return mesh.corner_volumes()
    return np.abs(mesh.jacobians()) * _corner_weight(mesh.reference)


def _mass_matrix(mesh: Mesh, masses: Matrix, on: str) -> sparse.csr_array:
    """It has a row for each of the field's values, and a column for each vertex."""
    rows = np.repeat(np.arange(len(mesh.cells)), mesh.cells.shape[1])
    mass = sparse.csr_array((masses.ravel(), (rows, mesh.cells.ravel())))
    return mass if on == "cells" else sparse.diags_array(mass.sum(axis=0)).tocsr()


def _corner_weight(cell: ReferenceCell) -> float:
    """The weight of the vertex rule, in which the corners share the reference cell equally."""
    volume = 1 / math.factorial(cell.dimension) if cell.simplex else 1.0
    return volume / len(cell.corners)


def _per_corner(domain: Domain, values: Matrix) -> Any:
    """The function that has the root's values (cells, corners) at the corners of each cell."""
    function = fem.Function(fem.functionspace(domain.mesh, ("DG", 1)))
    own = for_each_rank(domain.comm, lambda cells: values[cells], domain.cell_numbers)
    function.x.array[function.function_space.dofmap.list] = own
    return function
