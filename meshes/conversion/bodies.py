"""Finding bodies that touch or overlap without sharing their vertices.

In a sound mesh, a point just outside or just inside an outer facet lies in no cell but that
facet's own. This holds or fails whether or not the vertices on a seam match.
"""

import warnings
from itertools import chain

import numpy as np

from pdeopt.core.arrays import Indices, Mask, Matrix
from pdeopt.meshes.cells import ReferenceCell, determinants
from pdeopt.meshes.mesh import Mesh
from pdeopt.system.words import counted

# As a share of the way from a cell's centre to its facet. It spans the rounding of coordinates
# that were written with six digits; a wider gap is taken to be meant.
_REACH = 1e-3
_ROUNDING = 1e-9  # in reference coordinates, for a point on the side between two cells
_NEWTON_STEPS = 5
_CHUNK = 8192
_CURE = (
    "If it is meant to be one piece, fuse it: in gmsh with BooleanFragments or Coherence, elsewhere"
    " by merging coincident nodes on sides that are meshed alike."
)


def check_bodies(mesh: Mesh) -> None:
    """Warn of cells that touch or overlap and are not joined."""
    facets, owners = outer_facets(mesh)
    if not len(facets):
        return
    bodies = _bodies(mesh)
    middles = mesh.points[facets].mean(axis=1)
    step = _REACH * (middles - mesh.centres[owners])
    # Only another body can lie wholly inside, away from the surface.
    near = np.isin(mesh.cells, facets).any(axis=1) | bodies.any()
    probes, cells = _containing(mesh, np.vstack([middles + step, middles - step]), near)
    inward, hit = np.divmod(probes, len(facets))
    foreign = cells != owners[hit]
    inward, hit, cells = inward[foreign], hit[foreign], cells[foreign]
    if not hit.size:
        return
    apart = bodies[cells] != bodies[owners[hit]]
    overlap = len(np.unique(hit[inward == 1])) > len(np.unique(hit)) / 4
    first = hit[np.argmax(2 * apart + (inward == overlap))]
    place = ", ".join(f"{x:.4g}" for x in middles[first])
    where = f"at {counted(len(np.unique(hit)), 'facet')}, one near ({place})"
    if overlap:
        fault = f"parts of the mesh overlap {where}. The overlap counts twice, and joins nothing."
    elif apart.any():
        fault = f"bodies of the mesh touch but are not joined {where}. Nothing crosses the seam."
    else:
        fault = f"the mesh touches itself but is not joined {where}. This acts as a crack."
    warnings.warn(f"{fault} {_CURE}", stacklevel=1)


def outer_facets(mesh: Mesh) -> tuple[Indices, Indices]:
    """The facets that belong to one cell alone, as rows of vertices, and that cell."""
    sides = mesh.reference.facets
    # A sum of random 64-bit numbers stands for a set of vertices: it sorts far faster than rows.
    codes = np.random.default_rng(0).integers(2**64, size=len(mesh.points), dtype=np.uint64)
    of_cells = codes[mesh.cells]
    keys = np.column_stack([of_cells[:, side].sum(axis=1) for side in sides]).ravel()
    order = np.argsort(keys)
    differs = np.concatenate([[True], np.diff(keys[order]) != 0, [True]])
    owners, side = np.divmod(np.sort(order[differs[1:] & differs[:-1]]), len(sides))
    return mesh.cells[owners[:, None], sides[side]], owners


def components(first: Indices, second: Indices, count: int) -> Indices:
    """For each of `count` things, the number of its group, where each pair is in one group."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    links = coo_array((np.ones(len(first), dtype=bool), (first, second)), shape=(count, count))
    return connected_components(links, directed=False)[1]


def _bodies(mesh: Mesh) -> Indices:
    """The number of each cell's connected body, from 0."""
    first = np.repeat(mesh.cells[:, 0], mesh.cells.shape[1] - 1)
    return components(first, mesh.cells[:, 1:].ravel(), len(mesh.points))[mesh.cells[:, 0]]


def _containing(mesh: Mesh, probes: Matrix, among: Mask) -> tuple[Indices, Indices]:
    """The pairs of a probe and a cell that holds it."""
    from scipy.spatial import KDTree

    # In units of the cells' mean extents, so that stretched cells meet few probes.
    candidates = np.flatnonzero(among)
    sample = mesh.cells[candidates[:: len(candidates) // _CHUNK + 1]]
    unit = np.ptp(mesh.points[sample], axis=1).mean(axis=0)
    points, probes = mesh.points / unit, probes / unit
    tree, found = KDTree(probes), []
    for chunk in np.split(candidates, range(_CHUNK, len(candidates), _CHUNK)):
        corners = points[mesh.cells[chunk].T]
        lower, upper = corners.min(axis=0), corners.max(axis=0)
        lists = tree.query_ball_point((lower + upper) / 2, (upper - lower).max(axis=1) / 2, np.inf)
        cell = np.repeat(np.arange(len(chunk)), [len(near) for near in lists])
        probe = np.fromiter(chain.from_iterable(lists), dtype=int, count=len(cell))
        boxed = np.all((lower[cell] <= probes[probe]) & (probes[probe] <= upper[cell]), axis=1)
        cell, probe = chunk[cell[boxed]], probe[boxed]
        inside = _holds(mesh.reference, points[mesh.cells[cell]] - probes[probe, None])
        found.append([probe[inside], cell[inside]])
    probe, cell = np.hstack(found)
    return probe, cell


def _holds(cell: ReferenceCell, corners: Matrix) -> Mask:
    """Whether each of the cells with these corners holds the origin."""
    if cell.simplex:
        place = _solve(corners[:, 1:] - corners[:, :1], -corners[:, 0])
        return np.all(place >= -_ROUNDING, axis=1) & (place.sum(axis=1) <= 1 + _ROUNDING)
    place = np.full((len(corners), cell.dimension), 0.5)
    signs = 2 * cell.corners - 1
    for _ in range(_NEWTON_STEPS):
        factors = np.where(signs > 0, place[:, None], 1 - place[:, None])
        others = [np.delete(factors, axis, axis=2).prod(axis=2) for axis in range(cell.dimension)]
        slopes = np.stack(others, axis=1) * signs.T
        step = _solve(slopes @ corners, (factors.prod(axis=2)[:, None] @ corners)[:, 0])
        place = np.clip(place - step, -1, 2)
    settled = np.abs(step) < _REACH**2
    return np.all(settled & (np.abs(place - 0.5) <= 0.5 + _ROUNDING), axis=1)


def _solve(rows: Matrix, targets: Matrix) -> Matrix:
    """The weights of the rows that add up to each target, by Cramer's rule; NaN if none do."""
    axes = np.arange(targets.shape[1])
    swapped = [np.where((axes == axis)[:, None], targets[:, None], rows) for axis in axes]
    whole = determinants(rows)
    return np.column_stack([*map(determinants, swapped)]) / np.where(whole, whole, np.nan)[:, None]
