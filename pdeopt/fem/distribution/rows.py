"""A rank's rows of a sparse matrix, such as a filter or a restriction."""

from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from scipy import sparse

from pdeopt.core.arrays import Indices, Vector
from pdeopt.fem.distribution.layout import Halo, Layout
from pdeopt.fem.distribution.root import for_each_rank


class Rows(NamedTuple):
    """Some rows of a matrix, cut down to the `columns` that they use."""

    matrix: sparse.csr_array
    columns: Indices

    @classmethod
    def of(cls, matrix: sparse.csr_array, columns: Indices | None = None) -> "Rows":
        """Those of `matrix`, whose columns have the numbers `columns`; by default 0, 1, ..."""
        used = np.zeros(matrix.shape[1], dtype=bool)
        used[matrix.indices] = True
        kept = np.flatnonzero(used)
        if kept.size < used.size:
            places = (np.cumsum(used) - 1).astype(matrix.indices.dtype)
            arrays = matrix.data, places[matrix.indices], matrix.indptr
            matrix = sparse.csr_array(arrays, (matrix.shape[0], kept.size))
        return cls(matrix, kept if columns is None else columns[kept])

    @classmethod
    def picking(cls, numbers: Indices) -> "Rows":
        """The identity's rows with these `numbers`."""
        columns, places = np.unique(numbers, return_inverse=True)
        arrays = np.ones(len(numbers)), places, np.arange(len(numbers) + 1)
        return cls(sparse.csr_array(arrays, (len(numbers), len(columns))), columns)

    @classmethod
    def from_root(cls, comm: MPI.Comm, matrix: sparse.csr_array, numbers: Indices) -> "Rows":
        """The rows with these `numbers` of a `matrix` that the root of `comm` has. Collective."""
        return for_each_rank(comm, lambda own: cls.of(matrix[own]), numbers)


class DistributedMatrix:
    """Each rank's rows, applied to a vector that the ranks share. All calls are collective.

    Args:
        rows: This rank's.
        layout: The owners of the vector's entries.
    """

    def __init__(self, rows: Rows, layout: Layout) -> None:
        self._matrix, self._transpose = rows.matrix, rows.matrix.T
        self._halo = Halo.of(layout, rows.columns)

    def apply(self, values: Vector) -> Vector:
        """A number for each of this rank's rows, from its owned `values`."""
        return self._matrix @ self._halo.fetch(values)

    def pull_back(self, gradient: Vector) -> Vector:
        """The transpose of `apply`: a `gradient` by the rows as that by the owned values."""
        return self._halo.give_back(self._transpose @ gradient)
