"""The cone filter, as a sparse matrix."""

from typing import Any

import numpy as np
from mpi4py import MPI
from scipy import ndimage, sparse
from scipy.spatial import KDTree

from pdeopt.core.arrays import Indices, Matrix, Vector
from pdeopt.core.design_space import DesignSpace
from pdeopt.fem.distribution.root import for_each_rank, on_root
from pdeopt.fem.distribution.rows import Rows
from pdeopt.system.errors import require

_ROWS_A_SEARCH = 8192


def cone_filter(
    points: Matrix, volumes: Vector, radius: float, rows: Indices | None = None
) -> sparse.csr_array:
    """Row i averages with the weights max(0, radius - |x_i - x_j|) * volume_j.

    Only the given `rows` are made, in their order, so a rank holds those of its own cells. A row
    is the same to the bit whichever others are asked for.
    """
    require(radius > 0, f"the filter's radius must be positive, not {radius}.")
    centres = points if rows is None else points[rows]
    tree = KDTree(points, balanced_tree=False)
    # These grow in place, where a list of blocks would need its memory twice to be joined.
    data, columns, counts = bytearray(), bytearray(), np.zeros(len(centres) + 1, dtype=np.int64)
    for first in range(0, len(centres), _ROWS_A_SEARCH):
        chunk = KDTree(centres[first : first + _ROWS_A_SEARCH], balanced_tree=False)
        near = chunk.sparse_distance_matrix(tree, radius, output_type="ndarray")
        near = near[near["v"] < radius * (1 - 1e-12)]
        i, j = near["i"].astype(np.int32), near["j"].astype(np.int32)
        weights = (radius - near["v"]) * volumes[j]
        block = sparse.csr_array((weights, (i, j)), (chunk.n, len(points)))
        block.sort_indices()
        lengths = counts[first + 1 :][: chunk.n] = np.diff(block.indptr)
        data += (block.data / np.repeat(block.sum(axis=1), lengths)).tobytes()
        columns += block.indices.astype(np.int32).tobytes()
    starts = counts.cumsum().astype(sparse.get_index_dtype(maxval=counts.sum()))
    arrays = np.frombuffer(data), np.frombuffer(columns, np.int32), starts
    return sparse.csr_array(arrays, (len(centres), len(points)))


def cone_rows(comm: MPI.Comm, space: DesignSpace, radius: float, rows: Indices) -> Rows:
    """Each rank's rows of the filter, which it makes from the points near them. Collective.

    Args:
        comm: The ranks.
        space: The variables of a field with their points and volumes, on the root.
        radius: The cone's.
        rows: The numbers of this rank's rows.
    """
    whole: Any = space
    if comm.size == 1:
        return Rows.of(cone_filter(whole.points, whole.weights, radius, rows))
    bins = on_root(comm, lambda: _bins(whole.points, radius))

    def near(own: Indices) -> tuple[Indices, Matrix, Vector]:
        marked = np.zeros(bins[1], dtype=bool)
        marked.flat[bins[0][own]] = True
        numbers = np.flatnonzero(ndimage.maximum_filter(marked, 3).ravel()[bins[0]])
        return numbers, whole.points[numbers], whole.weights[numbers]

    numbers, points, volumes = for_each_rank(comm, near, rows)
    return Rows.of(cone_filter(points, volumes, radius, np.searchsorted(numbers, rows)), numbers)


def _bins(points: Matrix, radius: float) -> tuple[Indices, tuple[int, ...]]:
    """Each point's number on a lattice of boxes that are a radius wide or more, and its shape."""
    low, sides = points.min(axis=0), np.ptp(points, axis=0)
    width = max(radius, sides.max() / len(points) ** (1 / points.shape[1]))
    shape = tuple((sides // width + 1).astype(int).tolist())
    return np.ravel_multi_index(tuple(((points - low) // width).astype(int).T), shape), shape
