"""A boundary whose every node moves, in a metric that does not depend on the mesh.

This is vertex morphing (Hojjat, Stavropoulou and Bletzinger 2014) with a Helmholtz filter along
the boundary: its displacement d solves d - l^2 laplace(d) = a, for the design variables a.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from pdeopt.core.arrays import Matrix, Vector
from pdeopt.core.design_space import DesignSpace
from pdeopt.fem.design.extension import Supports, extensions, inverse
from pdeopt.fem.distribution.root import on_root
from pdeopt.fem.domain import Domain
from pdeopt.meshes.mesh import Mesh, Name
from pdeopt.meshes.meshing.refill import Refill
from pdeopt.meshes.places import holds
from pdeopt.meshes.surface import Surface, barycentric
from pdeopt.system.errors import SolveError, require

_UNIT = 0.25  # of the radius: a step of 1 is then bold, but seldom inverts a cell


class FreeBoundary:
    """The design variables of a free-form shape, and the displacements that they give it.

    There is one for each component that is not held, node by node, in multiples of `unit`.

    Args:
        mesh: The finest mesh.
        boundary: The names of the facets that move.
        sliding: The names of those that move within themselves.
        smoothing: The length l; by default the boundary's radius.
    """

    def __init__(
        self,
        mesh: Mesh,
        boundary: Name | tuple[Name, ...],
        sliding: Sequence[Name] = (),
        smoothing: float | None = None,
    ) -> None:
        require(mesh.dimension > 1, "a free-form Shape needs a mesh in 2-D or 3-D. Give it modes.")
        self.boundary, self.sliding = boundary, sliding
        supports = self.supports(mesh)
        self.names = supports.names
        self.surface = surface = Surface.of(mesh, supports.moving)
        self._free = ~supports.held[surface.nodes]
        require(
            self._free.any(),
            f"each vertex of the boundary {boundary!r} also lies on one that stays. Refine the"
            " mesh, or let the neighbours slide.",
        )
        self.unit = _UNIT * surface.radius
        self.smoothing = smoothing or surface.radius  # at half of it, corners grow into spikes
        matrix = sparse.diags_array(surface.masses) + self.smoothing**2 * surface.laplacian
        self._filters = [inverse(sparse.csr_array(matrix), free) for free in self._free.T]

    def supports(self, mesh: Mesh) -> Supports:
        """What moves and what is held on any mesh of the body."""
        supports = Supports(mesh, self.boundary, self.sliding, hold_parts=True)
        require(supports.moving.any(), f"the boundary {self.boundary!r} holds no facet of a mesh.")
        return supports

    def space(self, lower: ArrayLike, upper: ArrayLike) -> DesignSpace:
        """The variables, if the displacement has these bounds: one length, or one for each axis."""
        dimension = self._free.shape[1]
        require(
            {np.size(lower), np.size(upper)} <= {1, dimension},
            f"Shape: without modes, lower and upper are one number each, or {dimension}.",
        )
        low, high, masses = (
            np.broadcast_to(values, self._free.shape)[self._free]
            for values in (lower, upper, self.surface.masses[:, None])
        )
        shares = masses / masses.sum()
        return DesignSpace.of(0 * shares, low / self.unit, high / self.unit, shares)

    def displacement(self, variables: Vector) -> Matrix:
        """That of each point of the `surface`."""
        values = np.zeros(self._free.shape)
        values[self._free] = self.unit * variables
        return self._filtered(self.surface.masses[:, None] * values)

    def pull_back(self, forces: Matrix) -> Vector:
        """A gradient by the `displacement` as that by the variables."""
        return self.unit * (self.surface.masses[:, None] * self._filtered(forces))[self._free]

    def _filtered(self, loads: Matrix) -> Matrix:
        return np.column_stack([f @ load for f, load in zip(self._filters, loads.T, strict=True)])


class RefilledDomain(Domain):
    """A new mesh of a moved body, on which places and points still mean the same material.

    Args:
        old: The domain as it was given, of triangles or tetrahedra.
        moved: Where its nodes lie at the anchor, on the root.
        refill: The new mesh, on the root.
        anchor: The shape's variables, at which the new mesh lies as it was made, on the root.
        ghosts: As for `Domain`.
    """

    def __init__(
        self, old: Domain, moved: Matrix, refill: Refill, anchor: Vector, ghosts: bool
    ) -> None:
        def marked() -> Mesh:
            marks = dict(refill.mesh.marks)
            for name, place in old.places.items():
                if callable(place) and len(refill.mesh.regions[name]):
                    inside = holds(name, place, refill.origins[: len(refill.mesh.points)])
                    marks[name] = np.union1d(marks[name], np.flatnonzero(inside))
            return refill.mesh.unchecked(marks=marks)

        super().__init__(on_root(old.comm, marked), old.comm, ghosts, replicated=False)
        self.places, self.anchor = old.places, anchor
        self.origins = on_root(old.comm, lambda: refill.origins)
        self.finest = False  # its points were checked on the old mesh
        self._old, self._moved = old.data, moved

    def carried(self, point: Vector) -> Vector:
        old = self._old
        weights = barycentric(old.points[old.cells] - point)
        cell = weights.min(axis=1).argmax()
        values = old.lattice.shape_functions(weights[cell, None, 1:])[0][0]
        return point + values @ (self._moved - old.nodes)[old.cell_nodes[cell]]


class FreeMotion:
    """How a mesh of the body follows a free boundary. Its own vertices need not be the same.

    Args:
        boundary: The shape.
        mesh: The mesh that follows.
        origins: Where its nodes lie when the variables are 0, if not where they are.
        anchor: The variables at which they lie where they are.
    """

    def __init__(
        self,
        boundary: FreeBoundary,
        mesh: Mesh,
        origins: Matrix | None = None,
        anchor: Vector | float = 0.0,
    ) -> None:
        supports = boundary.supports(mesh)
        self._boundary, self._driven, self._anchor = boundary, supports.driven, anchor
        self._free = ~supports.held[self._driven]
        origins = mesh.nodes if origins is None else origins
        self._interpolation = boundary.surface.interpolation(origins[self._driven])
        self._extensions = extensions(mesh, self._driven, supports.held)
        self._outline = Surface.of(mesh, supports.outline | supports.moving)
        self._first_crossings = len(self._outline.crossings(self._outline.points))

    @classmethod
    def on(cls, boundary: FreeBoundary, domain: Domain) -> "FreeMotion":
        anchor = domain.anchor if isinstance(domain, RefilledDomain) else 0.0
        return cls(boundary, domain.data, domain.origins, anchor)

    def displacement(self, parameters: Vector) -> Matrix:
        """Raises `SolveError` if the body would overlap itself, which inverts no cell."""
        given = np.zeros((self._driven.size, len(self._extensions)))
        along = self._boundary.displacement(parameters - self._anchor)
        given[self._driven] = self._free * (self._interpolation @ along)
        moves = np.column_stack([e @ x for e, x in zip(self._extensions, given.T, strict=True)])
        crossings = self._outline.crossings(self._outline.points + moves[self._outline.nodes])
        if len(crossings) > self._first_crossings:
            place = ", ".join(f"{x:.4g}" for x in crossings[0])
            raise SolveError(f"the shape makes the outline cross itself, near ({place}).")
        return moves

    def pull_back(self, forces: Matrix) -> Vector:
        pulls = np.column_stack([e.T @ x for e, x in zip(self._extensions, forces.T, strict=True)])
        return self._boundary.pull_back(self._interpolation.T @ (self._free * pulls[self._driven]))
