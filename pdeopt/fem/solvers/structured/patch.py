"""A rank's part of a grid: the box of nodes round its cells, and the layout of vectors on it."""

from __future__ import annotations

import ctypes
import math
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import DTypeLike, NDArray

from pdeopt.core.arrays import Indices, Mask
from pdeopt.fem.distribution.root import gathered
from pdeopt.fem.forms.jit import compile_library
from pdeopt.fem.solvers.banded import aligned_zeros

Reals = NDArray[Any]
"""An array in single or double precision."""

_MOST_LANES = 16


class Patch:
    """The nodes from `bounds[rank, 0]` to `bounds[rank, 1]`, both included, of a tensor grid.

    `grid` counts the nodes along each axis. `fixed` has an axis for the components and then the
    patch's shape; what any rank marks there is fixed on all. Making a patch is collective.

    A vector holds one component after another, each in C order between two margins, so that a
    kernel reaches any neighbour by a constant offset. A cell has the number of its first node.

    The patches of ranks overlap. A solution has the same values on each. A residual is the sum of
    the ranks' shares, as a matrix is of their cells: so a product needs no message.
    """

    def __init__(self, comm: MPI.Comm, bounds: Indices, grid: tuple[int, ...], fixed: Mask) -> None:
        self.comm, self.bounds, self.grid, self.fixed = comm, bounds, grid, fixed
        self.block, self.dimension = len(fixed), len(grid)
        self.unknowns = self.block * math.prod(grid)
        self.first, last = bounds[comm.rank]
        self.shape = tuple((last - self.first + 1).tolist())
        self.window = (slice(None), *map(slice, self.first, last + 1))
        """Where the patch lies in an array of the shape (components, *grid)."""
        self.strides = np.array([math.prod(self.shape[k + 1 :]) for k in range(self.dimension)])
        self.length = _whole_lanes(math.prod(self.shape))
        self.margin = _whole_lanes(int(self.strides.sum()) + _MOST_LANES)
        self.pitch = self.length + 2 * self.margin
        unused = [1] * (3 - self.dimension)
        self.layout = (ctypes.c_int64 * 9)(
            *self.shape, *unused, *self.strides, *unused, self.length, self.margin, self.pitch
        )
        lows = np.maximum(bounds[:, 0], self.first) - self.first
        highs = np.minimum(bounds[:, 1], last) - self.first + 1
        self._overlaps = {
            rank: (slice(None), *map(slice, lows[rank], highs[rank]))
            for rank in np.flatnonzero((lows < highs).all(axis=1)).tolist()
            if rank != comm.rank
        }
        self._add_overlaps(fixed)
        component, node = np.nonzero(fixed.reshape(self.block, -1))
        self.fixed_places = self.places(node, component)

    def library(self, name: str, dtype: DTypeLike, *defines: str) -> ctypes.CDLL:
        """The kernels of a C file in this folder, for vectors of this type on such a patch."""
        sizes = f"DIMENSION={self.dimension}", f"BLOCK={self.block}"
        precision = f"REAL_BYTES={np.dtype(dtype).itemsize}"
        return compile_library(Path(__file__).with_name(name), *sizes, precision, *defines)

    def vector(self, dtype: DTypeLike) -> Reals:
        return zeros(self.block * self.pitch, dtype)

    def on_nodes(self, vector: Reals) -> Reals:
        """A view of a vector as (components, *shape)."""
        rows = vector.reshape(self.block, -1)[:, self.margin :]
        return rows[:, : math.prod(self.shape)].reshape(self.block, *self.shape)

    def numbers(self, indices: Indices) -> Indices:
        """The patch's numbers of the nodes or cells with these rows of indices in the grid."""
        return (indices - self.first) @ self.strides

    def places(self, numbers: Indices, components: Indices) -> Indices:
        """Where these components of these nodes are in a vector."""
        return self.margin + numbers + components * self.pitch

    def fixed_in_cells(self) -> NDArray[np.uint32]:
        """For each cell, a bit for each of its unknowns that is fixed."""
        bits = np.zeros(self.length + self.margin, dtype=np.uint32)
        components, nodes = np.divmod(self.fixed_places - self.margin, self.pitch)
        for corner, offset in enumerate(corners(self.dimension) @ self.strides):
            np.bitwise_or.at(
                bits, nodes - offset, np.uint32(1 << (corner * self.block + components))
            )
        return bits

    def add_shares(self, vector: Reals) -> None:
        """Replace each rank's share by the sum of all. Collective."""
        if self._overlaps:
            self._add_overlaps(self.on_nodes(vector))

    def holders(self, cells: Indices) -> Indices:
        """The lowest rank whose patch has each of some cells (cells, axes) that touch this one."""
        ranks = np.full(len(cells), -1)
        for rank in sorted([self.comm.rank, *self._overlaps], reverse=True):
            first, last = self.bounds[rank]
            ranks[((first <= cells) & (cells < last)).all(axis=1)] = rank
        return ranks

    def united(self, marks: Mask) -> Mask:
        """What any rank marks (rows, *shape), on the whole grid and the root. Collective."""
        whole = np.zeros((0 if self.comm.rank else len(marks), *self.grid), dtype=bool)
        for window, part in gathered(self.comm, (self.window, marks)):
            whole[window] |= part
        return whole

    def _add_overlaps(self, nodes: Reals) -> None:
        shares = {rank: nodes[overlap].copy() for rank, overlap in self._overlaps.items()}
        sends = [self.comm.Isend(share, rank) for rank, share in shares.items()]
        for rank, overlap in self._overlaps.items():
            received = np.empty_like(shares[rank])
            self.comm.Recv(received, rank)
            nodes[overlap] += received
        MPI.Request.Waitall(sends)


def corners(dimension: int) -> Indices:
    """The offsets of a cell's corners from its first, in C order."""
    return np.indices((2,) * dimension).reshape(dimension, -1).T


def zeros(size: int, dtype: DTypeLike) -> Reals:
    """An array that starts on a cache line."""
    return aligned_zeros(-(-size * np.dtype(dtype).itemsize // 8)).view(dtype)[:size]


def _whole_lanes(count: int) -> int:
    return -(-count // _MOST_LANES) * _MOST_LANES
