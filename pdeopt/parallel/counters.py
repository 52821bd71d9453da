"""Counters in one rank's memory, which other ranks advance by one-sided MPI while it solves."""

from __future__ import annotations

import logging
import os
import time
from typing import TYPE_CHECKING

import numpy as np

from pdeopt.core.arrays import Indices
from pdeopt.system.agreement import hurry, wait

if TYPE_CHECKING:
    from mpi4py import MPI

log = logging.getLogger(__name__)

_SWITCH = "PDEOPT_FIXED_SHARES"
_PROBE_SECONDS = 0.5


class Counters:
    """Every rank has a row of whole numbers, and any rank can add to them atomically.

    `need_host` tells whether the adding waits until the row's own rank calls MPI. It does over
    TCP; in shared memory, and on networks with remote atomics, it does not.
    """

    def __init__(self, window: MPI.Win, comm: MPI.Comm) -> None:
        from mpi4py import MPI

        self._window, self._mpi = window, MPI
        window.Lock_all(MPI.MODE_NOCHECK)
        self.need_host = self._probe(comm)

    @classmethod
    def open(cls, comm: MPI.Comm, size: int) -> Counters | None:
        """Rows of rank 0's `size`; None if this MPI has none, or the user says so. Collective."""
        from mpi4py import MPI

        size, refused = comm.bcast((size, os.environ.get(_SWITCH, "0") not in ("", "0")))
        if refused:
            log.info("each group keeps its share of a batch, as %s is set", _SWITCH)
            return None
        try:
            window = MPI.Win.Allocate(8 * size, 8, comm=comm)  # type: ignore[arg-type]
        except MPI.Exception:
            window = None
        if not comm.allreduce(window is not None, MPI.LAND) or window is None:
            log.info("each group keeps its share of a batch, as this MPI has no one-sided calls")
            return None
        return cls(window, comm)

    def close(self) -> None:
        """Collective."""
        self._window.Unlock_all()
        self._window.Free()

    def reset(self, host: int, values: Indices) -> None:
        """Set the first counters of a row that no other rank is using."""
        self._apply(host, 0, values, self._mpi.REPLACE)
        self._window.Flush(host)

    def add(self, host: int, place: int, amount: int) -> int:
        """Add to a counter, and return what it held before."""
        return int(self._apply(host, place, np.array([amount]), self._mpi.SUM)[0])

    def read(self, host: int, first: int, count: int) -> Indices:
        """A run of counters."""
        return self._apply(host, first, np.zeros(count, int), self._mpi.NO_OP)

    def _apply(self, host: int, first: int, values: Indices, operation: MPI.Op) -> Indices:
        given, kind = np.ascontiguousarray(values, np.int64), self._mpi.INT64_T
        before = np.empty_like(given)
        place = (first, given.size, kind)
        pending = self._window.Rget_accumulate(
            [given, kind], [before, kind], host, place, operation
        )
        hurry(pending.Test)
        return before

    def _probe(self, comm: MPI.Comm) -> bool:
        """The last rank adds to a counter, while the first watches it without calling MPI."""
        last, late = comm.size - 1, False
        if comm.rank == 0:
            self.reset(0, np.zeros(1, int))
        wait(comm.Ibarrier().Test)
        if comm.rank == 0:
            memory = np.frombuffer(self._window.tomemory(), np.int64)
            comm.Send(b"", last, 0)
            end = time.monotonic() + _PROBE_SECONDS
            while (late := not memory[0]) and time.monotonic() < end:
                time.sleep(0.001)
        elif comm.rank == last:
            hurry(comm.Irecv(bytearray(), 0, 0).Test)
            self.add(0, 0, 1)
        wait(comm.Ibarrier().Test)
        return comm.bcast(bool(late))
