"""`Data` as the constants and functions that formulas get."""

from functools import partial
from typing import Any

from mpi4py import MPI  # noqa: F401  # isort: skip  (DOLFINx finds libmpi only after this)

import numpy as np
from dolfinx import fem

from pdeopt.core.arrays import Indices, Matrix, Vector
from pdeopt.fem.distribution.root import for_each_rank, from_root, on_root
from pdeopt.fem.domain import Domain
from pdeopt.fem.forms.clock import Clock
from pdeopt.fem.forms.symbols import Function, Variable
from pdeopt.models.pde.data.declaration import Data
from pdeopt.models.pde.data.on_mesh import History, SampledData
from pdeopt.system.errors import require


class DataReader:
    """Reads each `Data` once for all meshes of a model, of which `fine` is the finest."""

    def __init__(self, fine: Domain) -> None:
        self._fine = fine
        self._read: dict[tuple[Data, Any], SampledData] = {}

    def symbol(
        self, data: Data, what: str, domain: Domain, clock: Clock, degree: int, where: Any = None
    ) -> Any:
        """A symbol that follows the clock. A continuous function has this `degree`. Collective.

        `where` is the part of the mesh in which it is used, unless the data say so themselves.
        """
        step, comm = float(clock.dt.value), domain.comm
        span = (step, step * clock.steps) if clock.running else None
        # A function cannot be sent, and each rank calls its own. Other data stay on the root.
        own = (
            SampledData(data, what, self._fine.data, None, span) if callable(data.source) else None
        )
        read = own or on_root(comm, lambda: self._of(data, what, where, span))
        in_space, in_time, on_cells, on_vertices, times = from_root(
            comm, lambda: (read.in_space, read.in_time, read.on_cells, read.on_vertices, read.times)
        )

        def at_points(points: Matrix) -> History:
            if own:
                return own.at_points(points)
            return for_each_rank(comm, lambda theirs: read.at_points(theirs), points)

        def at_numbers(numbers: Indices) -> History:
            mesh = domain.data
            if own:
                places = on_root(comm, lambda: mesh.centres if on_cells else mesh.points)
                return own.at_points(for_each_rank(comm, lambda theirs: places[theirs], numbers))
            sample = SampledData.at_cells if on_cells else SampledData.at_vertices
            return for_each_rank(comm, partial(sample, read, mesh), numbers)

        if in_space:
            degree = 1 if on_vertices else max(degree, 1)
            element = ("DG", 0) if on_cells else ("Lagrange", degree)
            scalars = fem.functionspace(domain.mesh, element)
            if on_cells or degree == 1:
                history = at_numbers(domain.dof_numbers(scalars))
            else:
                points = scalars.tabulate_dof_coordinates()
                history = at_points(points[:, : domain.summary.dimension])
        else:
            history = at_points(np.zeros((1, 0)))
        first = history(0.0)
        shape = first.shape[1:] if first.shape[1] > 1 else ()
        symbol: Any
        if in_space:
            symbol = Function(
                fem.functionspace(domain.mesh, (*element, shape)) if shape else scalars
            )
        else:
            symbol = Variable(domain.mesh, shape)
        array = symbol.x.array if in_space else symbol.value.reshape(-1)
        array[:] = first.ravel()
        if times is not None:
            symbol.times = tuple(times.tolist())
        if in_time:
            clock.follow(lambda time: np.copyto(array, history(time).ravel()))
        return symbol

    def profile(self, data: Data, what: str, on_cells: bool) -> Vector:
        """One number for each cell or vertex of the finest mesh. For the root alone."""
        read, mesh = self._of(data, what, None, None), self._fine.data
        numbers = np.arange(len(mesh.cells if on_cells else mesh.points))
        values = (read.at_cells if on_cells else read.at_vertices)(mesh, numbers)(0.0)
        require(values.shape[1] == 1, f"{what} must be a scalar, but has {values.shape[1]} values.")
        return values[:, 0].copy()

    def _of(
        self, data: Data, what: str, where: Any, span: tuple[float, float] | None
    ) -> SampledData:
        where = where if data.where is None else data.where
        if (data, where) not in self._read:
            covered = None if where is None else self._fine.covered(where, cells=False)
            self._read[data, where] = SampledData(data, what, self._fine.data, covered, span)
        return self._read[data, where]
