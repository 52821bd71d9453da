"""The V-cycle: Chebyshev smoothing, Galerkin matrices and a direct solve at the bottom."""

from __future__ import annotations

import ctypes
from collections.abc import Callable
from ctypes import c_double, c_int64, c_void_p

import numpy as np
from numpy.typing import DTypeLike

from pdeopt.core.arrays import Indices, Vector
from pdeopt.fem.solvers.banded import address
from pdeopt.fem.solvers.structured.cells import CellSum
from pdeopt.fem.solvers.structured.coarsest import Coarsest, band_entries
from pdeopt.fem.solvers.structured.patch import Patch, Reals, zeros
from pdeopt.fem.solvers.structured.transfer import Transfer, halve

Plan = tuple[tuple[bool, ...], ...]
"""For each coarse level, which axes it halves."""

_DEGREES = (2, 3, 4)  # of the smoother on each level; the last serves all deeper ones
_RANGE = 4.0  # a smoother of degree k damps the eigenvalues above 1 / (_RANGE k) of the largest
_WEAK_AXIS = 0.3  # of the strongest coupling: errors do not become smooth along a weaker axis
_BAND_PER_UNKNOWN = 8  # entries of the coarsest factors: a solve then costs less than the rest
_CHEAP_BAND = 40_000  # times the cube of the block size, as bending needs a finer coarsest grid
_LARGEST_BAND = 20_000_000  # that each rank should keep


