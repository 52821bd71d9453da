"""A mesh as NumPy arrays. Its order of cells and vertices is the same for every partition."""

from __future__ import annotations

import warnings
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from functools import cached_property, reduce
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from pdeopt.core.arrays import Array, Indices, Matrix, Vector
from pdeopt.core.settings import Settings
from pdeopt.meshes import checks
from pdeopt.meshes.cells import CELLS, ReferenceCell, determinants
from pdeopt.meshes.lattice import Lattice, lattice
from pdeopt.system.agreement import abort, first_fault, portable
from pdeopt.system.errors import InputError, require, unknown
from pdeopt.system.logs import timed

if TYPE_CHECKING:
    from mpi4py import MPI

Name = str | int
"""What a part of a mesh is called. A number stands for its digits."""

_PLACES_A_CHUNK = 2**17
_ON_GRID = 1e-6  # of a side: coordinates in single precision pass
_KINDS = ("boundary", "edge", "point", "region")


@dataclass(frozen=True, eq=False, repr=False)
class Curving:
    """The nodes that curved cells have beyond their corners.

    Args:
        order: The degree of the cells' sides, 2 or more.
        points: The coordinates of these nodes. They are numbered on from the mesh's last vertex.
        cells: Their numbers in each cell, in the order of its `Lattice`.
    """

    order: int
    points: Matrix
    cells: Indices


