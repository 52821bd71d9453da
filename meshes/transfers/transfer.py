"""Restriction and prolongation between meshes that need not nest."""

from dataclasses import dataclass
from typing import Literal, Self

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg
from scipy.spatial import KDTree

from pdeopt.core.arrays import Array, Vector
from pdeopt.meshes.mesh import Mesh
from pdeopt.meshes.refinement import RefinedMesh
from pdeopt.meshes.transfers.overlap import overlap
from pdeopt.system.errors import require, unknown

_LEAST_COVER = 0.75
_ROUND_OFF = 1e-10
_NEWTON_STEPS = 40


@dataclass(frozen=True, eq=False)
class Transfer:
    """Carries values between two meshes of one body, which need not nest. `between` makes one.

    The restriction averages, so it keeps constants and bounds. It keeps integrals too:
    `coarse_weights @ restrict(x) == fine_weights @ x`. Not collective.

    Args:
        matrix: The restriction R, (coarse, fine), whose rows add up to 1.
        fine_weights: The volumes of the fine cells or vertices, in the mesh's units.
        coarse_weights: Those of the coarse ones, in the same units. Where the meshes approximate a
            curved boundary differently, each is the volume of the fine mesh that it stands for.

    Example:
        >>> import numpy as np
        >>> from pdeopt.meshes import Interval
        >>> transfer = Transfer.between(Interval(cells=3).make(), Interval(cells=2).make())
        >>> transfer.restrict(np.array([0.0, 3.0, 6.0])).round(9).tolist()
        [1.0, 5.0]
    """

    matrix: sparse.csr_array
    fine_weights: Vector
    coarse_weights: Vector

    @classmethod
    def between(
        cls, fine: Mesh, coarse: Mesh, location: Literal["cells", "vertices"] = "cells"
    ) -> Self:
        """Build the transfer from the overlaps of the cells.

        Args:
            fine: The mesh whose values are restricted.
            coarse: The other, of any cell type. One that is a refinement of `fine`, as `verify`
                makes it, gets the very same function.
            location: Whether values belong to "cells" or to "vertices". Default: "cells".

        Returns:
            The transfer, for values in the order of each mesh.

        Raises:
            InputError: If the meshes share less than three quarters of their volume.
        """
        if location not in ("cells", "vertices"):
            raise unknown("location", location, ("cells", "vertices"))
        if isinstance(coarse, RefinedMesh) and coarse.from_cells.shape[1] == len(fine.cells):
            if location == "cells":
                return cls(coarse.from_cells, fine.volumes, coarse.volumes)
            return cls(coarse.from_vertices, fine.vertex_volumes, coarse.vertex_volumes)
        require(
            fine.dimension == coarse.dimension,
            f"the fine mesh is {fine.dimension}-D and the coarse mesh {coarse.dimension}-D.",
        )
        return cls._of(fine, coarse, overlap(coarse, fine), location)

    @classmethod
    def _of(cls, fine: Mesh, coarse: Mesh, overlaps: sparse.csr_array, location: str) -> Self:
        shared = _mended(overlaps, fine, coarse)
        if location == "vertices":
            shared = _corner_shares(coarse).T @ shared @ _corner_shares(fine)
        weights = shared.sum(axis=1)
        matrix = sparse.csr_array(sparse.diags_array(1 / weights) @ shared)
        matrix.sort_indices()
        return cls(matrix, shared.sum(axis=0), weights)

    def restrict(self, values: Array) -> Array:
        """Average fine values onto the coarse mesh.

        Args:
            values: x, of shape (fine,) or (fine, k), in any units.

        Returns:
            R x.
        """
        return self.matrix @ values

    def prolong_gradient(self, gradient: Array) -> Array:
        """Carry a gradient back to the fine mesh.

        Args:
            gradient: That of a function J of coarse values, (coarse,) or (coarse, k), in any units.

        Returns:
            R^T times it, which is the exact gradient of J(R x).
        """
        return self.matrix.T @ gradient

    def prolong(self, values: Array) -> Array:
        """Carry coarse values to the fine mesh, keeping constants.

        Args:
            values: Of shape (coarse,) or (coarse, k), in any units.

        Returns:
            The adjoint of `restrict` in the volume inner product, applied to them.
        """
        return (self.prolong_gradient((values.T * self.coarse_weights).T).T / self.fine_weights).T


