"""A mesh dealt out to ranks, with its names and the way back to its own order."""

import warnings
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, TypeVar
from weakref import WeakValueDictionary

import basix
import dolfinx
import numpy as np
import ufl
from mpi4py import MPI

from pdeopt.core.arrays import Array, Indices, Vector
from pdeopt.fem.distribution.layout import Layout
from pdeopt.fem.distribution.partition import distribute, node_element
from pdeopt.fem.distribution.root import for_each_rank, from_root, on_root
from pdeopt.fem.measures import Measures
from pdeopt.meshes.cells import find_rows
from pdeopt.meshes.mesh import Mesh, MeshMaker, Name
from pdeopt.meshes.places import Place, holds, point_of, with_places
from pdeopt.meshes.summary import MeshSummary
from pdeopt.system.errors import require
from pdeopt.system.logs import timed

T = TypeVar("T")

_ON_VERTEX = 1e-6  # of the body: coordinates as people type them
_domains: "WeakValueDictionary[int, Domain]" = WeakValueDictionary()


class Domain:
    """A mesh, shared among ranks. Making one, and all calls that take a name, are collective.

    Args:
        maker: The mesh or its maker. Only the root, which is rank 0, uses it.
        comm: The ranks. One may end up without cells.
        ghosts: Whether a rank also has the cells next to its own, which interior facets need.
        places: Further names for parts of the mesh; see `with_places`.
        fine: The finest mesh, on the root, if this is a coarser one.
        replicated: Whether every rank gets `data`, and the results of `gather` and `values`.
            If not, the other ranks have None and arrays without rows.

    Attributes:
        mesh: This rank's part, as DOLFINx holds it.
        data: The whole `Mesh`.
        summary: What every rank knows of it.
        cell_numbers: The number in `data` of each local cell. Owned ones come first.
        vertex_numbers: The number in `data.nodes` of each row of `mesh.geometry.x`.
    """

    def __init__(
        self,
        maker: MeshMaker | Mesh,
        comm: MPI.Comm,
        ghosts: bool = False,
        places: Mapping[str, Place] | None = None,
        fine: Mesh | None = None,
        *,
        replicated: bool = True,
    ) -> None:
        self.comm, self.places = comm, dict(places or {})
        self._replicated, hand_out = replicated, from_root if replicated else on_root
        self.data: Mesh = hand_out(
            comm, lambda: with_places(timed("making meshes")(maker.make)(), self.places, fine)
        )
        self.summary, self.finest = self.ask(lambda data: (MeshSummary.of(data), fine is None))
        self.origins = hand_out(comm, lambda: self.data.nodes)
        """Where the nodes of `data` lay in the body as it was given, to which `places` refer."""
        self.mesh = distribute(self.data, self.summary, comm, ghosts)
        self.cell_numbers: Indices = np.array(self.mesh.topology.original_cell_index)
        self.vertex_numbers: Indices = np.array(self.mesh.geometry.input_global_indices)
        self.owned_cells: int = self.mesh.topology.index_map(self.summary.dimension).size_local
        self._corners: dict[int, Indices] = {}
        self._layouts: dict[str, Layout] = {}
        self.measures = Measures(self)
        self.moves = False
        """Set by whatever moves the mesh, before forms are made: cell matrices cannot be kept."""
        _domains[self.mesh.ufl_domain().ufl_id()] = self

    @staticmethod
    def of(form: ufl.Form) -> "Domain | None":
        """The domain that a form is integrated over, if its mesh is that of one."""
        return _domains.get(form.ufl_domains()[0].ufl_id())

    def ask(self, question: Callable[[Mesh], T]) -> T:
        """The root's answer to a `question` about the whole mesh, on every rank. Collective."""
        return from_root(self.comm, lambda: question(self.data))

    def layout(self, on: str) -> Layout:
        """Which "cells" or "vertices" each rank owns, in the mesh's order. Collective."""
        if on not in self._layouts:
            if on == "cells":
                owned, size = self.cell_numbers[: self.owned_cells], self.summary.cell_count
            else:
                count = self.mesh.topology.index_map(0).size_local
                owned, size = self._topology_vertices[:count], self.summary.vertex_count
            self._layouts[on] = Layout(self.comm, np.sort(owned).astype(np.int32), size)
        return self._layouts[on]

    def carried(self, point: Vector) -> Vector:
        """Where a point of the body as it was given lies in `data`. For the root alone."""
        return point

    def cells(self, name: Name) -> Indices:
        """The local cells of a region."""
        return self._cells(lambda: self.data.region(name))

    def facets(self, name: Name) -> Indices:
        """The local facets of a boundary."""
        return self._entities(self.summary.dimension - 1, lambda: self.data.boundary(name))

    def vertices(self, name: Name) -> Indices:
        """The local vertices of a mark, a boundary or a region, as the topology numbers them."""
        return self._entities(0, lambda: self.data.vertices(name)[:, None])

    def entities(self, name: Name, corners_only: bool = False) -> list[tuple[int, Indices]]:
        """The dimension and the local entities of each part that a name means.

        With `corners_only` they are given by their vertices, which spares making edges and faces.
        """
        parts = on_root(self.comm, lambda: self._parts(name, corners_only))
        found = []
        for index, dimension in enumerate(from_root(self.comm, lambda: [d for d, _ in parts])):

            def rows(index: int = index) -> Indices:
                return parts[index][1]

            if dimension == self.summary.dimension:
                self.mesh.topology.create_connectivity(dimension, dimension)
                found.append((dimension, self._cells(rows)))
            else:
                found.append((dimension, self._entities(dimension, rows)))
        return found

    def covered(self, name: Name, cells: bool) -> Indices:
        """The numbers in `data` of the vertices or cells of a part. For the root alone.

        A thin part takes the cells that it touches.
        """
        data = self.data
        if cells and name not in self.places:
            return data.region(name)
        if cells and len(data.regions.get(str(name), ())):
            return data.region(name)
        vertices = data.marks[str(name)] if name in self.places else data.vertices(name)
        return _indices(np.isin(data.cells, vertices).any(axis=1)) if cells else vertices

    @property
    def dx(self) -> ufl.Measure:
        """The measure of the cells, which also takes names: `dx("core")`."""
        return self.measures.measure("cell")

    @property
    def ds(self) -> ufl.Measure:
        """The measure of the outer facets, which also takes names: `ds(("left", "top"))`."""
        return self.measures.measure("exterior_facet")

    @property
    def dS(self) -> ufl.Measure:
        """The measure of the interior facets, with a side if wanted: `dS("seam", plus="core")`."""
        return self.measures.measure("interior_facet")

    def node_space(self, shape: tuple[int, ...] = ()) -> dolfinx.fem.FunctionSpace:
        """The functions with a value of this shape at each of `data.nodes`. Collective."""
        return dolfinx.fem.functionspace(self.mesh, node_element(self.summary, shape))

    def dof_numbers(self, space: dolfinx.fem.FunctionSpace) -> Indices:
        """The cell, vertex or node of each local block of unknowns of a cellwise or nodal space."""
        dofs, layout = space.dofmap.list, space.dofmap.index_map
        cellwise, count = _is_cellwise(space), space.dofmap.dof_layout.num_dofs
        require(
            cellwise or count == len(self.summary.reference.corners) or self._is_on_nodes(space),
            "only cellwise and first-degree Lagrange functions have one value a cell or vertex.",
        )
        numbers = np.zeros(layout.size_local + layout.num_ghosts, dtype=np.int64)
        for corner, column in enumerate(dofs.T):
            numbers[column] = self.cell_numbers if cellwise else self._nodes_at(corner)
        return numbers

    def gather(self, rows: Array, numbers: Indices, size: int) -> Array:
        """All ranks' rows, each in its numbered place. Collective."""
        whole = Layout(self.comm, numbers, size).gather(np.array(rows, dtype=float))
        return from_root(self.comm, lambda: whole) if self._replicated else whole

    def values(self, function: dolfinx.fem.Function) -> Array:
        """A cellwise or nodal function in the order of `data`. Collective."""
        space, summary = function.function_space, self.summary
        owned = space.dofmap.index_map.size_local
        rows = function.x.array.reshape(-1, *function.ufl_shape)[:owned]
        nodal = summary.node_count if self._is_on_nodes(space) else summary.vertex_count
        size = summary.cell_count if _is_cellwise(space) else nodal
        return self.gather(rows, self.dof_numbers(space)[:owned], size)

    def _parts(self, name: Name, corners_only: bool) -> list[tuple[int, Indices]]:
        """The dimension of each part, and its cells or its rows of vertices. For the root alone."""
        data, top = self.data, self.data.dimension
        if name in self.places:
            return self._parts_of_place(str(name), corners_only)
        if corners_only:
            return [(0, data.vertices(name)[:, None])]
        dimensions = {"point": 0, "edge": 1, "boundary": top - 1, "region": top}
        return [
            (dimensions[kind], rows if dimensions[kind] else rows.reshape(-1, 1))
            for kind, rows in data.parts(name).items()
        ]

    def _parts_of_place(self, name: str, corners_only: bool) -> list[tuple[int, Indices]]:
        """The vertices of a place, and the edges, faces and cells that lie wholly in it."""
        data, place, top = self.data, self.places[name], self.data.dimension
        vertices = data.marks[name]
        require(len(vertices), f"the place {name!r} holds no vertex. Make it wider.")
        found = [(0, vertices[:, None])]
        if not callable(place):
            nearest = data.points[vertices[0]]
            gap = np.linalg.norm(nearest - point_of(name, place, data))
            if self.finest and gap > _ON_VERTEX * np.ptp(data.points, axis=0).max():
                warnings.warn(
                    f"no vertex lies at {name!r}, so the value is held at the nearest, which is"
                    f" {tuple(nearest.tolist())}.",
                    stacklevel=1,
                )
        if corners_only or not callable(place):
            return found
        counts = np.isin(data.cells, vertices).sum(axis=1)
        for dimension, parts in enumerate(basix.topology(self.mesh.basix_cell())[1:], 1):
            near = np.flatnonzero(counts > dimension)
            rows = data.cells[near][:, parts].reshape(-1, len(parts[0]))
            kept = np.flatnonzero(np.isin(rows, vertices).all(axis=1))
            # A chord across a corner has its ends in a place that it does not lie in.
            kept = kept[holds(name, place, self.origins[rows[kept]].mean(axis=1))]
            found.append((dimension, near[kept] if dimension == top else rows[kept]))
        outline = data.boundaries[name]
        return [*found, (top - 1, outline[np.isin(outline, vertices).all(axis=1)])]

    def _is_on_nodes(self, space: dolfinx.fem.FunctionSpace) -> bool:
        return space.ufl_element() == node_element(self.summary, tuple(space.value_shape))

    def _nodes_at(self, place: int) -> Indices:
        """The number of one node of each local cell. Corners have the first places."""
        return self.vertex_numbers[self.mesh.geometry.dofmaps[0][:, place]]

    @cached_property
    def _topology_vertices(self) -> Indices:
        topology, layout = self.mesh.topology, self.mesh.topology.index_map(0)
        corners = topology.connectivity(topology.dim, 0).array
        numbers = np.zeros(layout.size_local + layout.num_ghosts, dtype=np.int32)
        for corner, column in enumerate(corners.reshape(-1, len(self.summary.reference.corners)).T):
            numbers[column] = self._nodes_at(corner)
        return numbers

    def _cells(self, numbers: Callable[[], Indices]) -> Indices:
        """The local cells among those that the root lists."""
        wanted = on_root(self.comm, numbers)
        return for_each_rank(
            self.comm, lambda own: _indices(np.isin(own, wanted)), self.cell_numbers
        )

    def _entities(self, dimension: int, rows: Callable[[], Indices]) -> Indices:
        """The local vertices, edges or faces that the root lists as rows of vertex numbers."""
        topology, listed = self.mesh.topology, on_root(self.comm, rows)
        wanted = for_each_rank(
            self.comm, lambda own: listed[np.isin(listed, own).all(axis=1)], self._topology_vertices
        )
        if dimension not in self._corners:
            topology.create_connectivity(dimension, topology.dim)
            topology.create_connectivity(dimension, 0)
            corners = self._topology_vertices[topology.connectivity(dimension, 0).array]
            self._corners[dimension] = corners.reshape(-1, wanted.shape[1])
        corners = self._corners[dimension]
        near = _indices(np.isin(corners, wanted).all(axis=1))
        return near[find_rows(corners[near], wanted) >= 0]


def _is_cellwise(space: dolfinx.fem.FunctionSpace) -> bool:
    return space.dofmap.dof_layout.num_dofs == 1


def _indices(mask: Any) -> Indices:
    return np.flatnonzero(mask).astype(np.int32)
