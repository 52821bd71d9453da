"""Which entries of a whole array each rank has, and the messages that move them."""

from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from pdeopt.core.arrays import Indices, Vector
from pdeopt.fem.distribution.root import for_each_rank, gathered, scattered

Values = NDArray[Any]


class Layout:
    """The way between a whole array on the root and each rank's rows. All calls are collective.

    Args:
        comm: The ranks.
        numbers: This rank's rows, each once. Several ranks may have the same row.
        size: The rows of the whole array.
    """

    def __init__(self, comm: MPI.Comm, numbers: Indices, size: int) -> None:
        self.comm, self.numbers, self.size = comm, numbers, size
        self._plain = comm.size == 1 and _counts_up(numbers, size)
        self._of_ranks = gathered(comm, numbers)

    def scatter(self, whole: Values) -> Values:
        """This rank's rows of the root's array. A lone rank may get the array itself."""
        if self._plain:
            return whole
        return scattered(self.comm, [whole[numbers] for numbers in self._of_ranks])

    def gather(self, rows: Values) -> Values:
        """The transpose of `scatter`: the sum of all ranks' rows. It has none off the root."""
        if self._plain:
            return rows
        whole = np.zeros((0 if self.comm.rank else self.size, *rows.shape[1:]), rows.dtype)
        for numbers, part in zip(self._of_ranks, gathered(self.comm, rows), strict=True):
            whole[numbers] += part
        return whole


class Halo:
    """The entries of a distributed vector that a rank reads, whichever ranks own them.

    They go straight from rank to rank. All calls are collective.

    Args:
        comm: The ranks.
        owned: How many entries this rank owns.
        owners: The rank that owns each wanted entry.
        places: Where each lies among its owner's entries.
    """

    def __init__(self, comm: MPI.Comm, owned: int, owners: Indices, places: Indices) -> None:
        self._comm, self._owned = comm, owned
        self._plain = comm.size == 1 and _counts_up(places, owned)
        if comm.size == 1:
            self._asked = places[:0] if self._plain else places.astype(np.intp)
            return
        self._order = np.argsort(owners, kind="stable")
        self._wanted = np.bincount(owners, minlength=comm.size)
        self._given = np.array(comm.alltoall(self._wanted.tolist()))
        self._asked = self._exchange(places[self._order], self._wanted, self._given)

    @classmethod
    def of(cls, layout: Layout, wanted: Indices) -> "Halo":
        """That of the entries with the `wanted` numbers, if `layout` gives each one owner."""
        comm, owned = layout.comm, len(layout.numbers)
        addresses = np.full((owned, 2), comm.rank, dtype=np.int32)
        addresses[:, 1] = np.arange(owned)
        book = layout.gather(addresses)
        return cls(comm, owned, *for_each_rank(comm, book.__getitem__, wanted).T)

    def fetch(self, values: Values) -> Values:
        """The wanted entries, given the owned `values`."""
        if self._comm.size == 1:
            return values if self._plain else values[self._asked]
        found = np.empty(self._order.size, values.dtype)
        found[self._order] = self._exchange(values[self._asked], self._given, self._wanted)
        return found

    def give_back(self, values: Vector) -> Vector:
        """The transpose of `fetch`: for each owned entry, the sum of all ranks' `values`."""
        if self._plain:
            return values
        if self._comm.size > 1:
            values = self._exchange(values[self._order], self._wanted, self._given)
        return np.bincount(self._asked, values, self._owned).astype(float, copy=False)

    def _exchange(self, values: Values, sent: Indices, received: Indices) -> Values:
        found = np.empty(received.sum(), values.dtype)
        self._comm.Alltoallv([values, sent], [found, received])
        return found


def _counts_up(numbers: Indices, size: int) -> bool:
    """Whether distinct numbers are 0, 1, ... size - 1 in this order."""
    return len(numbers) == size and bool((numbers[1:] > numbers[:-1]).all())
