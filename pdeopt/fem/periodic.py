"""Periodic sides: a function space in which matching nodes are one and the same unknown."""

from collections.abc import Mapping, Sequence

import numpy as np
from dolfinx import common, cpp, fem
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from pdeopt.core.arrays import Indices, Matrix
from pdeopt.fem.domain import Domain
from pdeopt.meshes.mesh import Name
from pdeopt.system.errors import require

_MATCH = 1e-7  # of the body's size: the digits that a mesh file keeps


def periodic_space(
    space: fem.FunctionSpace, domain: Domain, sides: Sequence[Mapping[Name, Name]]
) -> fem.FunctionSpace:
    """The space with its periodic sides joined, so that no solver needs to know. Collective.

    Args:
        space: A space on the domain's mesh, perhaps mixed.
        domain: The mesh, unmoved.
        sides: For each part of a mixed space, or for the one of another, the boundaries that are
            a shift of each other.
    """
    pairs: list[Indices] = []
    for index, own in enumerate(sides):
        part = space.sub(index) if space.ufl_element().is_mixed else space
        pairs += [_matches(space, part, domain, *names) for names in own.items()]
    if not pairs:
        return space
    joined, ends = np.unique(np.vstack(pairs), return_inverse=True)
    links = np.ones(ends.size // 2), tuple(ends.reshape(-1, 2).T)
    classes = connected_components(sparse.coo_array(links, (joined.size,) * 2), directed=False)[1]
    return _merged(space, joined, joined[np.unique(classes, return_index=True)[1][classes]])


def _matches(
    space: fem.FunctionSpace, part: fem.FunctionSpace, domain: Domain, first: Name, second: Name
) -> Indices:
    """The global numbers of the nodes that lie opposite each other, (pairs, 2), on every rank."""
    what = f"the periodic sides {first!r} and {second!r}"
    require(part.element.interpolation_ident, f"{what} need a Lagrange element.")
    (numbers, points), (others, far) = (_nodes(space, part, domain, n) for n in (first, second))
    require(len(points), f"{what}: the element has no unknowns there.")
    tolerance = _MATCH * np.ptp(domain.summary.box, axis=0).max() + domain.summary.resolution
    shift = far.mean(axis=0) - points.mean(axis=0) if len(far) else 0.0
    gaps, nearest = KDTree(far).query(points + shift) if len(far) else (np.inf, [])
    require(np.abs(shift).max() > tolerance, f"{what} lie in the same place.")
    require(
        len(far) == len(points) and np.max(gaps) <= tolerance,
        f"{what} must be a shift of each other, node for node, but they have {len(points)} and"
        f" {len(far)} nodes that do not match. In gmsh, Periodic Curve or Periodic Surface makes"
        " them so.",
    )
    return np.column_stack([numbers.ravel(), others[nearest].ravel()])


def _nodes(
    space: fem.FunctionSpace, part: fem.FunctionSpace, domain: Domain, name: Name
) -> tuple[Indices, Matrix]:
    """The global numbers (nodes, components) and the coordinates of a boundary's nodes."""
    layout, dimension = space.dofmap.index_map, domain.summary.dimension
    own = part if part is space else part.collapse()[0]
    nodes = fem.locate_dofs_topological(own, dimension - 1, domain.facets(name))
    dofs = np.zeros((own.dofmap.index_map.size_local + own.dofmap.index_map.num_ghosts, 1), int)
    if part is space:
        dofs[:, 0] = np.arange(len(dofs))
    else:
        dofs = dofs.repeat(own.dofmap.bs, axis=1)
        dofs[own.dofmap.list] = part.dofmap.list.reshape(*own.dofmap.list.shape, own.dofmap.bs)
    nodes = np.intersect1d(nodes, own.dofmap.list)
    numbers = layout.local_to_global(dofs[nodes].ravel().astype(np.int32)).reshape(
        -1, dofs.shape[1]
    )
    points = own.tabulate_dof_coordinates()[nodes, :dimension]
    numbers, points = (np.vstack(domain.comm.allgather(rows)) for rows in (numbers, points))
    first = np.unique(numbers[:, 0], return_index=True)[1]
    return numbers[first], points[first]


def _merged(space: fem.FunctionSpace, joined: Indices, kept: Indices) -> fem.FunctionSpace:
    """The space in which each of the sorted global nodes `joined` is the one in `kept`."""
    dofmap, comm = space.dofmap, space.mesh.comm
    layout, dropped = dofmap.index_map, joined[joined != kept]
    old = np.concatenate([np.arange(*layout.local_range), layout.ghosts])
    among = np.isin(old, joined)
    old[among] = kept[np.searchsorted(joined, old[among])]
    new = old - np.searchsorted(dropped, old)
    starts = np.array([*comm.allgather(layout.local_range[0]), layout.size_global])
    starts -= np.searchsorted(dropped, starts)
    first, last = starts[comm.rank : comm.rank + 2].tolist()
    mine = (first <= new) & (new < last)
    ghosts = np.unique(new[~mine])
    owners = np.searchsorted(starts, ghosts, side="right").astype(np.int32) - 1
    local = np.where(mine, new - first, last - first + np.searchsorted(ghosts, new))
    index_map = common.IndexMap(comm, last - first, ghosts, owners, 0)
    cells = cpp.graph.AdjacencyList_int32(local[dofmap.list].astype(np.int32))
    merged = cpp.fem.DofMap(dofmap.dof_layout, index_map, dofmap.index_map_bs, cells, dofmap.bs)
    core = type(space._cpp_object)(space.mesh._cpp_object, space.element._cpp_object, merged)
    return fem.FunctionSpace(space.mesh, space.ufl_element(), core)
