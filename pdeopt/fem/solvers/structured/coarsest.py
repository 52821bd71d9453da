"""The coarsest level, which every rank factors whole."""

from __future__ import annotations

from mpi4py import MPI  # isort: skip  (DOLFINx finds libmpi only after this)

import math

import numpy as np
from petsc4py import PETSc

from pdeopt.fem.solvers.banded import BandedCholesky
from pdeopt.fem.solvers.structured.patch import Patch, Reals, corners

# Of the diagonal, tried in turn: rounding can cost a barely held part its positive pivot.
_SHIFTS = (0.0, 1e-13, 1e-9)


def band_entries(nodes: list[int], block: int) -> int:
    """The size of the factors on a grid with these counts of nodes."""
    return block**2 * math.prod(nodes) ** 2 // max(nodes)


class Coarsest:
    """Banded Cholesky for the sum of the ranks' `values`, where `places` puts each cell's."""

    def __init__(self, patch: Patch) -> None:
        self._patch, shape, block = patch, patch.grid, patch.block
        longest_first = np.argsort(np.negative(shape), kind="stable")
        nodes = np.arange(math.prod(shape)).reshape(np.take(shape, longest_first))
        unknowns = np.add.outer(np.arange(block), block * nodes.transpose(longest_first.argsort()))
        size, cells = unknowns.size, tuple(slice(0, -1) for _ in shape)
        in_cell = unknowns[:, *corners(patch.dimension).T].T.ravel()
        pairs = (in_cell[:, None] * size + in_cell).ravel()

        def entries(firsts: np.ndarray) -> np.ndarray:
            return np.add.outer(firsts[0][cells].ravel() * (size + 1), pairs).ravel()

        self._unknowns = unknowns[patch.window]
        pattern = np.sort(entries(unknowns))
        pattern = pattern[np.append(True, np.diff(pattern) > 0)]
        self.places = np.searchsorted(pattern, entries(self._unknowns)).astype(np.int32)
        self.values = np.zeros(pattern.size)
        self._diagonal = np.searchsorted(pattern, np.arange(size) * (size + 1))
        starts = np.searchsorted(pattern, np.arange(size + 1) * size)
        csr = starts.astype(PETSc.IntType), (pattern % size).astype(PETSc.IntType)
        matrix = PETSc.Mat().createAIJ((size, size), csr=csr, comm=MPI.COMM_SELF)
        self._band = BandedCholesky(matrix, np.arange(size), self.values)
        self._pc = PETSc.PC().createPython(self._band, MPI.COMM_SELF)
        self._load, self._solution = matrix.createVecs()
        matrix.destroy()

    def factor(self) -> bool:
        """Whether the matrix is positive definite. Collective."""
        self._patch.comm.Allreduce(MPI.IN_PLACE, self.values)
        diagonal = self.values[self._diagonal]
        diagonal[diagonal == 0] = 1.0  # the fixed unknowns
        for shift in _SHIFTS:
            self.values[self._diagonal] = diagonal * (1 + shift)
            self._band.setUp(self._pc)
            if self._pc.getFailedReason() == PETSc.PC.FailedReason.NOERROR:
                return True
        return False

    def solve(self, residual: Reals, x: Reals) -> None:
        """Collective."""
        load = self._load.array
        load[:] = 0.0
        load[self._unknowns] = self._patch.on_nodes(residual)
        self._patch.comm.Allreduce(MPI.IN_PLACE, load)
        self._band.apply(self._pc, self._load, self._solution)
        self._patch.on_nodes(x)[:] = self._solution.array_r[self._unknowns]
