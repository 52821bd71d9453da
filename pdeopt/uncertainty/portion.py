"""One rank's rows of tall arrays, and the linear algebra that involves all of them."""

from __future__ import annotations

import platform
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeVar

import numpy as np
from scipy import linalg

from pdeopt.core.arrays import Array, Indices, Matrix, Vector

if TYPE_CHECKING:
    from mpi4py import MPI

T = TypeVar("T")

_ROWS_A_DRAW = 65_536


@dataclass(frozen=True, eq=False)
class Portion:
    """Some rows of arrays that have `size` rows in all. With a `comm`, every call is collective.

    Args:
        size: The rows of all ranks together.
        numbers: This rank's rows, in rising order.
        comm: The ranks, among which each row is dealt once. Without it this process has all.
    """

    size: int
    numbers: Indices
    comm: MPI.Comm | None = None

    @classmethod
    def whole(cls, size: int) -> Portion:
        return cls(size, np.arange(size))

    def on_fullest_machine(self) -> tuple[int, int]:
        """The most ranks, and the most rows, that one machine has."""
        own = platform.node(), len(self.numbers)
        ranks, rows = Counter[str](), Counter[str]()
        for machine, count in [own] if self.comm is None else self.comm.allgather(own):
            ranks[machine] += 1
            rows[machine] += count
        return max(ranks.values()), max(rows.values())

    def total(self, share: Array) -> Array:
        """The sum of each rank's `share`."""
        if self.comm is None:
            return share
        found = np.empty(share.shape)
        self.comm.Allreduce(np.ascontiguousarray(share), found)
        return found

    def agreed(self, compute: Callable[[], T]) -> T:
        """Rank 0's result. Unlike processors round differently, and would then branch apart."""
        if self.comm is None:
            return compute()
        return self.comm.bcast(None if self.comm.rank else compute())

    def extent(self, points: Matrix) -> tuple[Vector, Vector]:
        """The least and the greatest entry of each column."""
        own = points.min(axis=0, initial=np.inf), points.max(axis=0, initial=-np.inf)
        ends = np.array([own] if self.comm is None else self.comm.allgather(own))
        return ends[:, 0].min(axis=0), ends[:, 1].max(axis=0)

    def normals(self, rng: np.random.Generator, columns: int) -> Matrix:
        """Standard normal numbers. Those of a row do not depend on the rank that has it."""
        found = np.empty((len(self.numbers), columns))
        for first in range(0, self.size, _ROWS_A_DRAW):
            drawn = rng.standard_normal((min(_ROWS_A_DRAW, self.size - first), columns))
            own = slice(*np.searchsorted(self.numbers, [first, first + len(drawn)]))
            found[own] = drawn[self.numbers[own] - first]
        return found

    def qr(self, block: Matrix) -> tuple[Matrix, Matrix]:
        """This rank's rows of Q, and R: the ranks' triangles are stacked and factored again."""
        own, triangle = _qr(block)
        if self.comm is None:
            return own, triangle
        triangles = self.comm.allgather(triangle)
        rotation, triangle = self.agreed(lambda: _qr(np.vstack(triangles)))
        first = sum(map(len, triangles[: self.comm.rank]))
        return own @ rotation[first : first + own.shape[1]], triangle


def _qr(block: Matrix) -> tuple[Matrix, Matrix]:
    return linalg.qr(block, mode="economic", check_finite=False)
