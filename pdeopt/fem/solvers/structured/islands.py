"""Stiff parts that only soft material holds, whose rigid motions the coarse grids cannot see.

Such a motion costs almost no energy, but a coarse function that moves an island drags its stiff
neighbours along. So these motions Z are solved for exactly, before and after the cycle M, as in
balancing (Mandel 1993): Q + (I - Q A) M (I - A Q), with Q = Z (Z' A Z)^-1 Z'.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from typing import Any

from mpi4py import MPI  # isort: skip  (DOLFINx finds libmpi only after this)

import numpy as np
from petsc4py import PETSc
from scipy import ndimage, sparse
from scipy.sparse.linalg import splu

from pdeopt.core.arrays import Array, Indices, Mask, Vector
from pdeopt.fem.distribution.layout import Layout
from pdeopt.fem.distribution.root import from_root, on_root
from pdeopt.fem.solvers.structured.cells import CellSum
from pdeopt.fem.solvers.structured.numbering import Numbering
from pdeopt.fem.solvers.structured.patch import corners

_LEAST_CONTRAST = 100.0  # below it, the iterations that an island adds cost less than finding it
_MOST_ISLANDS = 3000  # the largest are taken: each rank factors their matrix
_CROWDED = 0.1  # of the stiff cells, outside the largest piece of their block: then pieces pay
_SHIFT = 1e-14  # of a motion's energy on the diagonal: above what rounding leaves in Z' A Z


def find_islands(matrix: CellSum, coarsest_cell: Indices) -> Indices | None:
    """For each node of the grid its island, from 1, or 0. None without islands.

    Collective. An island may span many ranks, so the root finds them, and the others get None.

    Where many parts of a solid lie side by side, the coarse grids also miss how each bends. All
    parts are then cut into pieces of two coarsest cells a side, and each piece is an island.
    """
    patch, stiff = matrix.patch, _stiff_cells(matrix)
    if stiff is None:
        return None
    fixed = patch.united(patch.fixed)
    return on_root(patch.comm, lambda: _islands(stiff[0], fixed, coarsest_cell))


def _islands(stiff: Mask, fixed: Mask, coarsest_cell: Indices) -> Indices | None:
    views = [tuple(map(slice, first, first + stiff.shape)) for first in corners(stiff.ndim)]
    cells = _crowded_pieces(stiff, 2 * coarsest_cell) if len(fixed) == 3 else None
    if cells is None:
        cells = _loose_parts(stiff, fixed, views)
    if cells is None:
        return None
    nodes = np.zeros(fixed.shape[1:], dtype=np.int16)
    for view in views:
        np.maximum(nodes[view], cells, out=nodes[view])
    return nodes


class Islands:
    """The rigid motions of what `find_islands` found, for a matrix. All calls are collective."""

    def __init__(self, numbering: Numbering, matrix: PETSc.Mat, islands: Any) -> None:
        self._comm, self._numbering = numbering.patch.comm, numbering
        block, grid = numbering.patch.block, numbering.patch.grid
        windows = from_root(self._comm, lambda: ndimage.find_objects(islands))
        self.count = len(windows)
        layout = Layout(self._comm, numbering.nodes, math.prod(grid))
        groups = on_root(self._comm, lambda: [islands, *_far_apart(islands, windows)])
        labels = layout.scatter(
            on_root(self._comm, lambda: np.reshape(groups, (len(groups), -1)).T)
        )
        owners = labels[:, 0].astype(np.intp)
        nodes = np.flatnonzero(owners)
        places = np.column_stack(np.unravel_index(numbering.nodes[nodes], grid))
        origins = [[side.start for side in own] if own else [0] * len(grid) for own in windows]
        arms = (
            (places - np.array(origins)[owners[nodes] - 1])
            * numbering.sides
            / numbering.sides.max()
        )
        rows = self._unknowns(nodes)
        motions = _rigid_motions(arms, block) * numbering.free[rows]
        self._motions = self._columns([(rows, owners[nodes].repeat(block), motions)])
        x, y = matrix.createVecs()
        forces = []
        for reach in labels.T[1:]:
            reached = reach.astype(np.intp)
            near = np.flatnonzero(reached)
            moving, touched = (reached[nodes] == owners[nodes]).repeat(block), self._unknowns(near)
            values = np.empty((len(motions), touched.size))
            for motion, force in zip(motions, values, strict=True):
                x.array[rows] = motion * moving
                matrix.mult(x, y)
                force[:] = y.array_r[touched]
            forces.append((touched, reached[near].repeat(block), values))
        self._forces = self._columns(forces)
        self._motion_rows, self._force_rows = self._motions.T, self._forces.T
        matrix.getDiagonal(y)
        shifts = _SHIFT * self._comm.allreduce(self._motions.power(2).T @ y.array_r)
        energies = self._comm.allreduce(self._motions.T @ self._forces)
        energies = (energies + energies.T) / 2 + sparse.diags_array(np.where(shifts > 0, shifts, 1))
        self._factors = splu(energies.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0)

    def balance(self, cycle: Callable[[Vector, Vector], None], load: Vector, x: Vector) -> None:
        """Put in `x` the improved answer of `cycle(load, x)`."""
        before = self._amplitudes(self._motion_rows @ load)
        cycle(load - self._forces @ before, x)
        x += self._motions @ (before - self._amplitudes(self._force_rows @ x))

    def _amplitudes(self, share: Vector) -> Vector:
        self._comm.Allreduce(MPI.IN_PLACE, share)
        return self._factors.solve(share)

    def _unknowns(self, nodes: Indices) -> Indices:
        block = self._numbering.patch.block
        return (block * nodes[:, None] + np.arange(block)).ravel()

    def _columns(self, parts: list[tuple[Indices, Indices, Array]]) -> sparse.csc_array:
        """A column for each motion of each island. A part has rows, their islands, and values."""
        rows, islands, values = (np.concatenate(part, axis=-1) for part in zip(*parts, strict=True))
        motion, entry = np.nonzero(values)
        places = rows[entry], (islands[entry] - 1) * len(values) + motion
        shape = self._numbering.size, self.count * len(values)
        return sparse.csc_array((values[motion, entry], places), shape=shape)


def _stiff_cells(matrix: CellSum) -> Mask | None:
    """Which cells of the whole grid are well above the softest, if the contrast is high.

    They are one row of the result on the root. Other ranks get no row.
    """
    patch = matrix.patch
    sizes = np.abs(matrix.matrices).max(axis=(1, 2)) @ np.abs(matrix.weights)
    extremes = sizes.max(), sizes.min(where=sizes > 0, initial=np.inf)
    highs, lows = np.transpose(patch.comm.allgather(extremes))
    contrast = highs.max() / lows.min()
    if contrast < _LEAST_CONTRAST:
        return None
    # Near the soft end, so that an island takes along the grey rim that a filter gives it.
    threshold = lows.min() * contrast ** (1 / 3)
    stiff = patch.united((sizes > threshold)[: np.prod(patch.shape)].reshape(1, *patch.shape))
    return stiff[:, *(slice(-1),) * patch.dimension]


def _crowded_pieces(stiff: Mask, sides: Indices) -> Indices | None:
    """Each cell's connected piece within its block of `sides` cells, if many share a block."""
    blocks = -(-np.array(stiff.shape) // sides)
    padded = np.pad(stiff, [(0, spare) for spare in blocks * sides - stiff.shape])
    split = padded.reshape(np.column_stack([blocks, sides]).ravel())
    gaps = [(0, 0), (0, 1)] * stiff.ndim
    pieces, count = ndimage.label(np.pad(split, gaps).reshape(blocks * (sides + 1)))
    if not 1 < count <= _MOST_ISLANDS:
        return None
    pieces = pieces.astype(np.int16).reshape(np.column_stack([blocks, sides + 1]).ravel())
    pieces = pieces[tuple(map(slice, split.shape))]
    sizes = np.bincount(pieces.ravel()).astype(np.int32)
    sizes[0] = 0
    within = tuple(range(1, split.ndim, 2))
    share = 1 - sizes[pieces].max(axis=within).sum() / sizes.sum()
    if share < _CROWDED:
        return None
    return pieces.reshape(padded.shape)[tuple(map(slice, stiff.shape))]


def _loose_parts(stiff: Mask, fixed: Mask, views: list[tuple[slice, ...]]) -> Indices | None:
    """Each cell's number among the connected parts that lack a support in some component."""
    parts, count = ndimage.label(stiff)  # cells that share only an edge or a corner can turn
    if count < 2:
        return None
    supported = np.zeros((len(fixed), count + 1), dtype=bool)
    for marks, component in zip(supported, fixed, strict=True):
        marks[parts[np.any([component[view] for view in views], axis=0)]] = True
    sizes = np.bincount(parts.ravel()) * ~supported.all(axis=0)
    sizes[0] = 0
    loose = np.argsort(-sizes, kind="stable")[: min(np.count_nonzero(sizes), _MOST_ISLANDS)]
    numbers = np.zeros(count + 1, dtype=np.int16)
    numbers[loose] = np.arange(loose.size, 0, -1)
    return numbers[parts] if loose.size else None


def _rigid_motions(arms: Array, block: int) -> Array:
    """Translations, and rotations for a vector field, at these points: (motions, unknowns)."""
    motions = [np.tile(axis, (len(arms), 1)) for axis in np.eye(block)]
    for i, j in itertools.combinations(range(block if block == arms.shape[1] else 0), 2):
        motions.append(np.zeros_like(arms))
        motions[-1][:, i], motions[-1][:, j] = -arms[:, j], arms[:, i]
    return np.reshape(motions, (len(motions), len(arms) * block))


def _far_apart(islands: Indices, windows: list[tuple[slice, ...] | None]) -> list[Indices]:
    """Groups of islands whose forces reach no node in common, so that one product gives them all.

    For each group, which island reaches each node of the grid.
    """
    groups: list[Indices] = []
    for number, window in enumerate(windows, 1):
        if window is None:  # larger neighbours took all its nodes
            continue
        wider = tuple(slice(max(side.start - 1, 0), side.stop + 1) for side in window)
        reach = ndimage.maximum_filter(islands[wider] == number, 3)
        group = next((group for group in groups if not group[wider][reach].any()), None)
        if group is None:
            groups.append(group := np.zeros_like(islands))
        group[wider][reach] = number
    return groups
