"""Uniform meshes of an interval, a rectangle and a box."""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any, ClassVar, Literal

import numpy as np

from pdeopt.core.arrays import Indices, Vector
from pdeopt.core.settings import Count, Finite, Positive
from pdeopt.meshes.cells import CELLS, ReferenceCell
from pdeopt.meshes.mesh import Mesh, MeshMaker
from pdeopt.system.errors import require
from pdeopt.system.resources import require_memory

_SIDES = (("left", "right"), ("bottom", "top"), ("back", "front"))
_BYTES_A_CELL = 100.0


@dataclass(frozen=True)
class _Uniform(MeshMaker):
    size: Any
    cells: Any
    cell_type: Any
    origin: Any
    on_every_rank: ClassVar[bool] = True

    @cached_property
    def cell_count(self) -> int:
        cell = CELLS[self.cell_type]
        return math.prod(np.ravel(self.cells).tolist()) * (
            math.factorial(cell.dimension) if cell.simplex else 1
        )

    def make(self) -> Mesh:
        require_memory(
            _BYTES_A_CELL * self.cell_count, f"a mesh of {self.cells} cells", "Use fewer cells."
        )
        sides = zip(*np.atleast_1d(self.origin, self.size, self.cells), strict=True)
        axes = tuple(np.linspace(start, start + side, n + 1) for start, side, n in sides)
        require(
            all(np.all(np.diff(x) > 0) for x in axes),
            f"cells this small cannot be told apart at origin={self.origin}. Move it nearer to 0.",
        )
        return tensor_mesh(axes, self.cell_type)


@dataclass(frozen=True)
class Interval(_Uniform):
    """A mesh of equal cells on a line, with the boundaries "left" and "right".

    Not collective.

    Args:
        size: The length, in the mesh's units. Default: 1.0.
        cells: The number of cells. Default: 32.
        cell_type: There is no other. Default: "interval".
        origin: The coordinate of the left end, in the mesh's units. Default: 0.0.

    Example:
        >>> Interval(size=2.0, cells=4).make().centres.ravel().tolist()
        [0.25, 0.75, 1.25, 1.75]
    """

    size: Positive = 1.0
    cells: Count = 32
    cell_type: Literal["interval"] = "interval"
    origin: Finite = 0.0


@dataclass(frozen=True)
class Rectangle(_Uniform):
    """A uniform mesh of a rectangle, with the boundaries "left", "right", "bottom" and "top".

    Quadrilaterals are numbered in C order of (nx, ny), so a cellwise design takes that shape. Not
    collective.

    Args:
        size: The sides along x and y, in the mesh's units. Default: (1.0, 1.0).
        cells: The numbers of cells along x and y. Default: (32, 32).
        cell_type: "quadrilateral", or "triangle" to cut each cell in two. Default: "quadrilateral".
        origin: The lower left corner, in the mesh's units. Default: (0.0, 0.0).

    Example:
        >>> Rectangle(size=(2, 1), cells=(4, 2), cell_type="triangle").make()
        Mesh(16 triangle cells, 15 vertices)
    """

    size: tuple[Positive, Positive] = (1.0, 1.0)
    cells: tuple[Count, Count] = (32, 32)
    cell_type: Literal["quadrilateral", "triangle"] = "quadrilateral"
    origin: tuple[Finite, Finite] = (0.0, 0.0)


@dataclass(frozen=True)
class Box(_Uniform):
    """A uniform mesh of a box.

    Its boundaries are "left" and "right" along x, "bottom" and "top" along y, and "back" and
    "front" along z. Hexahedra are numbered in C order of (nx, ny, nz). Not collective.

    Args:
        size: The sides along x, y and z, in the mesh's units. Default: (1.0, 1.0, 1.0).
        cells: The numbers of cells along x, y and z. Default: (8, 8, 8).
        cell_type: "hexahedron", or "tetrahedron" to cut each cell in six. Default: "hexahedron".
        origin: The corner with the lowest coordinates, in the mesh's units. Default: (0.0, 0.0,
            0.0).

    Example:
        >>> Box(size=(2, 1, 1), cells=(4, 2, 2)).make().shape
        (4, 2, 2)
    """

    size: tuple[Positive, Positive, Positive] = (1.0, 1.0, 1.0)
    cells: tuple[Count, Count, Count] = (8, 8, 8)
    cell_type: Literal["hexahedron", "tetrahedron"] = "hexahedron"
    origin: tuple[Finite, Finite, Finite] = (0.0, 0.0, 0.0)


def tensor_mesh(axes: tuple[Vector, ...], cell_type: str) -> Mesh:
    """The mesh with these increasing coordinates along its axes."""
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
    numbers = np.arange(len(points), dtype=np.int32).reshape([len(x) for x in axes])
    split = CELLS[cell_type].simplex and len(axes) > 1
    boundaries = {
        name: _cells_of(np.take(numbers, end, axis), split)
        for axis in range(len(axes))
        for name, end in zip(_SIDES[axis], (0, -1), strict=True)
    }
    cells, grid = _cells_of(numbers, split), None if split else axes
    return Mesh.trusted(points, cells, cell_type, boundaries=boundaries, grid=grid)


def _cells_of(numbers: Indices, split: bool) -> Indices:
    """The cubes between a block of vertices, each whole or split into simplices."""
    dimension = np.ndim(numbers)
    ends = product((slice(None, -1), slice(1, None)), repeat=dimension)
    cubes = np.stack([np.ravel(numbers[corner[::-1]]) for corner in ends], axis=1)
    if not split:
        return cubes
    return cubes[:, ReferenceCell(dimension, False).simplices].reshape(-1, dimension + 1)
