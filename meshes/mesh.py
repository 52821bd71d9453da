"""A mesh as NumPy arrays. Its order of cells and vertices is the same for every partition."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from pdeopt.arrays import Indices, Matrix, Vector
from pdeopt.errors import InputError, require, unknown
from pdeopt.meshes.cells import CELLS, ReferenceCell, determinants
from pdeopt.parallel.agreement import abort, first_fault, portable
from pdeopt.settings import Settings

if TYPE_CHECKING:
    from mpi4py import MPI

_CHUNK = 16384


@dataclass(frozen=True, eq=False, repr=False)
class Mesh:
    """`points` (vertices, dimension) and first-order `cells` (cells, corners), as DOLFINx orders.

    Names: `boundaries` hold facets as rows of vertex numbers, `regions` hold cell numbers, and
    `marks` hold the vertex numbers of named points and edges. `grid` has the coordinates along
    each axis if the cells are those of a tensor grid in C order.
    """

    points: Matrix
    cells: Indices
    cell_type: str
    boundaries: Mapping[str, Indices] = field(default_factory=dict)
    regions: Mapping[str, Indices] = field(default_factory=dict)
    marks: Mapping[str, Indices] = field(default_factory=dict)
    grid: tuple[Vector, ...] | None = None

    def __post_init__(self) -> None:
        if self.cell_type not in CELLS:
            raise unknown("cell type", self.cell_type, CELLS)
        object.__setattr__(self, "points", np.ascontiguousarray(self.points, dtype=float))
        object.__setattr__(self, "cells", np.ascontiguousarray(self.cells, dtype=np.int32))
        corners, dimension = self.reference.corners.shape
        require(
            self.points.shape[1:] == (dimension,) and self.cells.shape[1:] == (corners,),
            f"a {self.cell_type} mesh needs points of shape (n, {dimension}) and cells of shape"
            f" (m, {corners}), not {self.points.shape} and {self.cells.shape}.",
        )
        require(len(self.cells), "the mesh has no cells.")
        require(np.isfinite(self.points).all(), "a coordinate of the mesh is NaN or infinite.")
        require(
            self.cells.min() >= 0 and self.cells.max() < len(self.points),
            f"the cells must number their vertices from 0 to {len(self.points) - 1}.",
        )

    def __repr__(self) -> str:
        return f"Mesh({len(self.cells)} {self.cell_type} cells, {len(self.points)} vertices)"

    def make(self) -> Mesh:
        """Itself, so that a mesh stands wherever a maker does."""
        return self

    def moved(self, points: Matrix) -> Mesh:
        """The same cells and names on other coordinates."""
        return replace(self, points=points, grid=None)

    @property
    def reference(self) -> ReferenceCell:
        return CELLS[self.cell_type]

    @property
    def cell_count(self) -> int:
        return len(self.cells)

    @property
    def dimension(self) -> int:
        return self.points.shape[1]

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of an array with one value a cell: (nx, ny) on a grid, else flat."""
        return tuple(len(x) - 1 for x in self.grid) if self.grid else (len(self.cells),)

    @property
    def polygons(self) -> Indices:
        """The corners of each cell in order round it, as drawings need them."""
        return self.cells[:, self.reference.round_order]

    @cached_property
    def centres(self) -> Matrix:
        """The mean of each cell's corners."""
        return reduce(np.add, (self.points[corner] for corner in self.cells.T)) / len(self.cells.T)

    @cached_property
    def volumes(self) -> Vector:
        if self.grid:
            return reduce(np.multiply.outer, map(np.diff, self.grid)).ravel()
        return self.corner_volumes().sum(axis=1)

    @cached_property
    def vertex_volumes(self) -> Vector:
        """The integral of each vertex's shape function: the lumped mass matrix."""
        shares = self.corner_volumes().ravel()
        return np.bincount(self.cells.ravel(), shares, len(self.points)).astype(float)

    def corner_volumes(self) -> Matrix:
        """The integral over each cell of each corner's shape function, (cells, corners)."""
        places, weights = self.reference.quadrature()
        values = np.array([self.reference.shape_functions(place)[0] for place in places])
        return np.abs(self._determinants(self.points, places)) @ (weights[:, None] * values)

    def jacobians(self, points: Matrix | None = None) -> Matrix:
        """The signed det J at each cell's corners. A sign that `points` change is an inversion."""
        return self._determinants(self.points if points is None else points, self.reference.corners)

    def _determinants(self, points: Matrix, places: Matrix) -> Matrix:
        slopes = np.vstack([self.reference.shape_functions(place)[1] for place in places])
        shape = (-1, len(places), self.dimension, self.dimension)
        chunks = np.split(self.cells, range(_CHUNK, len(self.cells), _CHUNK))
        return np.vstack(
            [determinants((slopes @ points[cells]).reshape(shape)) for cells in chunks]
        )

    def boundary(self, name: str) -> Indices:
        """The facets of that name, as rows of vertex numbers."""
        return self._named("boundary", name, self.boundaries)

    def region(self, name: str) -> Indices:
        """The cells of that name."""
        return self._named("region", name, self.regions)

    def vertices(self, name: str) -> Indices:
        """The vertices of the mark, boundary or region of that name."""
        if name in self.regions and name not in self.boundaries and name not in self.marks:
            return np.unique(self.cells[self.regions[name]])
        named = {**self.regions, **self.boundaries, **self.marks}
        return np.unique(self._named("part of the mesh", name, named))

    def _named(self, kind: str, name: str, named: Mapping[str, Indices]) -> Indices:
        if name in named:
            return named[name]
        if not named:
            raise InputError(
                f"unknown {kind} {name!r}: the mesh has no named {kind}. In gmsh, names come from"
                ' physical groups, such as Physical Curve("left") = {4};'
            )
        raise unknown(kind, name, named)


@dataclass(frozen=True)
class MeshMaker(Settings, ABC):
    """A cheap description of a mesh."""

    on_every_rank: ClassVar[bool] = False
    """Whether making the mesh on every rank is safe, and cheaper than sending it."""

    @abstractmethod
    def make(self) -> Mesh: ...

    @cached_property
    def cell_count(self) -> int:
        """Where no formula gives it, the first use makes the mesh."""
        return len(self.make().cells)


def make_mesh(maker: MeshMaker | Mesh, comm: MPI.Comm) -> Mesh:
    """The mesh on every rank. Rank 0 makes it, and its error is raised on all. Collective."""
    if comm.size == 1 or isinstance(maker, Mesh) or maker.on_every_rank:
        return maker.make()
    mesh, error = None, None
    if comm.rank == 0:
        try:
            mesh = maker.make()
        except Exception as caught:
            error = portable(caught)
    if error := first_fault(comm, error, abort):
        raise error
    return comm.bcast(mesh)
