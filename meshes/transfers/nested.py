"""Cell values between a grid and a coarser one that nests in it. Cells are numbered in C order."""

import math
from functools import cached_property

import numpy as np

from pdeopt.core.arrays import Indices, Matrix, Vector
from pdeopt.system.errors import require


def nests(fine: tuple[int, ...], coarse: tuple[int, ...]) -> bool:
    """Whether every coarse cell is a whole block of fine ones."""
    return len(fine) == len(coarse) and not np.any(np.remainder(fine, coarse))


class Nesting:
    """Carries cell values between a grid and a coarser one whose cells are blocks of fine ones.

    It restricts by averaging, and has two ways back: the exact transpose, or cubic splines. Cells
    are numbered in C order. Not collective.

    Args:
        fine: The numbers of fine cells along each axis.
        coarse: The numbers of coarse cells, which must divide those.
        cells: The coarse cells that this rank holds. Coarse values are then those of these cells,
            and fine values those of `fine_cells`, the cells within them, in these orders.
            Default: all.

    Example:
        >>> import numpy as np
        >>> Nesting((4,), (2,)).restrict(np.array([1.0, 3.0, 5.0, 9.0])).tolist()
        [2.0, 7.0]
    """

    def __init__(
        self, fine: tuple[int, ...], coarse: tuple[int, ...], cells: Indices | None = None
    ) -> None:
        require(nests(fine, coarse), f"a grid of {fine} cells is not a multiple of {coarse}.")
        self.fine, self.coarse = fine, coarse
        ratios = np.floor_divide(fine, coarse)
        self.ratio = math.prod(ratios.tolist())
        """How many fine cells make a coarse one."""
        self.size = math.prod(fine)
        """How many `fine_cells` all ranks hold together."""
        if cells is None:
            self.cells: Indices = np.arange(math.prod(coarse))
            self.fine_cells: Indices = np.arange(math.prod(fine))
        else:
            corners = np.array(np.unravel_index(cells, coarse)) * ratios[:, None]
            within = np.indices(ratios.tolist()).reshape(len(fine), -1, 1) + corners[:, None, :]
            self.cells, self.fine_cells = cells, np.ravel_multi_index(tuple(within), fine).ravel()
        self._indices = np.array(np.unravel_index(self.fine_cells, fine))
        if cells is None:
            self._parents = np.ravel_multi_index(tuple(self._indices // ratios[:, None]), coarse)
        else:
            self._parents = np.tile(np.arange(len(cells)), self.ratio)

    def restrict(self, values: Vector) -> Vector:
        """Average over each coarse cell.

        Args:
            values: One for each fine cell, in any units.

        Returns:
            One for each coarse cell.
        """
        return np.bincount(self._parents, values, self.cells.size) / self.ratio

    def transpose(self, values: Vector) -> Vector:
        """Apply the transpose of `restrict`: share each value equally among its fine cells.

        Args:
            values: One for each coarse cell, in any units.

        Returns:
            One for each fine cell.
        """
        return values[self._parents] / self.ratio

    def interpolate(self, values: Vector) -> Vector:
        """Lay a tensor cubic spline through the coarse centres.

        Args:
            values: One for each of *all* coarse cells, in any units.

        Returns:
            The spline at the fine centres.
        """
        if not self.fine_cells.size:
            return np.zeros(0)
        splines, places = self._splines
        for spline in splines:  # each product also turns the next axis to the front
            values = values.reshape(spline.shape[1], -1).T @ spline.T
        return values.ravel()[places]

    @cached_property
    def _splines(self) -> tuple[list[Matrix], Indices]:
        """A matrix for each axis, cut to the box round the fine cells, and their places in it."""
        first, last = self._indices.min(axis=1), self._indices.max(axis=1) + 1
        axes = zip(self.fine, self.coarse, first, last, strict=True)
        splines = [_spline_matrix(fine, coarse)[a:b] for fine, coarse, a, b in axes]
        return splines, np.ravel_multi_index(tuple(self._indices - first[:, None]), last - first)


class Splitting(Nesting):
    """The other way round: a grid of `pieces` cuts up the cells that hold the values.

    Each piece stands for its cell, so `fine_cells` names a cell once for each of the `cells`.
    """

    def __init__(self, fine: tuple[int, ...], pieces: tuple[int, ...], cells: Indices) -> None:
        super().__init__(pieces, pieces, cells)
        places = self._indices // np.floor_divide(pieces, fine)[:, None]
        self.fine_cells = np.ravel_multi_index(tuple(places), fine)


def _spline_matrix(fine: int, coarse: int) -> Matrix:
    """Not-a-knot interpolation between cell centres, of lower degree for under four cells."""
    from scipy.interpolate import make_interp_spline

    spline = make_interp_spline(
        (np.arange(coarse) + 0.5) / coarse, np.eye(coarse), min(3, coarse - 1)
    )
    matrix = spline((np.arange(fine) + 0.5) / fine)
    return np.where(np.abs(matrix) < 1e-30, 0.0, matrix)  # subnormal numbers are slow
