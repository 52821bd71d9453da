"""A mesh that moves with the design."""

from dataclasses import dataclass
from typing import Any, Protocol

import basix
import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import extract_type
from ufl.algorithms.apply_geometry_lowering import apply_geometry_lowering

from pdeopt.core.arrays import Array, Matrix, Vector
from pdeopt.fem.distribution.layout import Layout
from pdeopt.fem.distribution.root import on_root
from pdeopt.fem.domain import Domain
from pdeopt.system.errors import SolveError, require

# UFL takes these from the corners, and holds them constant when the coordinates move.
_CELL_LENGTHS = (
    classes.CellDiameter,
    classes.Circumradius,
    classes.MinCellEdgeLength,
    classes.MaxCellEdgeLength,
)
_FROM_CORNERS = (
    *_CELL_LENGTHS,
    classes.MinFacetEdgeLength,
    classes.MaxFacetEdgeLength,
    classes.CellVertices,
    classes.CellEdgeVectors,
    classes.FacetEdgeVectors,
    classes.CellOrigin,
    classes.FacetOrigin,
)


class Motion(Protocol):
    """An affine map from parameters to the displacements of a mesh's nodes.

    Those are the vertices, and then the further nodes of curved cells.
    """

    def displacement(self, parameters: Vector) -> Matrix:
        """An array (nodes, dimension)."""

    def pull_back(self, forces: Matrix) -> Vector:
        """A gradient by the displacements as that by the parameters."""


@dataclass(frozen=True)
class Modes:
    """The sum of a_k `modes[k]`, where `modes` is (parameters, nodes, dimension)."""

    modes: Array

    def displacement(self, parameters: Vector) -> Matrix:
        return np.einsum("k,kvd->vd", parameters, self.modes)

    def pull_back(self, forces: Matrix) -> Vector:
        return np.einsum("kvd,vd->k", self.modes, forces)


class MovingMesh:
    """The nodes of a domain lie at their first places plus the displacement of a motion.

    All calls but `points_at` are collective.

    Args:
        domain: The mesh.
        motion: How its nodes move, on the root.

    Attributes:
        points: Where all nodes now lie, on the root.
    """

    def __init__(self, domain: Domain, motion: Motion) -> None:
        self.domain, self.motion, comm, summary = domain, motion, domain.comm, domain.summary
        domain.moves, self.points = True, on_root(comm, lambda: domain.data.nodes)
        self.space = domain.node_space((summary.dimension,))
        owned = domain.dof_numbers(self.space)[: self.space.dofmap.index_map.size_local]
        self._owned = Layout(comm, owned, summary.node_count)
        self._local = Layout(comm, domain.vertex_numbers, summary.node_count)
        self._signs = on_root(comm, lambda: np.sign(domain.data.jacobians()))

    def points_at(self, parameters: Vector) -> Matrix:
        """Where all nodes would lie. For the root alone."""
        return self.domain.data.nodes + self.motion.displacement(parameters)

    def set(self, parameters: Vector) -> None:
        """Move the mesh, or raise `SolveError` on all ranks if that would invert a cell."""
        self.points = on_root(self.domain.comm, lambda: self._checked_points(parameters))
        geometry = self.domain.mesh.geometry
        geometry.x[:, : geometry.dim] = self._local.scatter(self.points)

    def _checked_points(self, parameters: Vector) -> Matrix:
        data, points = self.domain.data, self.points_at(parameters)
        inverted = np.flatnonzero((self._signs * data.jacobians(points) <= 0).any(axis=1))
        if inverted.size:
            raise SolveError(
                f"the shape turns {inverted.size} of the mesh's {len(data.cells)} cells inside"
                f" out, such as the one that began at {data.place(inverted[0])}. Narrow the bounds"
                " of the shape, or spread its movement over more cells."
            )
        return points

    def derivative(self, functional: ufl.Form) -> ufl.Form:
        """The derivative by the coordinates, as a linear form on `space`."""
        coordinates = ufl.SpatialCoordinate(self.domain.mesh)
        found = extract_type(functional, classes.GeometricQuantity)
        if sizes := {q: self._by_jacobian(q) for q in found if isinstance(q, _FROM_CORNERS)}:
            functional = ufl.replace(functional, sizes)
        return ufl.derivative(functional, coordinates, ufl.TestFunction(self.space))

    def _by_jacobian(self, size: Any) -> Any:
        """A length of a straight simplex in terms of its Jacobian, which UFL can differentiate."""
        data, mesh = self.domain.summary, self.domain.mesh
        require(
            isinstance(size, _CELL_LENGTHS) and data.reference.simplex and data.order == 1,
            f"ufl.{type(size).__name__} moves with the shape, but has no derivative on this mesh."
            " Take the argument h instead: the diameter of the unmoved cell.",
        )
        corners = data.reference.corners
        edges = [
            ufl.Jacobian(mesh) * ufl.as_vector((corners[b] - corners[a]).tolist())
            for a, b in basix.topology(mesh.basix_cell())[1]
        ]
        lowered = apply_geometry_lowering(size, (classes.Jacobian,))
        matrix = ufl.as_matrix([[edge[i] for i in range(data.dimension)] for edge in edges])
        return ufl.replace(
            lowered, dict.fromkeys(extract_type(lowered, classes.CellEdgeVectors), matrix)
        )

    def pull_back(self, sensitivity: Vector) -> Vector:
        """The gradient on the root and 0 elsewhere, from the owned part of a vector on `space`."""
        forces = self._owned.gather(sensitivity.reshape(-1, self.domain.summary.dimension))
        return np.zeros(1) if self.domain.comm.rank else self.motion.pull_back(forces)
