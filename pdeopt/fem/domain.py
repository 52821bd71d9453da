"""A mesh dealt out to ranks, with its names and the way back to its own order."""

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any

import basix.ufl
import dolfinx
import numpy as np
import ufl
from mpi4py import MPI

from pdeopt.arrays import Array, Indices
from pdeopt.errors import require
from pdeopt.meshes.cells import find_rows
from pdeopt.meshes.mesh import Mesh, MeshMaker, make_mesh
from pdeopt.meshes.partition import destinations


class Domain:
    """`mesh` is this rank's part as DOLFINx holds it, and `data` is the whole `Mesh`.

    `cell_numbers` and `vertex_numbers` give the number in `data` of each local cell and of each
    row of `mesh.geometry.x`; owned ones come first. A rank may hold no cells. Integrals over
    interior facets need `ghosts`. Making a domain and the first use of its facets are collective.
    """

    def __init__(self, maker: MeshMaker | Mesh, comm: MPI.Comm, ghosts: bool = False) -> None:
        self.comm = comm
        self.data = make_mesh(maker, comm)
        self.mesh = _distribute(self.data, comm, ghosts)
        self.cell_numbers: Indices = np.array(self.mesh.topology.original_cell_index)
        self.vertex_numbers: Indices = np.array(self.mesh.geometry.input_global_indices)
        self.owned_cells: int = self.mesh.topology.index_map(self.data.dimension).size_local

    def cells(self, name: str) -> Indices:
        """The local cells of a region."""
        return _places(np.isin(self.cell_numbers, self.data.region(name)))

    def facets(self, name: str) -> Indices:
        """The local facets of a boundary."""
        wanted, corners = self.data.boundary(name), self._facet_corners
        near = _places(np.isin(corners, wanted).all(axis=1))
        return near[find_rows(corners[near], wanted) >= 0]

    def vertices(self, name: str) -> Indices:
        """The local vertices of a mark, a boundary or a region, as the topology numbers them."""
        self.mesh.topology.create_connectivity(0, self.data.dimension)
        return _places(np.isin(self._topology_vertices, self.data.vertices(name)))

    @cached_property
    def dx(self) -> ufl.Measure:
        """The measure of the cells, which also takes names: `dx("core")`."""
        parts = {name: self.cells(name) for name in self.data.regions}
        return _NamedMeasure("dx", self, *self._tag(self.data.dimension, parts), self.data.region)

    @cached_property
    def ds(self) -> ufl.Measure:
        """The measure of the outer facets, which also takes names: `ds(("left", "top"))`."""
        tags = self._facet_tags
        outer = dolfinx.mesh.exterior_facet_indices(self.mesh.topology)
        seen = [name for name in self.data.boundaries if np.isin(self.facets(name), outer).any()]
        outside = set().union(*self.comm.allgather(seen))

        def look_up(name: str) -> None:
            self.data.boundary(name)
            require(name in outside, f"{name!r} lies inside the mesh, where ds is 0. Use dS.")

        return _NamedMeasure("ds", self, *tags, look_up)

    @cached_property
    def dS(self) -> ufl.Measure:
        """The measure of the interior facets."""
        return _NamedMeasure("dS", self, *self._facet_tags, self.data.boundary)

    def dof_numbers(self, space: dolfinx.fem.FunctionSpace) -> Indices:
        """The cell or vertex of each local block of unknowns of a cellwise or nodal space."""
        dofs, layout = space.dofmap.list, space.dofmap.index_map
        cellwise = _is_cellwise(space)
        require(
            cellwise or space.dofmap.dof_layout.num_dofs == self.data.cells.shape[1],
            "only cellwise and first-degree Lagrange functions have one value a cell or vertex.",
        )
        numbers = np.zeros(layout.size_local + layout.num_ghosts, dtype=np.int64)
        numbers[dofs] = self.cell_numbers[:, None] if cellwise else self._corners
        return numbers

    def gather(self, rows: Array, numbers: Indices, size: int) -> Array:
        """All ranks' rows, each in its numbered place, on every rank. Collective."""
        whole = np.zeros((size, *rows.shape[1:]))
        whole[numbers] = rows
        self.comm.Allreduce(MPI.IN_PLACE, whole)  # exact: all terms but one are zero
        return whole

    def values(self, function: dolfinx.fem.Function) -> Array:
        """A cellwise or nodal function in the order of `data`, on every rank. Collective."""
        space = function.function_space
        owned = space.dofmap.index_map.size_local
        rows = function.x.array.reshape(-1, *function.ufl_shape)[:owned]
        size = len(self.data.cells if _is_cellwise(space) else self.data.points)
        return self.gather(rows, self.dof_numbers(space)[:owned], size)

    @property
    def _corners(self) -> Indices:
        """The vertex numbers of each local cell."""
        return self.vertex_numbers[self.mesh.geometry.dofmaps[0]]

    @cached_property
    def _topology_vertices(self) -> Indices:
        topology, corners = self.mesh.topology, self._corners
        numbers = np.zeros(len(self.vertex_numbers), dtype=np.int32)
        numbers[topology.connectivity(topology.dim, 0).array] = corners.ravel()
        return numbers

    @cached_property
    def _facet_corners(self) -> Indices:
        topology = self.mesh.topology
        topology.create_connectivity(topology.dim - 1, topology.dim)
        corners = self._topology_vertices[topology.connectivity(topology.dim - 1, 0).array]
        return corners.reshape(-1, self.data.reference.facets.shape[1])

    @cached_property
    def _facet_tags(self) -> tuple[Any, dict[str, tuple[int, ...]]]:
        self.mesh.topology.create_connectivity(self.data.dimension - 1, self.data.dimension)
        parts = {name: self.facets(name) for name in self.data.boundaries}
        return self._tag(self.data.dimension - 1, parts)

    def _tag(
        self, dimension: int, parts: dict[str, Indices]
    ) -> tuple[Any, dict[str, tuple[int, ...]]]:
        """DOLFINx's tags, and those of each name. Names may overlap, so each mix gets a tag."""
        if not parts:
            return None, {}
        entities = np.unique(np.concatenate(list(parts.values())))
        members = np.stack([np.isin(entities, part) for part in parts.values()], axis=1)
        local, kinds = np.unique(members, axis=0, return_inverse=True)
        # Every name keeps a tag of its own, so that forms compile alike on every mesh.
        mixes = list(map(tuple, np.eye(len(parts), dtype=bool).tolist()))
        found = set().union(*self.comm.allgather(set(map(tuple, local.tolist()))))
        mixes += sorted(found - set(mixes))
        numbers = np.array([mixes.index(tuple(mix)) + 1 for mix in local.tolist()], dtype=np.int32)
        tags = dolfinx.mesh.meshtags(self.mesh, dimension, entities, numbers[kinds.ravel()])
        return tags, {
            name: tuple(tag for tag, mix in enumerate(mixes, 1) if mix[column])
            for column, name in enumerate(parts)
        }


