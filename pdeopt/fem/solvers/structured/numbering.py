"""The way between DOLFINx's numbering of a space and the order of its grid."""

from __future__ import annotations

import math
from ctypes import CDLL, c_double, c_int64

from mpi4py import MPI  # isort: skip  (DOLFINx finds libmpi only after this)

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from pdeopt.core.arrays import Indices, Vector
from pdeopt.fem.distribution.layout import Halo
from pdeopt.fem.domain import Domain
from pdeopt.fem.solvers.banded import address
from pdeopt.fem.solvers.structured.cells import Entries
from pdeopt.fem.solvers.structured.patch import Patch, Reals, corners


def vertex_indices(domain: Domain) -> tuple[Indices, Vector]:
    """The nearest node of the uniform grid to each row of the geometry, and its cells' sides."""
    origin, end = domain.summary.box
    sides = (end - origin) / domain.summary.shape
    offsets = domain.mesh.geometry.x[:, : origin.size] - origin
    return np.rint(offsets / sides).astype(np.int32), sides


class Numbering:
    """The `patch` of a space, and where this rank's `size` unknowns and its `cells` are in it.

    `nodes` are the owned nodes' numbers in the whole grid, and `free` marks the owned unknowns that
    are not fixed. `cell_order` lists a cell's unknowns with the corners in C order. A `library` is
    that of a `CellSum` in the precision of the patch's vector. Making one is collective.
    """

    def __init__(self, space: fem.FunctionSpace, domain: Domain, dirichlet_dofs: Indices) -> None:
        comm, data, block = domain.comm, domain.summary, space.dofmap.index_map_bs
        vertices, self.sides = vertex_indices(domain)
        layout, rows = space.dofmap.index_map, domain.mesh.geometry.dofmaps[0]
        nodes = np.zeros((layout.size_local + layout.num_ghosts, data.dimension), dtype=np.intp)
        for dofs, corner in zip(space.dofmap.list.T, rows.T, strict=True):
            nodes[dofs] = vertices[corner]
        covered = nodes if len(nodes) else corners(data.dimension)  # any cell, with zero weights
        first, last = covered.min(axis=0), covered.max(axis=0)
        fixed = np.zeros((block, *(last - first + 1)), dtype=bool)
        fixed_nodes, components = np.divmod(np.asarray(dirichlet_dofs, dtype=np.intp), block)
        fixed[components, *(nodes[fixed_nodes] - first).T] = True
        bounds, grid = np.array(comm.allgather([first, last])), tuple(n + 1 for n in data.shape)
        self.patch = patch = Patch(comm, bounds, grid, fixed)
        cells = np.unravel_index(domain.cell_numbers[: domain.owned_cells], data.shape)
        self.cells = patch.numbers(np.column_stack(cells))
        first_cells = comm.allgather(nodes[space.dofmap.list[:1].ravel()])
        order = np.lexsort(max(first_cells, key=len).T[::-1])
        self.cell_order = (block * order[:, None] + np.arange(block)).ravel()
        owned = nodes[: layout.size_local]
        self.nodes = np.ravel_multi_index(tuple(owned.T), grid)
        places = patch.places(patch.numbers(owned)[:, None], np.arange(block))
        self.free = ~patch.fixed[:, *(owned - first).T].T.ravel()
        self.size = self.free.size
        self._places = np.where(self.free, places.ravel(), -1).astype(np.int32)
        self._arguments = c_int64(self.size), address(self._places)

    def put(self, library: CDLL, factor: float, values: Vector, vector: Reals) -> None:
        """Write `factor` times the owned values that are not fixed into the patch's vector."""
        library.put(*self._arguments, c_double(factor), address(values), address(vector))

    def take(
        self, library: CDLL, factor: float, vector: Reals, fixed: Vector, values: Vector
    ) -> None:
        """The reverse of `put`. Fixed unknowns get their entries of `fixed`."""
        library.take(*self._arguments, c_double(factor), *map(address, (vector, fixed, values)))

    def magnitude(self, library: CDLL, values: Vector) -> float:
        """A power of two near the largest unknown that is not fixed. Collective."""
        stored = library.largest_exponent(*self._arguments, address(values))
        return math.ldexp(1.0, min(self.patch.comm.allreduce(stored, MPI.MAX) - 1023, 1023))

    def entries(self, matrix: PETSc.Mat) -> Entries:
        """An assembled matrix dealt out to cells, for the preconditioner. Collective.

        An entry between nodes that share no cell moves to the diagonal as its magnitude, which
        makes the matrix no smaller.
        """
        patch, comm = self.patch, self.patch.comm
        starts, columns, values = matrix.getValuesCSR()
        rows = np.repeat(np.arange(*matrix.getOwnershipRange()), np.diff(starts))
        rows, columns, values = rows[values != 0], columns[values != 0], values[values != 0]
        here, there = (self._indices(matrix, side // patch.block) for side in (rows, columns))
        far = (np.abs(here - there) > 1).any(axis=1)
        there[far], columns[far], values[far] = here[far], rows[far], np.abs(values[far])
        cells = np.minimum(np.minimum(here, there), np.subtract(patch.grid, 2))
        bits = 1 << np.arange(patch.dimension)[::-1]
        rows = patch.block * ((here - cells) @ bits) + rows % patch.block
        columns = patch.block * ((there - cells) @ bits) + columns % patch.block
        holders, parts = patch.holders(cells), (cells, rows, columns, values)
        mail = comm.alltoall([[p[holders == rank] for p in parts] for rank in range(comm.size)])
        cells, rows, columns, values = map(np.concatenate, zip(*mail, strict=True))
        numbers = patch.numbers(cells)
        order = np.argsort(numbers, kind="stable")
        return Entries(numbers[order], rows[order], columns[order], values[order])

    def _indices(self, matrix: PETSc.Mat, nodes: Indices) -> Indices:
        """Where nodes of the matrix's numbering lie in the grid, a row for each. Collective."""
        starts = matrix.getOwnershipRanges() // self.patch.block
        nodes, repeats = np.unique(nodes, return_inverse=True)
        owners = np.searchsorted(starts, nodes, "right") - 1
        halo = Halo(self.patch.comm, self.nodes.size, owners, nodes - starts[owners])
        return np.column_stack(np.unravel_index(halo.fetch(self.nodes)[repeats], self.patch.grid))
