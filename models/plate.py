"""A square plate with a hole whose shape is the design: Example II of the bi-fidelity paper."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated

import numpy as np

from pdeopt.arrays import Matrix, Vector
from pdeopt.errors import require
from pdeopt.model import Footprint, Model, Request, Solver
from pdeopt.settings import NonNegative, Positive, Rule
from pdeopt.uncertainty.distributions import Normal, Scalar
from pdeopt.uncertainty.sampling import Sample

if TYPE_CHECKING:
    from mpi4py import MPI

START = (-0.1660, 0.4406, -0.9998, -0.3953, -0.7065, -0.8153)
"""The paper's first hole: three sine coefficients, then three cosine ones."""

Cells = tuple[
    Annotated[int, Rule(lambda n: n >= 4 and n % 2 == 0, "an even number, 4 or more")],
    Annotated[int, Rule(lambda n: n >= 3, "a whole number, 3 or more")],
]
Exponent = Annotated[float, Rule(lambda p: p >= 2, "a number, 2 or more")]


@dataclass(frozen=True)
class Plate(Model):
    """Minimize the largest stress plus `area_weight` (pi - A)^2, where A is the hole's area.

    The plate is 20 x 20, and its hole has the radius
    r = 1 + 0.15 sum_i (s_i sin(i phi) + c_i cos(i phi)) / sqrt(i) on [0, pi/2], mirrored in both
    axes. A tension of size `load` acts at `direction` degrees from the x axis, and `ratio` times
    as much across it. The stress is a p-norm round the rim, with p the `exponent`.

    `cells` counts those round a quarter of the hole, and outward. `coarse_cells` is one such pair,
    several or None. With `stress_limit` the objective is pi / A, and the constraint "stress" is
    the stress less that limit.
    """

    cells: Cells = (124, 40)
    coarse_cells: Cells | tuple[Cells, ...] | None = (12, 9)
    load: Scalar = Normal(1.0, 0.5)
    ratio: Scalar = 0.0
    direction: Scalar = 0.0
    area_weight: NonNegative = 50.0
    exponent: Exponent = 200.0
    stress_limit: Positive | None = None

    def validate(self) -> None:
        sizes = [_unknowns(cells) for cells in self.levels]
        require(
            all(coarse < fine for fine, coarse in zip(sizes, sizes[1:], strict=False)),
            f"Plate: coarse_cells={self.coarse_cells} must be coarser than cells={self.cells},"
            " from fine to coarse, or None.",
        )

    @property
    def levels(self) -> list[tuple[int, int]]:
        """The cells of each level, from the finest down."""
        coarse = np.reshape(self.coarse_cells or (), (-1, 2))
        return [self.cells, *((int(around), int(outward)) for around, outward in coarse)]

    @property
    def costs(self) -> tuple[float, ...]:
        return tuple(_unknowns(cells) / _unknowns(self.cells) for cells in self.levels)

    def footprint(self) -> Footprint:
        unknowns = sum(map(_unknowns, self.levels))
        return Footprint(_unknowns(self.cells), 5e3 * unknowns)

    def build(self, comm: MPI.Comm) -> Solver:
        from pdeopt.models.plate_solver import PlateSolver

        return PlateSolver(self, comm)


def harmonics(angles: Vector) -> Matrix:
    """The change of the radius with each coefficient, (6, angles), on the first quadrant."""
    orders = np.arange(1, 4)[:, None]
    waves = np.array([np.sin(orders * angles), np.cos(orders * angles)])
    return (0.15 * waves / np.sqrt(orders)).reshape(6, -1)


def radius(design: Vector, angles: Vector) -> Vector:
    """The hole's radius, at angles from 0 to pi/2."""
    return 1.0 + design @ harmonics(angles)


_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)
_HARMONICS = harmonics(np.pi / 4 * (1 + _NODES))


def hole_area(design: Vector) -> tuple[float, Vector]:
    """The area of the whole hole, and its gradient."""
    r = 1.0 + design @ _HARMONICS
    return float(np.pi / 2 * _WEIGHTS @ r**2), np.pi * _HARMONICS @ (_WEIGHTS * r)


def true_objective(design: Vector, ratio: float = 0.0, cells: tuple[int, int] = (248, 80)) -> float:
    """The largest stress at unit load plus 50 (pi - A)^2, on a finer mesh and with no p-norm."""
    from mpi4py import MPI

    plate = Plate(cells, None, load=1.0, ratio=ratio, exponent=math.inf)
    request = Request(np.asarray(design, dtype=float), Sample(), gradient=False)
    return float(plate.build(MPI.COMM_SELF).evaluate(request).values[0])


def _unknowns(cells: tuple[int, int]) -> int:
    return 2 * (cells[0] + 1) * (cells[1] + 1)
