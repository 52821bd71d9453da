"""Linear elasticity of the beam on one mesh, with a modulus for each cell."""

from __future__ import annotations

from functools import reduce
from typing import TYPE_CHECKING, Any

from mpi4py import MPI  # isort: skip  (DOLFINx finds libmpi only after this)

import numpy as np
import ufl
from dolfinx import fem

from pdeopt.core.arrays import Indices, Matrix, Vector
from pdeopt.fem.domain import Domain
from pdeopt.fem.forms.assembly import Assembler, assemble, owned
from pdeopt.fem.forms.jit import compile_expression
from pdeopt.fem.solvers.operators import Operator
from pdeopt.fem.solvers.sizes import grid_method
from pdeopt.meshes.grids import Box, Rectangle
from pdeopt.models.hooke import stress

if TYPE_CHECKING:
    from pdeopt.models.beam.model import Beam


class Elasticity:
    """The forms and supports of one level. Cell values are those of this rank's `cells`."""

    def __init__(self, beam: Beam, shape: tuple[int, ...], comm: MPI.Comm) -> None:
        self.beam, self.shape = beam, shape
        size = beam.spacing * np.array(beam.cells)
        self._sides = size / shape
        maker: Any = Rectangle if len(shape) == 2 else Box
        self.domain = domain = Domain(maker(tuple(size), shape), comm, replicated=False)
        self.cells = domain.cell_numbers[: domain.owned_cells]
        space, cellwise = (
            domain.node_space((len(shape),)),
            fem.functionspace(domain.mesh, ("DG", 0)),
        )
        self.u, self.load = fem.Function(space), fem.Function(space)
        self.modulus, self.cell_work = fem.Function(cellwise), fem.Function(cellwise)
        self.cell_dofs = cellwise.dofmap.list[:, 0].astype(np.intp)
        nodes = np.array(np.unravel_index(domain.dof_numbers(space), np.add(shape, 1)))
        self._nodes = nodes[:, : space.dofmap.index_map.size_local]

        def work(u: Any, v: Any, weight: Any) -> ufl.Form:
            return weight * ufl.inner(stress(u, beam.poisson), ufl.grad(v)) * domain.dx(degree=2)

        # The planes of symmetry, and the roller.
        supports = [nodes[0] == 0, (nodes[0] == shape[0]) & (nodes[1] == 0), *(nodes[2:] == 0)]
        self._prepare(
            work(ufl.TrialFunction(space), ufl.TestFunction(space), self.modulus),
            work(self.u, self.u, ufl.TestFunction(cellwise)),
            np.flatnonzero(np.transpose(supports)),
        )

    def _prepare(self, stiffness: ufl.Form, energies: ufl.Form, supports: Indices) -> None:
        settings: dict[str, Any] = {"method": self.beam.solver, "tolerance": self.beam.tolerance}
        if grid_method(self.shape, self.beam.solver) == "multigrid":  # `tolerance` is a residual
            settings["options"] = {"ksp_norm_type": "unpreconditioned"}
        self.operator = Operator(stiffness, supports, ill_conditioned=True, **settings)
        self._energies = Assembler(energies)

    def nodal_weights(self, at: tuple[float, ...]) -> tuple[Indices, Vector]:
        """The owned nodes that share a unit force at a place, and their shares."""
        lines = [
            np.maximum(1 - np.abs(np.arange(count + 1) - share * count), 0.0)
            for share, count in zip(at, self.shape, strict=False)
        ]
        if len(at) < len(self.shape):
            lines.append(self._sides[2] * np.convolve(np.ones(self.shape[2]), [0.5, 0.5]))
        weights = reduce(np.multiply, (line[i] for line, i in zip(lines, self._nodes, strict=True)))
        return np.flatnonzero(weights), weights[weights != 0]

    def set_modulus(self, modulus: Vector) -> None:
        self.modulus.x.array[self.cell_dofs] = modulus

    def no_forces(self) -> Matrix:
        """A row of zeros for each owned node, to be filled in before `solve`."""
        self.load.x.array[:] = 0.0
        return owned(self.load).reshape(-1, len(self.shape))

    def solve(self, safe: bool = False) -> float:
        """Find `u` under the forces, and return this rank's share of the compliance."""
        self.operator.solve(self.load, self.u, safe=safe)
        return float(owned(self.load) @ owned(self.u))

    def energies(self) -> Vector:
        """u' K_e u at unit modulus: minus the derivative of the compliance by a cell's modulus."""
        return assemble(self._energies, self.cell_work)[self.cell_dofs]

    def von_mises(self) -> Vector:
        """The equivalent stress at the centre of each cell."""
        sigma = self.modulus * stress(self.u, self.beam.poisson)
        square = (3 * ufl.inner(sigma, sigma) - ufl.tr(sigma) ** 2) / 2
        expression = compile_expression(square, np.full((1, len(self.shape)), 0.5))
        squares = expression.eval(self.domain.mesh, np.arange(self.cells.size, dtype=np.int32))
        return np.sqrt(np.maximum(squares.ravel(), 0.0))