@dataclass(frozen=True, eq=False, repr=False)
class Mesh:
    """A mesh as NumPy arrays: cells of one type, with named parts.

    It stands wherever a `MeshMaker` does. Its order of cells and vertices is that of design vectors
    and output files, on any number of ranks. Not collective.

    Args:
        points: The coordinates of the cells' corners, (vertices, dimension). Their units are the
            mesh's units. Points that no cell uses are dropped with a warning, and the later ones
            move up.
        cells: The vertex numbers of each cell, from 0, in DOLFINx's order. A quadrilateral's
            corners run (0, 0), (1, 0), (0, 1), (1, 1), and a hexahedron repeats that above.
        cell_type: "interval", "triangle", "quadrilateral", "tetrahedron" or "hexahedron".
        boundaries: For each name or number, facets as rows of vertex numbers. Default: none.
        regions: For each name or number, cell numbers, or a truth value for each cell.
            Default: none.
        marks: For each name or number, vertex numbers, or a truth value for each vertex. They hold
            no unknowns between the vertices. Default: none.
        grid: The coordinates along each axis, in the mesh's units, if the cells are those of a
            tensor grid in C order. Default: no grid.
        edges: For each name or number, edges of a solid as rows of two vertex numbers.
            Default: none.
        curving: The further nodes of curved cells, as a mesh file gives them. Default: straight
            cells.
        numbers: The names of parts that also answer to a number: `{"boundary:3": "left"}`.
            Default: none.

    Raises:
        InputError: For flat, tangled or repeated cells, numbers out of range, and rows that are no
            facet.

    Example:
        >>> square = Mesh(
        ...     points=[[0, 0], [1, 0], [0, 1], [1, 1]],
        ...     cells=[[0, 1, 2], [1, 3, 2]],
        ...     cell_type="triangle",
        ...     boundaries={"wall": [[0, 2]]},
        ... )
        >>> square.volumes.tolist(), square.vertices("wall").tolist()
        ([0.5, 0.5], [0, 2])
    """

    points: Matrix
    cells: Indices
    cell_type: str
    boundaries: Mapping[str, Indices] = field(default_factory=dict)
    regions: Mapping[str, Indices] = field(default_factory=dict)
    marks: Mapping[str, Indices] = field(default_factory=dict)
    grid: tuple[Vector, ...] | None = None
    edges: Mapping[str, Indices] = field(default_factory=dict)
    curving: Curving | None = None
    numbers: Mapping[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._take_cells()
        self._take_grid()
        self._take_names()
        self._drop_unused_vertices()
        checks.check_cells(
            self,
            "Check the cells' vertex numbers."
            if self.reference.simplex
            else "Corners do not go round a cell, but run (0, 0), (1, 0), (0, 1), (1, 1).",
        )

    def _take_cells(self) -> None:
        if not isinstance(self.cell_type, str) or self.cell_type not in CELLS:
            raise unknown("cell type", self.cell_type, CELLS)
        corners, dimension = self.reference.corners.shape
        points = checks.numbers(self.points, "the mesh's points")
        points = points[:, None] if points.ndim == dimension == 1 else points
        cells = checks.numbers(self.cells, "the mesh's cells")
        require(cells.size, "the mesh has no cells.")
        require(
            points.shape[1:] == (dimension,) and cells.shape[1:] == (corners,),
            f"a {self.cell_type} mesh needs points of shape (n, {dimension}) and cells of shape"
            f" (m, {corners}), not {points.shape} and {cells.shape}.",
        )
        require(np.isfinite(points).all(), "a coordinate of the mesh is NaN or infinite.")
        cells = checks.indices(cells, len(points), "the cells", "vertices")
        vars(self).update(
            points=np.ascontiguousarray(points, dtype=float),
            cells=np.ascontiguousarray(cells, dtype=np.int32),
        )

    def _take_grid(self) -> None:
        """Volumes, overlaps and random fields rest on the grid alone, so it must be the cells'."""
        if self.grid is None:
            return
        message = "grid must hold the increasing coordinates along each axis of cells in C order."
        require(isinstance(self.grid, tuple | list | np.ndarray), message)
        grid = tuple(checks.numbers(x, "the grid").astype(float).ravel() for x in self.grid)
        counts = [len(x) - 1 for x in grid]
        require(len(grid) == self.dimension and np.prod(counts) == len(self.cells), message)
        places = np.unravel_index(np.arange(len(self.cells)), counts)
        for x, place, corners in zip(grid, places, self.points[self.cells].T, strict=True):
            gaps = np.abs([corners.min(axis=0) - x[place], corners.max(axis=0) - x[place + 1]])
            require(gaps.max() <= _ON_GRID * np.ptp(x) + self.resolution, message)
        vars(self).update(grid=grid)

    def _take_names(self) -> None:
        def each(parts: str, kind: str) -> list[tuple[str, Any, str]]:
            given = checks.named(getattr(self, parts), parts)
            return [(name, part, f"the {kind} {name!r}") for name, part in given.items()]

        require(
            self.dimension == 3 or not each("edges", "edge"),
            "only a solid has named edges; those of a plane mesh are its boundaries.",
        )
        vars(self).update(
            numbers=checks.named(self.numbers, "numbers"),
            boundaries={
                name: checks.sides(self, part, self.reference.facets, what, "facet")
                for name, part, what in each("boundaries", "boundary")
            },
            edges={
                name: checks.sides(self, part, self.reference.edges, what, "edge")
                for name, part, what in each("edges", "edge")
            },
            regions={
                name: checks.selection(part, len(self.cells), what, "cells")
                for name, part, what in each("regions", "region")
            },
            marks={
                name: checks.selection(part, len(self.points), what, "vertices")
                for name, part, what in each("marks", "mark")
            },
        )

    def _drop_unused_vertices(self) -> None:
        used = np.bincount(self.cells.ravel(), minlength=len(self.points)) > 0
        if used.all():
            return
        require(self.curving is None, "each point of a curved mesh must be a corner of a cell.")
        for name, vertices in self.marks.items():
            require(used[vertices].all(), f"the mark {name!r} holds a point that is in no cell.")
        warnings.warn(
            f"{np.sum(~used)} of the mesh's points are in no cell. They are dropped, and the later"
            " ones move up.",
            stacklevel=1,
        )
        renumber = np.cumsum(used, dtype=np.int32) - 1
        vars(self).update(points=self.points[used], cells=renumber[self.cells])
        for parts in ("boundaries", "edges", "marks"):
            vars(self)[parts] = {n: renumber[rows] for n, rows in getattr(self, parts).items()}

    def __repr__(self) -> str:
        order = f" of order {self.order}" if self.curving else ""
        return f"Mesh({len(self.cells)} {self.cell_type} cells{order}, {len(self.points)} vertices)"

    @classmethod
    def trusted(cls, points: Matrix, cells: Indices, cell_type: str, **more: Any) -> Mesh:
        """Make a mesh with no checks, from arrays that are right by design.

        Args:
            points: The corners' coordinates, in the mesh's units.
            cells: The vertex numbers of each cell.
            cell_type: The cells' type.
            more: Further arguments of `Mesh`, with text for names and numbers for selections.

        Returns:
            The mesh.
        """
        mesh = object.__new__(cls)
        vars(mesh).update(
            {"boundaries": {}, "regions": {}, "marks": {}, "edges": {}, "numbers": {}, **more},
            points=np.ascontiguousarray(points, dtype=float),
            cells=np.ascontiguousarray(cells, dtype=np.int32),
            cell_type=cell_type,
        )
        return mesh

    def unchecked(self, **changes: Any) -> Mesh:
        """Copy the mesh with some arguments changed, and no checks.

        Args:
            changes: Arguments of `Mesh`.

        Returns:
            The copy.
        """
        return self.trusted(**{f.name: getattr(self, f.name) for f in fields(self)} | changes)

    def make(self) -> Mesh:
        """Let a mesh stand wherever a maker does.

        Returns:
            The mesh itself.
        """
        return self

    def moved(self, points: Matrix) -> Mesh:
        """Put the same cells and names on other coordinates.

        Args:
            points: The new coordinates of the vertices or of all `nodes`, in the mesh's units.
                Given the vertices alone, curved sides turn and stretch with their cells.

        Returns:
            A new mesh, which is not checked for inverted cells.
        """
        points, count = checks.numbers(points, "the moved points"), len(self.points)
        require(
            points.shape in (self.points.shape, self.nodes.shape) and np.isfinite(points).all(),
            f"the moved points must be finite and of shape {self.points.shape}.",
        )
        if self.curving is None:
            return self.unchecked(points=points, grid=None)
        further = points[count:] if len(points) > count else self._carried(points, self.curving)
        curving = Curving(self.order, further, self.curving.cells)
        return self.unchecked(points=points[:count], curving=curving)

    def _carried(self, points: Matrix, curving: Curving) -> Matrix:
        """Each further node keeps its bend, mapped as the middles of its cells are on average."""
        middle = self.reference.corners.mean(axis=0, keepdims=True)
        slopes = lattice(self.reference, 1).shape_functions(middle)[1][0]
        maps = np.linalg.solve(slopes @ self.points[self.cells], slopes @ points[self.cells])
        bends = np.zeros_like(self.nodes)
        np.add.at(
            bends, curving.cells, (self.nodes - self.at_nodes(self.points))[curving.cells] @ maps
        )
        further = slice(len(self.points), None)
        uses = np.bincount(curving.cells.ravel())[further, None]
        return self.at_nodes(points)[further] + bends[further] / uses

    @property
    def reference(self) -> ReferenceCell:
        """The reference cell: its corners, edges and facets."""
        return CELLS[self.cell_type]

    @property
    def cell_count(self) -> int:
        """The number of cells."""
        return len(self.cells)

    @property
    def dimension(self) -> int:
        """The number of axes: 1, 2 or 3."""
        return self.points.shape[1]

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of an array with one value a cell: (nx, ny) on a grid, else flat."""
        return tuple(len(x) - 1 for x in self.grid) if self.grid else (len(self.cells),)

    @property
    def polygons(self) -> Indices:
        """The corners of each cell in order round it, as drawings need them."""
        return self.cells[:, self.reference.round_order]

    @property
    def order(self) -> int:
        """The degree of the cells' sides: 1 if they are straight."""
        return self.curving.order if self.curving else 1

    @property
    def lattice(self) -> Lattice:
        """The nodes and shape functions of the reference cell, at the mesh's `order`."""
        return lattice(self.reference, self.order)

    @cached_property
    def nodes(self) -> Matrix:
        """The vertices, and then the further nodes of curved cells."""
        return np.vstack([self.points, self.curving.points]) if self.curving else self.points

    @cached_property
    def cell_nodes(self) -> Indices:
        """The numbers of each cell's `nodes`, corners first."""
        return np.hstack([self.cells, self.curving.cells]) if self.curving else self.cells

    @property
    def jacobian_degree(self) -> int:
        """The degree of det J in a cell, which a quadrature must add to its integrand's."""
        return 0 if self.grid else self.lattice.jacobian_degree

    @cached_property
    def resolution(self) -> float:
        """The length that round-off in the coordinates hides. It grows away from the origin."""
        return 4 * float(np.finfo(float).eps * np.abs(self.points).max())

    @property
    def blur(self) -> float:
        """The relative error that such round-off gives the body's sides and volume."""
        return self.dimension * self.resolution / float(np.ptp(self.points, axis=0).min())

    @cached_property
    def centres(self) -> Matrix:
        """The middle of each cell: if it is straight, the mean of its corners."""
        if self.curving:
            return self.sample(self.nodes, self.reference.corners.mean(axis=0)[None])[:, 0]
        return reduce(np.add, (self.points[corner] for corner in self.cells.T)) / len(self.cells.T)

    def place(self, cell: int | np.integer) -> str:
        """Tell where a cell lies, for a message.

        Args:
            cell: Its number.

        Returns:
            The mean of its corners, as text.
        """
        return f"({', '.join(f'{x:.4g}' for x in self.points[self.cells[cell]].mean(axis=0))})"

    @cached_property
    def volumes(self) -> Vector:
        """The length, area or volume of each cell."""
        if self.grid:
            return reduce(np.multiply.outer, map(np.diff, self.grid)).ravel()
        return self.corner_volumes().sum(axis=1)

    @cached_property
    def vertex_volumes(self) -> Vector:
        """The integral of each vertex's shape function: the lumped mass matrix."""
        shares = self.corner_volumes().ravel()
        return np.bincount(self.cells.ravel(), shares, len(self.points)).astype(float)

    def corner_volumes(self) -> Matrix:
        """Integrate each corner's shape function over each cell.

        Returns:
            The integrals, (cells, corners).
        """
        places, weights = self.lattice.quadrature()
        values = lattice(self.reference, 1).shape_functions(places)[0]
        return np.abs(self.determinants(self.nodes, places)) @ (weights[:, None] * values)

    def jacobians(self, points: Matrix | None = None) -> Matrix:
        """Take the signed det J of each cell. A sign that other points change is an inversion.

        Args:
            points: Coordinates as `moved` takes them, in the mesh's units. Default: the mesh's own.

        Returns:
            A row for each cell: the values at its corners, and then at further places if it is
            curved.
        """
        nodes = self.nodes if points is None else points
        if len(nodes) != len(self.nodes):
            nodes = self.moved(nodes).nodes
        return self.determinants(nodes, self.lattice.probes)

    def determinants(self, nodes: Matrix, places: Matrix) -> Matrix:
        """Take det J at given places of each cell.

        Args:
            nodes: The coordinates of all `nodes`, in the mesh's units.
            places: Dimensionless coordinates in the reference cell, (places, dimension).

        Returns:
            The determinants, (cells, places).
        """
        slopes = np.vstack(list(self.lattice.shape_functions(places)[1]))
        shape = (-1, len(places), self.dimension, self.dimension)
        size = _PLACES_A_CHUNK // len(places)
        chunks = np.split(self.cell_nodes, range(size, len(self.cells), size))
        edges = (nodes[cells] - nodes[cells[:, :1]] for cells in chunks)
        return np.vstack([determinants((slopes @ chunk).reshape(shape)) for chunk in edges])

    def sample(self, values: Array, places: Matrix) -> Array:
        """Interpolate nodal values to given places of each cell.

        Args:
            values: A row for each vertex, or for each of the `nodes`, in any units.
            places: Dimensionless coordinates in the reference cell, (places, dimension).

        Returns:
            The values there, (cells, places, ...).
        """
        linear = len(values) == len(self.points)
        weights = lattice(self.reference, 1 if linear else self.order).shape_functions(places)[0]
        rows = values.reshape(len(values), -1)[self.cells if linear else self.cell_nodes]
        return (weights @ rows).reshape(len(self.cells), len(places), *values.shape[1:])

    def at_nodes(self, values: Array) -> Array:
        """Interpolate values from the vertices to all `nodes`.

        Args:
            values: A row for each vertex, in any units.

        Returns:
            A row for each node.
        """
        if self.curving is None:
            return values
        whole = np.zeros((len(self.nodes), *values.shape[1:]))
        whole[self.cell_nodes] = self.sample(values, self.lattice.places)
        return whole

    def boundary(self, name: Name) -> Indices:
        """Look up a boundary.

        Args:
            name: Its name or number.

        Returns:
            Its facets, as rows of vertex numbers.
        """
        return self._named("boundary", name, self.boundaries)

    def region(self, name: Name) -> Indices:
        """Look up a region.

        Args:
            name: Its name or number.

        Returns:
            The numbers of its cells.
        """
        return self._named("region", name, self.regions)

    def vertices(self, name: Name) -> Indices:
        """Look up the vertices of a part of any dimension.

        Args:
            name: A name or a number, read by the rule of `parts`.

        Returns:
            The vertex numbers, in rising order.
        """
        parts = self.parts(name)
        if "region" in parts:
            return np.unique(self.cells[parts["region"]])
        return np.unique(np.concatenate([rows.ravel() for rows in parts.values()]))

    def parts(self, name: Name) -> dict[str, Indices]:
        """Find what a name means where parts of any dimension will do.

        Each dimension has its own numbers, so a number means one part: the first that has it among
        "boundary", "edge", "point" and "region". A word means all parts of that name but the
        region, and the region if there is no other.

        Args:
            name: A word or a number. A prefix, as in "point:1", names the kind.

        Returns:
            For each kind that is meant, its facets, edges, vertices or cells.
        """
        name = str(name)
        # `marks` also list the vertices of named edges; then points of that name have a prefix.
        points = {
            key.removeprefix("point:"): vertices
            for key, vertices in self.marks.items()
            if f"point:{key}" not in self.marks
            and not _same_vertices(vertices, self.edges.get(key))
        }
        kinds = dict(zip(_KINDS, (self.boundaries, self.edges, points, self.regions), strict=True))
        found = {kind: named[name] for kind, named in kinds.items() if name in named}
        if not found:
            kind, _, rest = name.partition(":")
            if kind in kinds:
                return {kind: self._named(kind, rest, kinds[kind])}
            # Last, since gmsh numbers named groups by itself, unknown to the user.
            for kind in kinds:
                if f"{kind}:{name}" in self.numbers:
                    return {kind: self._named(kind, name, kinds[kind])}
            known = {**self.regions, **self.boundaries, **self.edges, **self.marks}
            raise self._unknown("boundary" if self.boundaries else "part of the mesh", name, known)
        if list(found) == ["region"] and (twin := self.numbers.get(f"boundary:{name}")):
            raise InputError(
                f"{name} is the number of a region and of the boundary {twin!r}. Write"
                f" 'region:{name}' or {twin!r}."
            )
        if name.isdigit() or len(found) == 1:
            return dict([next(iter(found.items()))])
        return {kind: part for kind, part in found.items() if kind != "region"}

    def _named(self, kind: str, name: Name, named: Mapping[str, Indices]) -> Indices:
        bare = str(name).removeprefix(f"{kind}:")
        for key in (str(name), bare, self.numbers.get(f"{kind}:{bare}", bare)):
            if key in named:
                return named[key]
        raise self._unknown(kind, str(name), named)

    @staticmethod
    def _unknown(kind: str, name: str, named: Mapping[str, Indices]) -> InputError:
        if named:
            return unknown(kind, name, named)
        return InputError(
            f"unknown {kind} {name!r}: the mesh has no named {kind}. In gmsh, names come from"
            ' physical groups, such as Physical Curve("left") = {4};'
        )


def _same_vertices(vertices: Indices, edges: Indices | None) -> bool:
    return edges is not None and np.array_equal(vertices, np.unique(edges))


@dataclass(frozen=True)
class MeshMaker(Settings, ABC):
    """The base of cheap descriptions of a mesh, such as `Rectangle` and `MeshFile`.

    Models take a maker, so that a case can be loaded and changed before any mesh is made. For one
    of your own, write a frozen dataclass with `make`. Not collective.

    Example:
        >>> from dataclasses import dataclass
        >>> from pdeopt.meshes import Interval
        >>> @dataclass(frozen=True)
        ... class Graded(MeshMaker):
        ...     cells: int = 10
        ...
        ...     def make(self):
        ...         even = Interval(cells=self.cells).make()
        ...         return even.moved(even.points**2)
        >>> Graded(2).make().volumes.tolist()
        [0.25, 0.75]
    """

    on_every_rank: ClassVar[bool] = False
    """Whether making the mesh on every rank is safe, and cheaper than sending it."""

    @abstractmethod
    def make(self) -> Mesh:
        """Make the mesh on the calling rank. `make_mesh` shares one among ranks.

        Returns:
            The whole mesh.
        """

    @cached_property
    def cell_count(self) -> int:
        """The number of cells. Where no formula gives it, the first use makes the mesh."""
        return len(self.make().cells)


@timed("making meshes")
def make_mesh(maker: MeshMaker | Mesh, comm: MPI.Comm) -> Mesh:
    """Make a mesh once, and give it to every rank. Collective on `comm`.

    Rank 0 makes it, and its error is raised on all. A grid is made by each rank, which is cheaper.

    Args:
        maker: The description of the mesh, or a `Mesh`.
        comm: The ranks that get it.

    Returns:
        The whole mesh.

    Example:
        >>> from mpi4py import MPI
        >>> from pdeopt.meshes import Rectangle
        >>> make_mesh(Rectangle(cells=(4, 2)), MPI.COMM_WORLD)
        Mesh(8 quadrilateral cells, 15 vertices)
    """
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
    from mpi4py.util import pkl5  # a plain broadcast fails beyond 2 GB

    return pkl5.Intracomm(comm).bcast(mesh)
