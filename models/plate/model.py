"""A square plate with a hole whose shape is the design: Example II of the bi-fidelity paper."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Annotated

import numpy as np

from pdeopt.core.arrays import Vector
from pdeopt.core.model import HIGH, Footprint, Model, Refinement, Request, Solver
from pdeopt.core.sampling import Sample
from pdeopt.core.settings import NonNegative, Positive, Rule
from pdeopt.models.coarse_cost import CoarseCost, level_costs
from pdeopt.system.errors import require
from pdeopt.uncertainty.distributions import Normal, Scalar

if TYPE_CHECKING:
    from mpi4py import MPI

Cells = tuple[
    Annotated[int, Rule(lambda n: n >= 4 and n % 2 == 0, "an even number, 4 or more")],
    Annotated[int, Rule(lambda n: n >= 3, "a whole number, 3 or more")],
]
Exponent = Annotated[float, Rule(lambda p: p >= 2, "a number, 2 or more")]
_OVERHEAD = 600  # unknowns that take as long as the fixed part of an evaluation


@dataclass(frozen=True)
class Plate(Model):
    """A stretched plate with a hole: shape the hole so that the largest stress is least.

    The objective is the stress plus `area_weight (pi - A)^2`, where A is the hole's area. The
    stress is a p-norm round the rim. The plate is 20 x 20, and the hole has the radius
    `1 + 0.15 sum_i (s_i sin(i phi) + c_i cos(i phi)) / sqrt(i)` on [0, pi/2], mirrored in both
    axes. The design is (s_1, s_2, s_3, c_1, c_2, c_3). Not collective. See docs/models/plate.md.

    Args:
        cells: The numbers of quadrilaterals round a quarter of the hole, which must be even, and
            outward. The default has 10,250 unknowns. Default: (124, 40).
        coarse_cells: The same for the low fidelity, a tuple of such pairs from fine to coarse, or
            None for none. The default has 260 unknowns. Default: (12, 9).
        load: The size of the tension, in units of stress: a number or a distribution. Its sign is
            ignored, as under the paper's even power. Default: `Normal(1.0, 0.5)`.
        ratio: The tension across the load, as a share of that along it: a number or a distribution.
            Default: 0.0.
        direction: The load's angle to the x axis, in degrees: a number or a distribution.
            Default: 0.0.
        area_weight: The price of a change in the hole's area, in the units of the load. Scale it
            with the load. Default: 50.0.
        exponent: The dimensionless p of the norm. `math.inf` gives the largest stress itself.
            Default: 200.0.
        stress_limit: A limit in the units of the load. With it the objective is pi / A, and the
            constraint "stress" is the stress less the limit, met to within 0.025% of it.
            Default: none.
        coarse_cost: What a solve on each coarse level counts against the budget, in fine solves.
            Default: (its unknowns + 600) / (the fine ones + 600), which is near the measured time.

    Example:
        >>> from pdeopt.uncertainty import Normal
        >>> turned = Plate(cells=(32, 16), load=1.0, direction=Normal(0.0, 10.0))
        >>> turned.levels
        [(32, 16), (12, 9)]
    """

    cells: Cells = (124, 40)
    coarse_cells: Cells | tuple[Cells, ...] | None = (12, 9)
    load: Scalar = Normal(1.0, 0.5)
    ratio: Scalar = 0.0
    direction: Scalar = 0.0
    area_weight: NonNegative = 50.0
    exponent: Exponent = 200.0
    stress_limit: Positive | None = None
    coarse_cost: CoarseCost = None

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
        return level_costs(self.coarse_cost, [_unknowns(n) + _OVERHEAD for n in self.levels])

    def footprint(self) -> Footprint:
        unknowns = sum(map(_unknowns, self.levels))
        return Footprint(_unknowns(self.cells), 5e3 * unknowns)

    def refined(self, cuts: int) -> Refinement:
        cells = cuts * self.cells[0], cuts * self.cells[1]
        model = replace(self, cells=cells, coarse_cells=None, coarse_cost=None)
        return Refinement(model, HIGH, lambda: _unknowns(cells))

    def build(self, comm: MPI.Comm) -> Solver:
        from pdeopt.models.plate.solver import PlateSolver

        return PlateSolver(self, comm)


def true_objective(design: Vector, ratio: float = 0.0, cells: tuple[int, int] = (248, 80)) -> float:
    """Judge a hole of the `Plate` on a fine mesh, with no p-norm. Not collective.

    Args:
        design: The six dimensionless coefficients of the hole.
        ratio: The tension across the load, as a share of that along it. Default: 0.0.
        cells: The numbers of cells round a quarter of the hole, and outward. Default: (248, 80).

    Returns:
        The largest stress at unit load, plus `50 (pi - A)^2`.

    Example:
        >>> round(true_objective([0.0] * 6, cells=(24, 16)))  # a circle triples the stress
        3
    """
    from mpi4py import MPI

    plate = Plate(cells, None, load=1.0, ratio=ratio, exponent=math.inf)
    request = Request(np.asarray(design, dtype=float), Sample(), gradient=False)
    return float(plate.build(MPI.COMM_SELF).evaluate(request).values[0])


def _unknowns(cells: tuple[int, int]) -> int:
    return 2 * (cells[0] + 1) * (cells[1] + 1)
