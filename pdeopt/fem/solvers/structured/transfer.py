"""Coarser grids, and linear interpolation from them."""

from __future__ import annotations

import ctypes
import math

import numpy as np

from pdeopt.core.arrays import Indices, Vector
from pdeopt.fem.solvers.structured.patch import Patch, Reals, zeros


def halve(line: Indices) -> Indices:
    """Which of the nodes at these positions the next grid keeps: every other one, and both ends.

    Of an odd number of cells a widest one stays single, so that no sliver survives many levels.
    """
    kept = np.arange(0, line.size, 2)
    if line.size % 2 == 0:
        single = np.diff(line)[::2].argmax()
        kept = np.append(kept[: single + 1], kept[single:] + 1)
    return kept


class Transfer:
    """Interpolation to a patch from the grid of the nodes `kept[axis]` among `lines[axis]`.

    A coarse unknown is fixed if the fine one in its place is. Other fixed unknowns are left out of
    the interpolation, so a support that the coarse grid misses acts on it as a spring.
    """

    def __init__(self, fine: Patch, lines: list[Indices], kept: list[Indices]) -> None:
        bounds = np.empty_like(fine.bounds)
        self.children: list[np.ndarray] = []
        """For each axis, the first fine cell of each coarse cell, and then the count of all."""
        self.spans: list[Vector] = []
        """For each axis, where each fine cell starts and ends on its parent's side, from 0 to 1."""
        self._tables, shared, sizes = [], [], []
        for axis, (line, twins) in enumerate(zip(lines, kept, strict=True)):
            bounds[:, 0, axis] = np.searchsorted(twins, fine.bounds[:, 0, axis], "right") - 1
            bounds[:, 1, axis] = np.searchsorted(twins, fine.bounds[:, 1, axis])
            first, last = bounds[fine.comm.rank, :, axis]
            nodes, ends = line[fine.window[axis + 1]], line[twins[first : last + 1]]
            parents = np.searchsorted(ends, nodes[:-1], "right") - 1
            spans = (np.stack([nodes[:-1], nodes[1:]]) - ends[parents]) / np.diff(ends)[parents]
            self.children.append(np.searchsorted(parents, np.arange(ends.size)).astype(np.int32))
            self.spans.append(spans.T.copy())
            left = np.append(parents, parents[-1]).astype(np.int32)
            self._tables.append((left, np.append(spans[0], spans[1, -1])))
            places = twins[first : last + 1] - fine.first[axis]
            within = np.flatnonzero((places >= 0) & (places < fine.shape[axis]))
            shared.append((within, places[within]))
            sizes.append(places.size)
        coarse_nodes, fine_nodes = zip(*shared, strict=True)
        fixed = np.zeros((fine.block, *sizes), dtype=bool)
        components = np.arange(fine.block)
        fixed[np.ix_(components, *coarse_nodes)] = fine.fixed[np.ix_(components, *fine_nodes)]
        self.fine, self.coarse = fine, Patch(fine.comm, bounds, tuple(map(len, kept)), fixed)

    def passes(self, fine: Reals, coarse: Reals) -> list[Pass]:
        """The way from one vector to the other, an axis at a time.

        The last axis comes last, as it makes no use of vector instructions and should have
        the least to do.
        """
        passes, shape = [], list(self.fine.shape)
        source, source_pitch = fine[self.fine.margin :], self.fine.pitch
        for axis, (left, fraction) in enumerate(self._tables):
            nodes, shape[axis] = shape[axis], self.coarse.shape[axis]
            if axis == len(shape) - 1:
                target, pitch = coarse[self.coarse.margin :], self.coarse.pitch
            else:
                pitch = math.prod(shape)
                target = zeros(self.fine.block * pitch, fine.dtype)
            sizes = math.prod(shape[:axis]), nodes, shape[axis], math.prod(shape[axis + 1 :])
            passes.append(Pass((*sizes, source_pitch, pitch), (left, fraction, source, target)))
            source, source_pitch = target, pitch
        return passes


class Pass(ctypes.Structure):
    """The struct of that name in levels.c. It keeps its arrays alive."""

    _fields_ = (("sizes", ctypes.c_int64 * 6), ("addresses", ctypes.c_void_p * 4))

    def __init__(self, sizes: tuple[int, ...], arrays: tuple[Reals, ...]) -> None:
        super().__init__(sizes, tuple(array.ctypes.data for array in arrays))
        self._arrays = arrays
