"""The restriction between two meshes, whose overlaps the ranks find together."""

from typing import Literal

import numpy as np
from scipy import sparse

from pdeopt.core.arrays import Indices
from pdeopt.fem.distribution.root import for_each_rank, gathered, on_root
from pdeopt.fem.distribution.rows import Rows
from pdeopt.fem.domain import Domain
from pdeopt.meshes.mesh import Mesh
from pdeopt.meshes.refinement import RefinedMesh
from pdeopt.meshes.transfers.overlap import cell_boxes, overlap
from pdeopt.meshes.transfers.transfer import Transfer


def restriction(
    fine: Domain, coarse: Domain, numbers: Indices, on: Literal["cells", "vertices"] = "cells"
) -> Rows:
    """This rank's rows of `Transfer.between`. Collective.

    Args:
        fine: The mesh whose values are restricted.
        coarse: The other.
        numbers: The coarse cells or vertices that this rank wants.
        on: Where the values lie.
    """
    comm = fine.comm
    if comm.size > 1 and fine.ask(lambda mesh: _needs_clipping(mesh, coarse.data)):
        shared = _overlap(fine, coarse)
        whole = on_root(comm, lambda: Transfer._of(fine.data, coarse.data, shared, on).matrix)
    else:
        whole = on_root(comm, lambda: Transfer.between(fine.data, coarse.data, on).matrix)
    return Rows.from_root(comm, whole, numbers)


def _needs_clipping(fine: Mesh, coarse: Mesh) -> bool:
    """Whether straight cells must be cut by one another, which is the dear way."""
    plain = fine.dimension == coarse.dimension and not (fine.curving or coarse.curving)
    return plain and not (fine.grid and coarse.grid) and not isinstance(coarse, RefinedMesh)


def _overlap(fine: Domain, coarse: Domain) -> sparse.csr_array:
    """`overlap` on the root. Each rank cuts its own fine cells by the coarse ones round them."""
    comm, own = fine.comm, fine.layout("cells").numbers
    middles, reach = on_root(comm, lambda: cell_boxes(coarse.data)) or (None, None)

    def near(cells: Indices) -> tuple[Indices, Mesh, Mesh]:
        piece = _piece(fine.data, cells)
        low, high = piece.points.min(0, initial=np.inf), piece.points.max(0, initial=-np.inf)
        rows = np.flatnonzero(((middles + reach > low) & (middles - reach < high)).all(axis=1))
        return rows, _piece(coarse.data, rows), piece

    rows, wide, narrow = for_each_rank(comm, near, own)
    found = overlap(wide, narrow).tocoo() if rows.size else sparse.coo_array((0, 0))
    entries = gathered(comm, (found.data, rows[found.row], own[found.col]))

    def joined() -> sparse.csr_array:
        volumes, *places = map(np.concatenate, zip(*entries, strict=True))
        return sparse.csr_array((volumes, places), (len(middles), fine.summary.cell_count))

    return on_root(comm, joined)


def _piece(mesh: Mesh, cells: Indices) -> Mesh:
    vertices, corners = np.unique(mesh.cells[cells], return_inverse=True)
    corners = corners.reshape(len(cells), mesh.cells.shape[1])
    return Mesh.trusted(mesh.points[vertices], corners, mesh.cell_type)
