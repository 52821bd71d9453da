"""The volumes that the cells of two meshes share, by clipping simplices."""

from collections.abc import Iterator
from functools import reduce
from itertools import combinations, product
from math import factorial

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from pdeopt.core.arrays import Array, Indices, Matrix, Vector
from pdeopt.meshes.cells import determinants
from pdeopt.meshes.mesh import Mesh
from pdeopt.meshes.pieces import straight_pieces

_SIMPLEX_PAIRS = 50_000
_CELLS_A_SEARCH = 10_000
_TOUCHING = 1e-11  # of a cell's size: a thinner overlap is round-off
_CHORD_GAP = 0.05  # of a curved cell's thickness: about the share of it that may be misplaced


def overlap(coarse: Mesh, fine: Mesh) -> sparse.csr_array:
    """Entry (i, j) is the volume of coarse cell i within fine cell j.

    Exact to round-off for convex cells with flat faces. Curved cells count as straight pieces.
    """
    if coarse.grid and fine.grid:
        return sparse.csr_array(reduce(sparse.kron, map(axis_overlap, coarse.grid, fine.grid)))
    if coarse.curving or fine.curving:
        (wide, rows), (narrow, columns) = (straight_pieces(m, _CHORD_GAP) for m in (coarse, fine))
        pieces = overlap(wide, narrow).tocoo()
        places = (rows[pieces.row], columns[pieces.col])
        return sparse.csr_array((pieces.data, places), (len(coarse.cells), len(fine.cells)))
    chunk = _SIMPLEX_PAIRS // (len(coarse.reference.simplices) * len(fine.reference.simplices))
    found = [(np.zeros(0), np.zeros(0, dtype=int), np.zeros(0, dtype=int))]
    for pairs in _close_pairs(coarse, fine):
        for rows, columns in np.split(pairs, range(chunk, pairs.shape[1], chunk), axis=1):
            volumes = _shared_volumes(_simplices(coarse, rows), _simplices(fine, columns))
            kept = volumes > 0
            found.append((volumes[kept], rows[kept], columns[kept]))
    volumes, rows, columns = map(np.concatenate, zip(*found, strict=True))
    return sparse.csr_array((volumes, (rows, columns)), (len(coarse.cells), len(fine.cells)))


def axis_overlap(coarse: Vector, fine: Vector) -> sparse.csr_array:
    """The lengths that the intervals between two lists of increasing coordinates share."""
    cuts = np.union1d(coarse, fine)
    cuts = cuts[(cuts >= max(coarse[0], fine[0])) & (cuts <= min(coarse[-1], fine[-1]))]
    lengths = np.diff(cuts)
    kept = lengths > _TOUCHING * np.diff(fine).min()
    places = tuple(np.searchsorted(x, cuts[:-1][kept], "right") - 1 for x in (coarse, fine))
    return sparse.csr_array((lengths[kept], places), (len(coarse) - 1, len(fine) - 1))


def _close_pairs(coarse: Mesh, fine: Mesh) -> Iterator[Indices]:
    """The pairs (2, n) of cells whose bounding boxes overlap."""
    (here, reach), (there, other_reach) = cell_boxes(coarse), cell_boxes(fine)
    # Cells of like size are searched together, so that grading and stretching cost little.
    unit = np.median(reach, axis=0)
    here, reach, there, other_reach = (x / unit for x in (here, reach, there, other_reach))
    groups = [
        [(cells, KDTree(middles[cells]), radii[cells].max()) for cells in _like_sizes(radii)]
        for middles, radii in ((here, reach), (there, other_reach))
    ]
    for (rows, tree, radius), (columns, other, other_radius) in product(*groups):
        near = tree.sparse_distance_matrix(other, radius + other_radius, np.inf, "ndarray")
        i, j = rows[near["i"]], columns[near["j"]]
        kept = np.all(np.abs(here[i] - there[j]) < (reach[i] + other_reach[j]) * (1 - _TOUCHING), 1)
        if kept.any():
            yield np.stack([i[kept], j[kept]])


def cell_boxes(mesh: Mesh) -> tuple[Matrix, Matrix]:
    """The middle and the half sides of each cell's bounding box."""
    corners = mesh.points[mesh.cells.T]
    low, high = corners.min(axis=0), corners.max(axis=0)
    return (high + low) / 2, (high - low) / 2


def _like_sizes(radii: Matrix) -> Iterator[Indices]:
    octaves = np.round(np.log2(radii.max(axis=1)))
    for octave in np.unique(octaves):
        cells = np.flatnonzero(octaves == octave)
        yield from np.split(cells, range(_CELLS_A_SEARCH, len(cells), _CELLS_A_SEARCH))


def _simplices(mesh: Mesh, cells: Indices) -> Array:
    """Coordinates of shape (cells, simplices a cell, corners, dimension)."""
    return mesh.points[mesh.cells[cells][:, mesh.reference.simplices]]


def _shared_volumes(windows: Array, subjects: Array) -> Vector:
    """For each pair of cells, the volume of the subject's simplices within the window's."""
    pairs, count, corners, dimension = windows.shape
    edges = windows[:, :, 1:] - windows[:, :, :1]
    sizes = np.abs(determinants(edges)) / factorial(dimension)
    edges[sizes == 0] = np.eye(dimension)
    offsets = subjects.reshape(pairs, 1, -1, dimension) - windows[:, :, :1]
    # In a window's barycentric coordinates, the window is where none is negative.
    local = (offsets @ np.linalg.inv(edges)).reshape(-1, corners, dimension)
    pieces = np.concatenate([local, 1 - local.sum(axis=2, keepdims=True)], axis=2)
    pieces[np.abs(pieces) < _TOUCHING] = 0.0
    owners = np.arange(len(pieces)) // subjects.shape[1]
    reaching = (pieces > 0).any(axis=1).all(axis=1)
    pieces, owners = pieces[reaching], owners[reaching]
    for face in range(corners):
        pieces, owners = _clip(pieces, owners, face)
    shares = np.abs(determinants(pieces[:, 1:, :-1] - pieces[:, :1, :-1]))
    return np.sum(np.bincount(owners, shares, pairs * count).reshape(pairs, count) * sizes, axis=1)


def _clip(pieces: Array, owners: Indices, face: int) -> tuple[Array, Indices]:
    """Split each simplex at the edges that cross a face, and keep the parts inside."""
    for a, b in combinations(range(pieces.shape[1]), 2):
        crossing = np.flatnonzero(pieces[:, a, face] * pieces[:, b, face] < 0)
        halves = pieces[crossing]
        start, end = halves[:, a], halves[:, b]
        cut = start + (start[:, face] / (start[:, face] - end[:, face]))[:, None] * (end - start)
        cut[:, face] = 0.0
        pieces[crossing, a] = halves[:, b] = cut
        pieces, owners = np.concatenate([pieces, halves]), np.append(owners, owners[crossing])
    inside = (pieces[:, :, face] > 0).any(axis=1)
    return pieces[inside], owners[inside]
