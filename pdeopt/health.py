"""What a process needs before it starts: writable caches, and a launcher that fits its MPI."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from mpi4py import MPI


def prepare_process() -> None:
    """Call before NumPy, Matplotlib, Numba or DOLFINx load."""


def check_start(comm: MPI.Comm) -> list[str]:
    """The cheap checks of every start."""
    return []