class _NamedMeasure(ufl.Measure):
    def __init__(
        self,
        kind: str,
        domain: Domain,
        tags: Any,
        numbers: dict[str, tuple[int, ...]],
        look_up: Callable[[str], object],
    ) -> None:
        super().__init__(kind, domain=domain.mesh, subdomain_data=tags)
        self._numbers, self._look_up = numbers, look_up

    def __call__(self, subdomain_id: Any = None, *arguments: Any, **options: Any) -> ufl.Measure:
        if subdomain_id is not None:
            alone = isinstance(subdomain_id, str | int)
            subdomain_id = self._tags([subdomain_id] if alone else subdomain_id)
        return super().__call__(subdomain_id, *arguments, **options)

    def _tags(self, names: Iterable[str | int]) -> tuple[int, ...]:
        tags: set[int] = set()
        for name in map(str, names):  # a gmsh group without a name is known by its number
            self._look_up(name)
            tags.update(self._numbers[name])
        return tuple(sorted(tags))


def _distribute(data: Mesh, comm: MPI.Comm, ghosts: bool) -> dolfinx.mesh.Mesh:
    """Each rank hands in a slice of the arrays, so DOLFINx's input order is the mesh's own."""

    def share(count: int) -> slice:
        return slice(count * comm.rank // comm.size, count * (comm.rank + 1) // comm.size)

    def partitioner(*_: object) -> Any:
        ranks, starts = destinations(data, comm.size, ghosts)
        starts = starts[cells.start : cells.stop + 1]
        mine = ranks[starts[0] : starts[-1]].astype(np.int32)
        return dolfinx.graph.adjacencylist(mine, starts - starts[0])._cpp_object

    cells, points = share(len(data.cells)), share(len(data.points))
    element = basix.ufl.element("Lagrange", data.cell_type, 1, shape=(data.dimension,))
    return dolfinx.mesh.create_mesh(
        comm,
        data.cells[cells].astype(np.int64),
        ufl.Mesh(element),
        data.points[points],
        partitioner if comm.size > 1 else None,
    )


def _is_cellwise(space: dolfinx.fem.FunctionSpace) -> bool:
    return space.dofmap.dof_layout.num_dofs == 1


def _places(mask: Any) -> Indices:
    return np.flatnonzero(mask).astype(np.int32)
