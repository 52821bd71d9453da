"""A DOLFINx mesh with its tags, on one rank or on many, as a `Mesh`."""

from typing import Any

import numpy as np

from pdeopt.core.arrays import Indices, Matrix
from pdeopt.meshes.cells import CELLS
from pdeopt.meshes.conversion.elements import Block, Elements, about
from pdeopt.meshes.conversion.node_order import corner_block
from pdeopt.meshes.conversion.preparation import prepared_mesh
from pdeopt.meshes.conversion.tags import Names, dimensions
from pdeopt.meshes.curving import gmsh_steps
from pdeopt.meshes.mesh import Mesh
from pdeopt.system.errors import require


def from_dolfinx(mesh: Any, *tags: Any, names: Names | None = None) -> Mesh:
    """Copy a DOLFINx mesh and its tags into a `Mesh`. Collective on the mesh's communicator.

    Args:
        mesh: A `dolfinx.mesh.Mesh` of any order, or the `MeshData` that `dolfinx.io.gmsh` returns,
            which brings its own tags and their names.
        tags: `MeshTags` of cells, facets, edges or vertices. Each value names a part of the mesh.
        names: Names for those numbers, as for a `MeshFile`: `{"inlet": 1, "steel": "region:1"}`.
            Default: none.

    Returns:
        The whole mesh on every rank, in the order of its input.

    Example:
        >>> import dolfinx.mesh
        >>> from mpi4py import MPI
        >>> square = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        >>> left = dolfinx.mesh.locate_entities_boundary(square, 1, lambda x: x[0] < 1e-9)
        >>> tags = dolfinx.mesh.meshtags(square, 1, left, 1)
        >>> len(from_dolfinx(square, tags, names={"wall": 1}).boundary("wall"))
        4
    """
    groups = getattr(mesh, "physical_groups", {})
    if hasattr(mesh, "physical_groups"):
        mesh, tags = mesh.mesh, (*mesh[1:5], *tags)
    with about("the DOLFINx mesh"):
        require(_is(mesh, "Mesh"), f"it must be a dolfinx.mesh.Mesh, not {mesh!r:.80}.")
        elements, top = _cells(mesh), mesh.topology.dim
        named = {tuple(group): name for name, group in groups.items()}
        for part in (part for part in tags if part is not None):
            require(
                _is(part, "MeshTags") and part.topology is mesh.topology._cpp_object,
                f"its tags must be MeshTags of this very mesh, which {part!r:.80} is not.",
            )
            require(part.values.dtype.kind in "iu", "its tags must be whole numbers.")
            corners, values = _tagged(mesh, part)
            for value in np.unique(values).tolist():
                name = named.get((part.dim, value), str(value))
                elements.blocks.append(_block(mesh, part.dim, corners[values == value], name))
        kinds = {dimension: kind for kind, dimension in reversed(dimensions(top).items())}
        elements.numbers.update({f"{kinds[d]}:{tag}": name for (d, tag), name in named.items()})
        return prepared_mesh(elements, names)


def converted(given: Any) -> Any:
    """`given` with a `Mesh` for each DOLFINx mesh, `MeshData`, or tuple of a mesh and its tags."""
    if _is(given, "Mesh") or _is(given, "MeshData"):
        return from_dolfinx(given)
    if not isinstance(given, tuple | list):
        return given
    if any(_is(part, "MeshTags") or part is None for part in given[1:]):
        return from_dolfinx(*given)
    return tuple(map(converted, given))


def table_of(function: Any) -> tuple[Matrix, int, bool] | None:
    """A DOLFINx function's coordinates and values, the dimension, and whether it is cellwise.

    None for anything else. Collective on the function's mesh.
    """
    if not _is(function, "Function"):
        return None
    space = function.function_space
    element, mesh = space.ufl_element(), space.mesh
    require(
        not element.is_mixed and space.element.interpolation_ident and not space.component(),
        "Data takes a DOLFINx function of one Lagrange or DG space. Interpolate it into one.",
    )
    own, dimension = space.dofmap.index_map.size_local, mesh.geometry.dim
    values = function.x.array.reshape(-1, space.dofmap.bs)
    rows = _everywhere(
        mesh, np.hstack([space.tabulate_dof_coordinates()[:, :dimension], values])[:own]
    )
    return rows[np.lexsort(rows.T[::-1])], dimension, element.embedded_superdegree == 0


def _is(given: Any, name: str) -> bool:
    """Told by name, since importing DOLFINx takes a second."""
    kinds = type(given).__mro__
    return any(k.__name__ == name and k.__module__.startswith("dolfinx.") for k in kinds)


def _cells(mesh: Any) -> Elements:
    """Nodes beyond the corners are put where gmsh has them, whatever the mesh's own element."""
    import basix

    geometry, topology = mesh.geometry, mesh.topology
    shape = topology.cell_name()
    require(shape in CELLS, f"cells of the type {shape} cannot be used.")
    layout, own = topology.index_map(topology.dim), geometry.index_map().size_local
    numbers = np.array(geometry.input_global_indices, dtype=np.int64)
    places = np.array(topology.original_cell_index)[: layout.size_local]
    if len(places) != layout.size_local:  # a submesh has no input
        places = np.arange(*layout.local_range)
    nodes = _everywhere(mesh, numbers[geometry.dofmaps[0][: layout.size_local]])
    nodes = nodes[np.argsort(_everywhere(mesh, places), kind="stable")]
    found = _everywhere(mesh, numbers[:own])
    points = np.zeros((found.max(initial=0) + 1, 3))
    points[found] = _everywhere(mesh, geometry.x[:own])

    corners, degree = nodes[:, CELLS[shape].round_order], geometry.cmaps[0].degree
    if degree > 1:
        variant = basix.LagrangeVariant(geometry.cmaps[0].variant)
        element = basix.create_element(basix.ElementFamily.P, mesh.basix_cell(), degree, variant)
        steps = gmsh_steps(shape, degree)[corners.shape[1] :]
        further = np.asarray(element.tabulate(0, steps / degree))[0, :, :, 0] @ points[nodes]
        added = len(points) + np.arange(len(nodes) * len(steps)).reshape(len(nodes), -1)
        points, corners = np.vstack([points, further.reshape(-1, 3)]), np.hstack([corners, added])
    return Elements(points, [Block(shape, corners)])


def _tagged(mesh: Any, tags: Any) -> tuple[Indices, Indices]:
    """The corners of all ranks' tagged entities in DOLFINx's order, and their values."""
    import basix
    import dolfinx

    top = mesh.topology.dim
    mesh.topology.create_connectivity(tags.dim, top)
    mesh.topology.create_connectivity(top, tags.dim)
    count = len(basix.topology(mesh.basix_cell())[tags.dim][0])
    nodes = dolfinx.mesh.entities_to_geometry(mesh, tags.dim, tags.indices)[:, :count]
    corners = np.array(mesh.geometry.input_global_indices, dtype=np.int64)[nodes]
    return _everywhere(mesh, corners.reshape(-1, count)), _everywhere(mesh, tags.values)


def _block(mesh: Any, dimension: int, corners: Indices, name: str) -> Block:
    if dimension == mesh.topology.dim:
        shape = mesh.topology.cell_name()
        return Block(shape, corners[:, CELLS[shape].round_order], (name,))
    return corner_block(corners[:, [0, 1, 3, 2]] if corners.shape[1] == 4 else corners, (name,))


def _everywhere(mesh: Any, rows: Any) -> Any:
    from mpi4py.util import pkl5  # a plain message fails beyond 2 GB

    return np.concatenate(pkl5.Intracomm(mesh.comm).allgather(np.array(rows)))
