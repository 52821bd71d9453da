"""From a mesh on the root to DOLFINx's mesh on all ranks."""

from typing import Any

from mpi4py import MPI  # isort: skip  (DOLFINx finds libmpi only after this)

import basix.ufl
import dolfinx
import numpy as np
import ufl

from pdeopt.core.arrays import Indices, Matrix
from pdeopt.fem.distribution.root import for_each_rank, on_root
from pdeopt.meshes.mesh import Mesh
from pdeopt.meshes.partition import destinations
from pdeopt.meshes.summary import MeshSummary

_LEAST_CELLS_A_RANK = 16  # graph partitioners fail on ranks that bring them next to nothing


def node_element(mesh: MeshSummary, shape: tuple[int, ...]) -> Any:
    """The element with a value of this `shape` at each node of a `mesh`'s cell."""
    # Up to the second order the default variant has equally spaced nodes too.
    variant = basix.LagrangeVariant.equispaced if mesh.order > 2 else basix.LagrangeVariant.unset
    return basix.ufl.element("Lagrange", mesh.cell_type, mesh.order, variant, shape=shape or None)


def distribute(
    whole: Mesh, summary: MeshSummary, comm: MPI.Comm, ghosts: bool
) -> dolfinx.mesh.Mesh:
    """This rank's part of a mesh. Collective.

    Each rank hands DOLFINx a slice of the arrays, so its input order is the mesh's own.

    Args:
        whole: The mesh, on the root.
        summary: Its summary.
        comm: The ranks.
        ghosts: Whether a rank also gets the cells across the facets of its own.
    """

    def share(count: int) -> slice:
        return slice(count * comm.rank // comm.size, count * (comm.rank + 1) // comm.size)

    def arrays(slices: tuple[slice, slice]) -> tuple[Indices, Matrix]:
        columns = whole.lattice.find(element.basix_element.points)
        return whole.cell_nodes[slices[0]].take(columns, axis=1), whole.nodes[slices[1]]

    element, own = node_element(summary, (summary.dimension,)), share(summary.cell_count)
    cells, nodes = for_each_rank(comm, arrays, (own, share(summary.node_count)))
    cells = cells.astype(np.int64)
    if comm.size == 1:
        partitioner = None
    elif summary.grid or summary.cell_count < _LEAST_CELLS_A_RANK * comm.size:
        # No cut of a grid is smaller than that into boxes, and its multigrid works on boxes.
        partitioner = _bisection(whole, comm, ghosts, own)
    else:
        mode = dolfinx.mesh.GhostMode.shared_facet if ghosts else dolfinx.mesh.GhostMode.none
        partitioner = dolfinx.mesh.create_cell_partitioner(dolfinx.graph.partitioner(), mode, 2)
    return dolfinx.mesh.create_mesh(comm, cells, ufl.Mesh(element), nodes, partitioner)


def _bisection(whole: Mesh, comm: MPI.Comm, ghosts: bool, own: slice) -> Any:
    """DOLFINx's partitioner for the cells in this rank's slice."""
    found = on_root(comm, lambda: destinations(whole, comm.size, ghosts))

    def of_cells(cells: slice) -> tuple[Indices, Indices]:
        starts = found[1][cells.start : cells.stop + 1]
        return found[0][starts[0] : starts[-1]], starts - starts[0]

    ranks, starts = map(np.array, for_each_rank(comm, of_cells, own))
    return lambda *_: dolfinx.graph.adjacencylist(ranks, starts)._cpp_object
