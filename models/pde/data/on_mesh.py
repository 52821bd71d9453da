"""`Data` at the cells or at any points of a model's meshes."""

import inspect
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

import numpy as np

from pdeopt.core.arrays import Array, Indices, Mask, Matrix, Vector
from pdeopt.meshes.conversion.elements import about
from pdeopt.meshes.lattice import lattice
from pdeopt.meshes.mesh import Mesh
from pdeopt.meshes.transfers.samples import Grid, Samples, samples_at
from pdeopt.meshes.transfers.transfer import Transfer
from pdeopt.models.pde.data.declaration import Data
from pdeopt.models.pde.data.sources import Source, read_source
from pdeopt.system.errors import InputError, require

_MOST_PIECES = 8  # along a cell's edge, over which pixels are averaged
_MOST_POINTS = 4e6  # in all cells together

History = Callable[[float], Matrix]
"""The values (points, components) at a time."""


@dataclass(frozen=True, eq=False)
class _Frames:
    """The history through `values` (times, points, components), which can go to another rank."""

    times: Vector | None
    values: Array
    outside: Any

    def __call__(self, time: float) -> Matrix:
        times, frames = self.times, self.values
        if times is None or times.size == 1:
            return frames[0]
        slack = 1e-9 * np.ptp(times)
        if isinstance(self.outside, float) and not times[0] - slack <= time <= times[-1] + slack:
            return np.full_like(frames[0], self.outside)
        after = min(max(int(np.searchsorted(times, time)), 1), times.size - 1)
        share = min(max((time - times[after - 1]) / (times[after] - times[after - 1]), 0), 1)
        return (1 - share) * frames[after - 1] + share * frames[after]


