"""The PETSc matrix and preconditioner of a first-degree space on a uniform grid."""

from __future__ import annotations

import logging
import math
from collections.abc import Sequence
from typing import Any

from mpi4py import MPI  # noqa: F401  # isort: skip  (DOLFINx finds libmpi only after this)

import basix
import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from pdeopt.core.arrays import Indices, Matrix, Vector
from pdeopt.fem.distribution.root import from_root
from pdeopt.fem.domain import Domain
from pdeopt.fem.solvers.structured.cells import CellSum
from pdeopt.fem.solvers.structured.cycle import Cycle, plan_levels
from pdeopt.fem.solvers.structured.islands import Islands, find_islands
from pdeopt.fem.solvers.structured.numbering import Numbering, vertex_indices
from pdeopt.fem.solvers.structured.patch import zeros

log = logging.getLogger(__name__)

_UNIFORM = 1e-11  # of a cell's side: a node further off the grid would show in the results
# Between diagonal entries. Rounding a vector to 7 digits adds 1e-14 of its energy on the diagonal,
# which may exceed its true energy by the whole contrast.
_MOST_SINGLE_PRECISION_CONTRAST = 1e11


def suits(space: fem.FunctionSpace, domain: Domain) -> bool:
    """Whether `GridMatrix` can serve a space. Collective."""
    data, element = domain.summary, space.ufl_element()
    if data.grid is None or data.order > 1 or data.cell_type not in ("quadrilateral", "hexahedron"):
        return False
    if element.is_mixed or element.is_quadrature or element.element_family != basix.ElementFamily.P:
        return False
    if element.degree != 1 or element.discontinuous or space.dofmap.index_map_bs > 3:
        return False
    if data.vertex_count != math.prod(map(len, data.grid)):  # a crack
        return False
    (indices, sides), geometry = vertex_indices(domain), domain.mesh.geometry
    gaps = geometry.x[:, : data.dimension] - [line[0] for line in data.grid] - indices * sides
    uniform = (np.abs(gaps) <= _UNIFORM * sides + data.resolution).all()
    codes, cells = indices @ 3 ** np.arange(data.dimension), geometry.dofmaps[0]
    # All cells must list their corners in one order.
    orders = {(k, step) for k in range(cells.shape[1]) for step in _ends(codes, cells, k)}
    answers = domain.comm.allgather((uniform, orders))
    orders = orders.union(*(theirs for _, theirs in answers))
    return all(uniform for uniform, _ in answers) and len(orders) == cells.shape[1]


def _ends(codes: Indices, cells: Indices, corner: int) -> tuple[int, ...]:
    """The least and the greatest step from a cell's first corner to this one."""
    steps = codes[cells[:, corner]] - codes[cells[:, 0]]
    return (int(steps.min()), int(steps.max())) if steps.size else ()


class GridMatrix:
    """A symmetric matrix that is a sum of fixed cell matrices, each times cellwise weights.

    `matrix` offers products and its diagonal, and stores no entries. All calls are collective.

    Args:
        space: A space that `suits`.
        domain: The space's domain.
        dirichlet_dofs: The local unknowns whose rows and columns are the identity's.
    """

    def __init__(self, space: fem.FunctionSpace, domain: Domain, dirichlet_dofs: Indices) -> None:
        self._numbering = numbering = Numbering(space, domain, dirichlet_dofs)
        self._products = _Products(numbering)
        sizes = (numbering.size, numbering.patch.unknowns)
        self.matrix = PETSc.Mat().createPython((sizes, sizes), self._products, domain.comm)
        self.matrix.setUp()

    def update(
        self, terms: Sequence[tuple[Matrix, Vector]], extra: PETSc.Mat | None = None
    ) -> None:
        """Give the matrix its values, before its first use and whenever they change.

        Args:
            terms: Pairs of a symmetric cell matrix in DOLFINx's local order, the same on all
                ranks, and its weight in each owned cell.
            extra: An assembled symmetric matrix with few entries to add, or None. Its Dirichlet
                rows and columns are zero. It is kept, and must not change until the next update.
        """
        numbering, patch = self._numbering, self._numbering.patch
        order = np.ix_(numbering.cell_order, numbering.cell_order)
        matrices = np.array([matrix[order] for matrix, _ in terms], dtype=float)
        weights = zeros(len(terms) * patch.length, np.float64).reshape(len(terms), -1)
        for row, (_, values) in zip(weights, terms, strict=True):
            row[numbering.cells] = values
        self._products.cells, self._products.extra = CellSum(patch, matrices, weights), extra
        self.matrix.assemble()  # tells a preconditioner that it is out of date

    def install(self, pc: PETSc.PC) -> dict[str, Any]:
        """Make `pc` a multigrid cycle, and return the PETSc options that go with it."""
        pc.setType("python")
        pc.setPythonContext(_Multigrid(self._numbering, self._products))
        return {"ksp_norm_type": "preconditioned"}


