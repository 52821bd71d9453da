"""A mesh that moves with a few parameters."""

from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse
from scipy.sparse.linalg import splu

from pdeopt.arrays import Array, Mask, Matrix, Vector
from pdeopt.errors import SolveError, require
from pdeopt.fem.domain import Domain
from pdeopt.meshes.mesh import Mesh


class MovingMesh:
    """The vertices lie at their first places plus the sum of a_k `modes[k]`.

    `modes` is (parameters, vertices, dimension), in the order of `domain.data`.
    """

    def __init__(self, domain: Domain, modes: Array) -> None:
        self.domain, self.modes = domain, modes
        self.points = domain.data.points
        self.space = fem.functionspace(domain.mesh, ("Lagrange", 1, (domain.data.dimension,)))
        owned = domain.dof_numbers(self.space)[: self.space.dofmap.index_map.size_local]
        self._owned_modes = modes[:, owned].reshape(len(modes), -1)
        self._signs = np.sign(domain.data.jacobians())

    def points_at(self, parameters: Vector) -> Matrix:
        return self.domain.data.points + np.einsum("k,kvd->vd", parameters, self.modes)

    def set(self, parameters: Vector) -> None:
        """Move the mesh, or raise `SolveError` on all ranks if that would invert a cell."""
        data, points = self.domain.data, self.points_at(parameters)
        inverted = np.flatnonzero((self._signs * data.jacobians(points) <= 0).any(axis=1))
        if inverted.size:
            place = ", ".join(f"{x:.3g}" for x in data.centres[inverted[0]])
            raise SolveError(
                f"the shape turns {inverted.size} of the mesh's {len(data.cells)} cells inside"
                f" out, such as the one that began at ({place}). Narrow the bounds of the shape,"
                " or spread its movement over more cells."
            )
        self.points = points
        self.domain.mesh.geometry.x[:, : data.dimension] = points[self.domain.vertex_numbers]

    def derivative(self, functional: ufl.Form) -> ufl.Form:
        """The derivative by the coordinates, as a linear form on `space`."""
        coordinates = ufl.SpatialCoordinate(self.domain.mesh)
        return ufl.derivative(functional, coordinates, ufl.TestFunction(self.space))

    def pull_back(self, sensitivity: Vector) -> Vector:
        """This rank's share of the gradient, from the owned part of a vector on `space`."""
        return self._owned_modes @ sensitivity


def extend(mesh: Mesh, modes: Array, boundary: str, sliding: Sequence[str]) -> Array:
    """Keep the modes on `boundary`, and spread them inward as a net of springs would.

    Short springs are stiff, so small cells keep their shape. The rest of the outline stays in
    place, but for the `sliding` boundaries, whose vertices move along them.
    """
    corners, size = mesh.cells.shape[1], len(mesh.points)
    i, j = (mesh.cells[:, ends].ravel() for ends in np.triu_indices(corners, 1))
    stiffness = 1 / np.sum((mesh.points[i] - mesh.points[j]) ** 2, axis=1)
    springs = sparse.csr_array((stiffness, (i, j)), (size, size))
    springs = springs + springs.T
    laplacian = sparse.csr_array(sparse.diags_array(springs.sum(axis=1)) - springs)

    driven = np.unique(mesh.boundary(boundary))
    held = _held_components(mesh, sliding)
    held[driven] = True
    spread = np.zeros_like(modes)
    spread[:, driven] = modes[:, driven]
    for axis in range(mesh.dimension):
        free = np.flatnonzero(~held[:, axis])
        if free.size:
            pulls = laplacian[free] @ spread[:, :, axis].T
            spread[:, free, axis] = -splu(laplacian[free][:, free].tocsc()).solve(pulls).T
    return spread


def _held_components(mesh: Mesh, sliding: Sequence[str]) -> Mask:
    """Which components of each vertex stay in place, (vertices, dimension)."""
    facets = mesh.cells[:, mesh.reference.facets].reshape(-1, mesh.reference.facets.shape[1])
    facets, counts = np.unique(np.sort(facets), axis=0, return_counts=True)
    outline = facets[counts == 1]
    held = np.zeros(mesh.points.shape, dtype=bool)
    tolerance = 1e-9 * np.ptp(mesh.points)
    for name in sliding:
        named = mesh.boundary(name)
        across = np.ptp(mesh.points[named], axis=1) <= tolerance
        require(across.any(axis=1).all(), f"the sliding boundary {name!r} must follow the axes.")
        for axis in range(mesh.dimension):
            held[named[across[:, axis]], axis] = True
        outline = outline[~np.isin(outline, named).all(axis=1)]
    held[outline] = True
    return held