def _mended(shared: sparse.csr_array, fine: Mesh, coarse: Mesh) -> sparse.csr_array:
    """The overlaps, mended so that each fine cell gives away exactly its volume."""
    cover = shared.sum() / max(fine.volumes.sum(), coarse.volumes.sum())
    require(
        cover >= _LEAST_COVER,
        f"the fine and the coarse mesh share only {cover:.0%} of their volume: they span"
        f" {_extent(fine)} and {_extent(coarse)}. Mesh the same body in the same units.",
    )
    shared = shared + _strays(shared.sum(axis=1), coarse, fine)
    shared = shared + _strays(shared.sum(axis=0), fine, coarse).T
    shared = _with_column_sums(shared, fine.volumes)
    tolerance = _ROUND_OFF + fine.blur
    same_body = np.isclose(coarse.volumes.sum(), fine.volumes.sum(), rtol=tolerance, atol=0)
    return _balanced(shared, coarse.volumes, fine.volumes, tolerance) if same_body else shared


def _with_column_sums(matrix: sparse.csr_array, sums: Vector) -> sparse.csr_array:
    return sparse.csr_array(matrix @ sparse.diags_array(sums / matrix.sum(axis=0)))


def _balanced(
    shared: sparse.csr_array, rows: Vector, columns: Vector, tolerance: float
) -> sparse.csr_array:
    """Scale the rows, by Newton's method, until they too have their sums.

    Only curved cells and warped hexahedra need this, as flat simplices fill them inexactly. Where
    no scaling gives both sums, the overlaps stay as they are.
    """
    scaled = shared
    for _ in range(_NEWTON_STEPS):
        sums = scaled.sum(axis=1)
        if np.abs(sums / rows - 1).max() < tolerance:
            return scaled
        # A common factor changes nothing, so the Jacobian is singular without the small shift.
        coupling = scaled @ sparse.diags_array(1 / columns) @ scaled.T
        jacobian = sparse.diags_array(sums * (1 + 1e-9)) - coupling
        step = cg(jacobian, rows - sums, rtol=1e-4, maxiter=1000, M=sparse.diags_array(1 / sums))[0]
        scaled = _with_column_sums(sparse.diags_array(np.exp(step.clip(-1, 1))) @ scaled, columns)
    return shared


def _strays(covered: Vector, mesh: Mesh, other: Mesh) -> sparse.csr_array:
    """Ties each cell that lies outside the other mesh to the nearest cell there."""
    cells = np.flatnonzero(covered <= 1e-9 * mesh.volumes)
    nearest = KDTree(other.centres).query(mesh.centres[cells])[1] if cells.size else cells
    ties = 1e-6 * np.minimum(mesh.volumes[cells], other.volumes[nearest])
    return sparse.csr_array((ties, (cells, nearest)), (len(mesh.cells), len(other.cells)))


def _corner_shares(mesh: Mesh) -> sparse.csr_array:
    """The matrix (cells, vertices) that takes a nodal function to its mean over each cell."""
    shares = mesh.corner_volumes() / mesh.volumes[:, None]
    starts = np.arange(0, shares.size + 1, shares.shape[1])
    shape = (len(mesh.cells), len(mesh.points))
    return sparse.csr_array((shares.ravel(), mesh.cells.flatten(), starts), shape)


def _extent(mesh: Mesh) -> str:
    return " x ".join(f"[{x.min():.4g}, {x.max():.4g}]" for x in mesh.points.T)
