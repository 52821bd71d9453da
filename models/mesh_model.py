"""What the models on a mesh share: a solver that can leave whole designs to one rank."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from pdeopt.core.design_space import DesignSpace
from pdeopt.core.model import Model, Solver

if TYPE_CHECKING:
    from mpi4py import MPI

T = TypeVar("T")

ROOT_BYTES = 400.0
"""About what a cell costs the root alone: the whole mesh and design, and their messages."""

NO_VARIABLES = DesignSpace(np.zeros(0), np.zeros(0), np.zeros(0), np.zeros(0))
"""The space on the ranks that hold no whole design."""


class MeshSolver(Solver):
    """It works with the design and the gradients on the root alone, which is rank 0.

    Args:
        comm: The ranks that share each solve.
        distributed: If false, all ranks get a copy of the space, the outcomes and the pictures, as
            a script that drives the solver itself expects.
    """

    def __init__(self, comm: MPI.Comm, distributed: bool) -> None:
        self._comm, self.distributed = comm, distributed and comm.size > 1

    def _shared(self, own: T) -> T:
        """The root's value on every rank, unless the solver is distributed. Collective."""
        from pdeopt.fem.distribution.root import from_root

        return own if self.distributed else from_root(self._comm, lambda: own)


@dataclass(frozen=True)
class MeshModel(Model):
    """A model on a mesh that the ranks of one solve can share, as `PDE` and `Beam` are.

    Making one is not collective, and building its solver is.
    """

    def build(self, comm: MPI.Comm) -> Solver:
        return self._solver(comm, distributed=False)

    def build_distributed(self, comm: MPI.Comm) -> Solver:
        own_build = type(self).build is not MeshModel.build  # a user's subclass must be obeyed
        return self.build(comm) if own_build else self._solver(comm, distributed=True)

    @abstractmethod
    def _solver(self, comm: MPI.Comm, distributed: bool) -> MeshSolver: ...