class SampledData:
    """Data that are read for the `fine` mesh, and checked to cover it.

    Args:
        data: The declaration.
        what: What messages call it.
        fine: The finest mesh. Data that are a function do not use it.
        covered: The vertices of the part that the data must cover; by default all.
        span: The times that they must cover, if the model has any.

    Attributes:
        in_space: Whether they depend on the place.
        in_time: Whether they depend on the time.
        times: Those of a series that is given at times.
        on_cells: Whether they become cellwise.
        on_vertices: Whether they are the values of the fine mesh's own vertices.
    """

    def __init__(
        self,
        data: Data,
        what: str,
        fine: Mesh,
        covered: Indices | None = None,
        span: tuple[float, float] | None = None,
    ) -> None:
        self._data, self._fine = data, fine
        self._what = what + (f" ({data.source})" if data.path else "")
        self._source: Source | None = None
        self._restrictions: dict[Mesh, Any] = {}
        self.times, self.on_vertices, cellwise = None, False, False
        with self._named():
            if callable(data.source):
                self._arguments = _arguments(data.source)
                self.in_space, self.in_time = "x" in self._arguments, "t" in self._arguments
            else:
                self._source = source = read_source(data, fine)
                self.in_space, self.in_time = bool(source.axes), source.times is not None
                self.times, cellwise = source.times, source.cellwise
                self.on_vertices = source.parts[0][0] is None and not cellwise
            require(span or not self.in_time, "it changes in time, but is used without a duration.")
            if self._source and data.outside is None:
                self._check_space(
                    self._source, fine.points[slice(None) if covered is None else covered]
                )
                if self.times is not None and span:
                    self._check_time(self.times, span)
        self.on_cells = data.on == "cells" if data.on else cellwise

    def at_points(self, points: Matrix) -> History:
        if self._source is None:
            return self._of_function(points)
        return self._history(self._sampled(self._source, points))

    def at_vertices(self, mesh: Mesh, numbers: Indices) -> History:
        if self._source and self.on_vertices and mesh is self._fine:
            return self._history(self._source.parts[0][1][numbers])
        return self.at_points(mesh.points[numbers])

    def at_cells(self, mesh: Mesh, numbers: Indices) -> History:
        """A coarse cell has the mean of the fine ones, as it has of a design."""
        source, fine = self._source, self._fine
        if source is None:
            return self._of_function(mesh.centres[numbers])
        if mesh is fine:
            return self._history(self._in_cells(source, numbers))
        if mesh not in self._restrictions:  # each rank's cells are asked for in turn
            self._restrictions[mesh] = Transfer.between(fine, mesh).matrix
        rows = self._restrictions[mesh][numbers]
        needed = np.unique(rows.indices)
        values = self._in_cells(source, needed)
        means = rows[:, needed] @ values.reshape(len(needed), values.shape[1] * values.shape[2])
        return self._history(means.reshape(len(numbers), *values.shape[1:]))

    def _in_cells(self, source: Source, numbers: Indices) -> Array:
        (samples, values), fine = source.parts[0], self._fine
        if samples is None:
            return values[numbers] if source.cellwise else values[fine.cells[numbers]].mean(axis=1)
        if not (source.cellwise and isinstance(samples, Grid)):
            return self._sampled(source, fine.centres[numbers])
        # One pixel at its centre would say little of a cell that holds many.
        pixel = min(np.diff(x).min(initial=np.inf) for x in samples.axes)
        edge = np.median(np.ptp(fine.points[fine.cells], axis=1).max(axis=1))
        most = min(_MOST_PIECES, (_MOST_POINTS / len(fine.cells)) ** (1 / fine.dimension))
        pieces = lattice(fine.reference, max(int(min(round(edge / pixel), most)), 1))
        points = fine.sample(fine.nodes, pieces.places[pieces.pieces].mean(axis=1))[numbers]
        values = self._sampled(source, points.reshape(-1, fine.dimension))
        return values.reshape(*points.shape[:2], *values.shape[1:]).mean(axis=1)

    def _sampled(self, source: Source, points: Matrix) -> Array:
        """The values (points, times, components)."""
        parts, points = [], points[:, source.axes]
        for samples, values in source.parts:
            if not source.axes:
                return values
            rows = values.reshape(len(values), -1)
            if samples is None:
                own = self._fine.centres if source.cellwise else self._fine.points
                samples, rows = samples_at(own, rows)
            found = samples.at(points, rows, nearest=source.cellwise)
            if isinstance(self._data.outside, float):
                found[np.logical_or(*samples.reach(points))] = self._data.outside
            parts.append(found.reshape(len(points), *values.shape[1:]))
        return np.concatenate(parts, axis=1)

    def _history(self, values: Array) -> History:
        return _Frames(self.times, values.swapaxes(0, 1).copy(), self._data.outside)

    def _of_function(self, points: Matrix) -> History:
        def at(time: float) -> Matrix:
            given = [points.T.copy() if name == "x" else time for name in self._arguments]
            with self._named():
                try:
                    found = self._data.source(*given)
                    several = isinstance(found, tuple | list) or np.ndim(found) > self.in_space
                    rows = [
                        np.broadcast_to(x, len(points)) for x in (found if several else [found])
                    ]
                    values = np.array(rows, dtype=float).T
                except Exception as error:
                    raise InputError(
                        f"{type(error).__name__}: {error}. It must be a NumPy function of x, an"
                        " array (dimension, points), that returns values or a list of them."
                    ) from None
                require(np.isfinite(values).all(), "the function gives a NaN or an infinity.")
            return values

        return at

    def _check_space(self, source: Source, points: Matrix) -> None:
        for samples, _ in source.parts:
            if samples is None:
                continue
            beyond, gaps = samples.reach(points[:, source.axes])
            if beyond.any():
                raise InputError(
                    f"the data do not cover the body: {_share(beyond, points)} lie outside them."
                    ' Check their units and axes, or give Data where="name" for the part that they'
                    ' do cover, or outside="nearest" or a number.'
                )
            if gaps.any():
                return warnings.warn(
                    f"{self._what}: the data do not cover the body evenly. {_share(gaps, points)}"
                    " lie in a gap, and take their values from its sides.",
                    stacklevel=1,
                )

    def _check_time(self, times: Vector, span: tuple[float, float]) -> None:
        line: Samples = samples_at(times[:, None], times[:, None])[0]
        require(
            not line.reach(np.array(span)[:, None])[0].any(),
            f"the data do not cover the time: they run from {times[0]:g} to {times[-1]:g}, and the"
            f' steps from {span[0]:g} to {span[1]:g}. Check the unit, or give outside="nearest" or'
            " a number.",
        )

    def _named(self) -> AbstractContextManager[None]:
        return about(self._what)


def _arguments(function: Callable[..., Array]) -> list[str]:
    """What each of a function's needed arguments is: the time if it is called t, or else x."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:
        return ["x"]
    needed = [p for p in parameters if p.default is p.empty and p.kind < p.VAR_POSITIONAL]
    names = ["t" if parameter.name == "t" else "x" for parameter in needed] or ["x"]
    require(len(names) == len(set(names)), "a function of data takes x, t or both.")
    return names


def _share(missed: Mask, points: Matrix) -> str:
    box = " x ".join(f"[{x.min():.4g}, {x.max():.4g}]" for x in points[missed].T)
    return f"{missed.sum()} of {missed.size} vertices, within {box},"