class _Products:
    """The context of the Python matrix."""

    cells: CellSum
    extra: PETSc.Mat | None

    def __init__(self, numbering: Numbering) -> None:
        self._numbering = numbering
        self._x, self._y = numbering.patch.vector(np.float64), numbering.patch.vector(np.float64)

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        numbering, library = self._numbering, self.cells.library
        if numbering.patch.comm.size > 1:
            self._x.fill(0)
        numbering.put(library, 1.0, x.array_r, self._x)
        numbering.patch.add_shares(self._x)
        self._y.fill(0)
        self.cells.subtract_product(self._x, self._y)
        numbering.patch.add_shares(self._y)
        numbering.take(library, -1.0, self._y, x.array_r, y.array_w)
        if self.extra is not None:
            self.extra.multAdd(x, y, y)

    multTranspose = mult

    def getDiagonal(self, _: PETSc.Mat, diagonal: PETSc.Vec) -> None:
        ones = np.ones(self._numbering.size)
        self._numbering.take(self.cells.library, 1.0, self.cells.diagonal(), ones, diagonal.array_w)
        if self.extra is not None:
            diagonal.axpy(1.0, self.extra.getDiagonal())


class _Multigrid:
    """The context of the Python preconditioner. It scales matrix and load to about 1."""

    def __init__(self, numbering: Numbering, products: _Products) -> None:
        self._numbering, self._products = numbering, products
        self._cycle: Cycle | None = None
        self._islands: Islands | None = None

    def setUp(self, pc: PETSc.PC) -> None:
        self._ready, self._islands = self._set_up_cycle(), None
        reasons = PETSc.PC.FailedReason
        pc.setFailedReason(reasons.NOERROR if self._ready else reasons.FACTOR_NUMERIC_ZEROPIVOT)
        if self._cycle is None or not self._ready:
            return
        islands = find_islands(self._products.cells, 2 ** np.sum(self._cycle.plan, axis=0))
        if from_root(self._numbering.patch.comm, lambda: islands is not None):
            self._islands = Islands(self._numbering, pc.getOperators()[1], islands)
            log.debug("multigrid on the grid: %d stiff islands", self._islands.count)

    def apply(self, _: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        if not self._ready:
            x.set(math.inf)  # how PETSc's own factorizations tell the Krylov method
        elif self._islands is None:
            self._run_cycle(b.array_r, x.array_w)
        else:
            self._islands.balance(self._run_cycle, b.array_r, x.array_w)

    applyTranspose = apply

    def _run_cycle(self, load: Vector, x: Vector) -> None:
        numbering, cycle = self._numbering, self._cycle
        assert cycle is not None
        unit = numbering.magnitude(self._library, load)
        cycle.residual.fill(0)
        numbering.put(self._library, 1 / unit, load, cycle.residual)
        cycle.run()
        numbering.take(self._library, unit / self._unit, cycle.solution, load, x)

    def _set_up_cycle(self) -> bool:
        cells, extra, patch = self._products.cells, self._products.extra, self._numbering.patch
        if extra is not None:
            cells = CellSum(patch, cells.matrices, cells.weights, self._numbering.entries(extra))
        majorant = cells.majorant()
        extremes = majorant.max(), majorant.min(where=majorant > 0, initial=math.inf)
        highs, lows = np.transpose(patch.comm.allgather(extremes))
        if not 0 < highs.max() < math.inf:
            return False
        single = highs.max() <= _MOST_SINGLE_PRECISION_CONTRAST * lows.min()
        plan, dtype = plan_levels(cells), np.float32 if single else np.float64
        if self._cycle is None or (self._cycle.plan, self._cycle.dtype) != (plan, dtype):
            log.info("multigrid on the grid: %d levels in %s", len(plan) + 1, dtype.__name__)
            self._cycle = Cycle(patch, plan, dtype)
        self._unit = math.ldexp(0.5, math.frexp(highs.max())[1])  # a power of two rounds nothing
        scaled = CellSum(patch, cells.matrices, cells.weights, cells.entries, 1 / self._unit, dtype)
        self._library = scaled.library
        return self._cycle.set_up(scaled, majorant)