def plan_levels(matrix: CellSum) -> Plan:
    """Halve the strongly coupled axes until a direct solve is cheap. Collective."""
    patch = matrix.patch
    totals = patch.comm.allreduce(np.abs(matrix.weights).sum(axis=1))
    energies = totals @ np.abs(np.diagonal(matrix.modal, axis1=1, axis2=2))
    slopes = 1 << np.arange(patch.dimension)[::-1]
    coupling = energies.reshape(-1, patch.block)[slopes].sum(axis=1)
    cells = np.array(patch.grid) - 1
    in_proportion = _BAND_PER_UNKNOWN * patch.unknowns / patch.comm.size
    affordable = np.clip(in_proportion, _CHEAP_BAND * patch.block**3, _LARGEST_BAND)
    plan: list[tuple[bool, ...]] = []
    while not plan or band_entries((cells + 1).tolist(), patch.block) > affordable:
        halved = (cells > 1) & ~(coupling < _WEAK_AXIS * coupling[cells > 1].max(initial=0))
        cells, coupling = np.where(halved, -(-cells // 2), cells), coupling / 4**halved
        plan.append(tuple(halved.tolist()))
        if cells.max() == 1:
            break
    return tuple(plan)


class Cycle:
    """An approximate inverse: it takes `residual` to `solution`. All calls are collective."""

    def __init__(self, patch: Patch, plan: Plan, dtype: DTypeLike) -> None:
        self.plan, self.dtype = plan, dtype
        self._library = library = patch.library("levels.c", dtype)
        self._levels = [_Level(patch, library, dtype)]
        self._transfers, self._passes = [], []
        lines: list[Indices] = [np.arange(count) for count in patch.grid]
        for halved in plan:
            kept = [
                halve(line) if half else np.arange(line.size)
                for line, half in zip(lines, halved, strict=True)
            ]
            fine = self._levels[-1]
            transfer = Transfer(fine.patch, lines, kept)
            coarse = _Level(transfer.coarse, library, dtype)
            down = transfer.passes(fine.residual, coarse.residual)
            self._passes.append((down, transfer.passes(fine.step, coarse.x)[::-1]))
            self._transfers.append(transfer)
            self._levels.append(coarse)
            lines = [line[twins] for line, twins in zip(lines, kept, strict=True)]
        self._stencils = [_Stencil(level.patch, library, dtype) for level in self._levels[1:-1]]
        self._coarsest = Coarsest(self._levels[-1].patch)
        self.residual, self.solution = self._levels[0].residual, self._levels[0].x

    def set_up(self, matrix: CellSum, majorant: Vector) -> bool:
        """Prepare for a matrix, given its unscaled majorant. False unless positive definite."""
        self._sum_coarse_matrices(matrix)
        self._levels[0].set_matrix(matrix.subtract_product, matrix.factor * majorant)
        for level, stencil in zip(self._levels[1:-1], self._stencils, strict=True):
            level.set_matrix(stencil.subtract_product, stencil.majorant())
        return self._coarsest.factor()

    def run(self, depth: int = 0) -> None:
        level = self._levels[depth]
        if depth == len(self.plan):
            level.residual[level.patch.fixed_places] = 0
            self._coarsest.solve(level.residual, level.x)
            return
        degree, (down, up) = _DEGREES[min(depth, len(_DEGREES) - 1)], self._passes[depth]
        level.x.fill(0)
        level.smooth(degree)
        level.update_residual()
        level.residual[level.patch.fixed_places] = 0
        self._levels[depth + 1].residual.fill(0)
        for along_axis in down:
            self._library.restrict_to_coarse(ctypes.byref(along_axis))
        self.run(depth + 1)
        for along_axis in up:
            self._library.prolong(ctypes.byref(along_axis))
        level.step[level.patch.fixed_places] = 0
        level.x += level.step
        level.update_residual()
        level.smooth(degree)

    def _sum_coarse_matrices(self, matrix: CellSum) -> None:
        patch, entries = matrix.patch, matrix.entries
        levels = (_LevelData * len(self._levels))()
        for data, level in zip(levels, self._levels, strict=True):
            data.patch, data.fixed = ctypes.addressof(level.patch.layout), address(level.fixed)
        for data, transfer in zip(levels[1:], self._transfers, strict=True):
            data.children = tuple(map(address, transfer.children))
            data.spans = tuple(map(address, transfer.spans))
        for data, stencil in zip(levels[1:-1], self._stencils, strict=True):
            stencil.values.fill(0)
            data.stencil = address(stencil.values)
        starts = np.zeros(patch.length + 1, dtype=np.int32)
        places, values = starts[:0], np.zeros(0)
        if entries is not None:
            starts[1:] = np.bincount(entries.cells, minlength=patch.length).cumsum()
            places = (entries.rows * matrix.matrices.shape[1] + entries.columns).astype(np.int32)
            values = entries.values
        room = zeros(3**patch.dimension * matrix.matrices.size, np.float64)
        arrays: list[Reals] = [matrix.matrices, matrix.weights, starts, places, values, room]
        finest = _FinestData(len(matrix.matrices), tuple(map(address, arrays)))
        self._coarsest.values.fill(0)
        coarsest = address(self._coarsest.places), address(self._coarsest.values)
        self._library.galerkin(
            ctypes.byref(finest), levels, len(self.plan), c_double(matrix.factor), *coarsest
        )


class _Level:
    """The vectors of a level, and its smoother. `step` is the last change of `x`."""

    def __init__(self, patch: Patch, library: ctypes.CDLL, dtype: DTypeLike) -> None:
        self.patch, self.fixed, self._library = patch, patch.fixed_in_cells(), library
        self.x, self.step, self.residual, self._scaling = (patch.vector(dtype) for _ in range(4))
        self._summed = self.residual if patch.comm.size == 1 else patch.vector(dtype)
        self._vectors = [*map(address, (self._scaling, self._summed, self.step, self.x))]

    def set_matrix(self, subtract_product: Callable[[Reals, Reals], None], majorant: Reals) -> None:
        self._subtract_product = subtract_product
        self._scaling.fill(0)
        np.divide(1, majorant, out=self._scaling, where=majorant > 0, casting="same_kind")
        self._scaling[self.patch.fixed_places] = 0

    def update_residual(self) -> None:
        self._subtract_product(self.step, self.residual)

    def smooth(self, degree: int) -> None:
        """Chebyshev's iteration (Saad 2003, algorithm 12.1), less the last residual."""
        lowest = 1 / (_RANGE * degree)
        centre, radius = (1 + lowest) / 2, (1 - lowest) / 2
        rho = radius / centre
        self._advance(0.0, 1 / centre)
        for _ in range(degree - 1):
            self.update_residual()
            rho, previous = 1 / (2 * centre / radius - rho), rho
            self._advance(rho * previous, 2 * rho / radius)

    def _advance(self, keep: float, gain: float) -> None:
        if self._summed is not self.residual:
            self._summed[:] = self.residual
            self.patch.add_shares(self._summed)
        scalars = c_int64(self.x.size), c_double(keep), c_double(gain)
        self._library.chebyshev_step(*scalars, *self._vectors)


class _Stencil:
    """This rank's share of a coarse matrix, stored by nodes as levels.c describes."""

    def __init__(self, patch: Patch, library: ctypes.CDLL, dtype: DTypeLike) -> None:
        self._patch, self._library, neighbours = patch, library, 3**patch.dimension
        shape = -1, neighbours, patch.block, patch.block, library.lane_count()
        self.values = zeros(patch.length * neighbours * patch.block**2, dtype).reshape(shape)
        self._arguments = patch.layout, address(self.values)

    def subtract_product(self, x: Reals, y: Reals) -> None:
        self._library.subtract_product(*self._arguments, address(x), address(y))

    def majorant(self) -> Reals:
        """Gershgorin's bound for each row of the matrix scaled to a unit diagonal, scaled back."""
        patch, centre = self._patch, self.values.shape[1] // 2
        root, inverse, sums = (patch.vector(self.values.dtype) for _ in range(3))
        for i, row in enumerate(root.reshape(patch.block, -1)):
            row[patch.margin : -patch.margin] = self.values[:, centre, i, i].ravel()
        patch.add_shares(root)
        np.sqrt(np.abs(root), out=root)
        np.divide(-1, root, out=inverse, where=root > 0)
        self._library.subtract_absolute_product(*self._arguments, address(inverse), address(sums))
        patch.add_shares(sums)
        return sums * root


class _LevelData(ctypes.Structure):
    """`Level` in levels.c."""

    _fields_ = (
        ("patch", c_void_p),
        ("fixed", c_void_p),
        ("stencil", c_void_p),
        ("children", c_void_p * 3),
        ("spans", c_void_p * 3),
    )


class _FinestData(ctypes.Structure):
    """`Finest` in levels.c."""

    _fields_ = (("terms", c_int64), ("addresses", c_void_p * 6))
