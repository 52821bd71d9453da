"""Least-squares regression of a noisy polynomial: the smallest model with two fidelities."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np
from numpy.polynomial import Polynomial as Series1D

from pdeopt.core.arrays import Indices, Vector
from pdeopt.core.design_space import DesignSpace
from pdeopt.core.model import Model, Outcome, Request, Solver
from pdeopt.core.panels import Panel, Series
from pdeopt.core.sampling import Stream
from pdeopt.core.settings import Count, Finite, Fraction, Natural, NonNegative, Positive
from pdeopt.system.errors import require

if TYPE_CHECKING:
    from mpi4py import MPI

_ORDER_KEY = 99  # keeps the order of the measurements apart from a stream's other draws


@dataclass(frozen=True)
class Polynomial(Model):
    """Fit a polynomial to noisy measurements on [-1, 1]: the smallest model with two fidelities.

    Example I of the bi-fidelity paper. A sample is one measurement, and its value the squared
    residual. The low fidelity replaces the true polynomial by a second-order Taylor series. Not
    collective.

    Args:
        coefficients: Those of the true polynomial, dimensionless, from the constant up.
            Default: (2.0, 5.0, 1.75, 5.0, 6.5).
        start: The first guess of them, dimensionless. Its length sets the degree of the fit.
            Default: (1.5, 4.0, 1.0, 4.0, 5.0).
        measurements: Their number. Each run of so many samples visits all of them. Default: 1000.
        noise: Their standard deviation, dimensionless. Default: 0.5.
        spacing: The low fidelity expands about the nearest multiple of this, in the units of x.
            Default: 0.25.
        low_cost: What a low-fidelity evaluation counts against the budget, in fine solves.
            Default: 0.1.
        data_seed: What fixes the measurements. Default: 0.

    Example:
        >>> x, high, low = Polynomial(coefficients=(1.0, 2.0), noise=0.0).data()
        >>> np.allclose(high, 1 + 2 * x)
        True
    """

    coefficients: tuple[Finite, ...] = (2.0, 5.0, 1.75, 5.0, 6.5)
    start: tuple[Finite, ...] = (1.5, 4.0, 1.0, 4.0, 5.0)
    measurements: Count = 1000
    noise: NonNegative = 0.5
    spacing: Positive = 0.25
    low_cost: Fraction = 0.1
    data_seed: Natural = 0

    @property
    def costs(self) -> tuple[float, ...]:
        return (1.0, self.low_cost)

    def validate(self) -> None:
        require(self.coefficients and self.start, "Polynomial: coefficients or start is empty.")

    def data(self) -> tuple[Vector, Vector, Vector]:
        """Draw the measurements.

        Returns:
            The points x, and the measurements there at high and at low fidelity.
        """
        rng = np.random.default_rng(self.data_seed)
        x = rng.uniform(-1, 1, self.measurements)
        errors = self.noise * rng.standard_normal(self.measurements)
        truth, centre = Series1D(self.coefficients), self.spacing * np.round(x / self.spacing)
        slope, curvature = truth.deriv()(centre), truth.deriv(2)(centre)
        taylor = truth(centre) + slope * (x - centre) + curvature * (x - centre) ** 2 / 2
        return x, truth(x) + errors, taylor + errors

    def build(self, comm: MPI.Comm | None = None) -> Solver:
        return _Regression(self)


class _Regression(Solver):
    def __init__(self, model: Polynomial) -> None:
        self._x, *self._measured = model.data()
        self._powers = np.vander(self._x, len(model.start), increasing=True)
        self.space = DesignSpace.of(model.start)

    @property
    def random(self) -> bool:
        return True

    def evaluate(self, request: Request) -> Outcome:
        epoch, place = divmod(request.sample.number, self._x.size)
        row = _order(request.sample.stream, epoch, self._x.size)[place]
        residual = self._powers[row] @ request.design - self._measured[request.level][row]
        return Outcome(np.array([residual**2]), 2 * residual * self._powers[row][None])

    def sketch(self, design: Vector) -> Panel:
        x = np.linspace(-1, 1, 101)
        measured = Series(self._x[:250], self._measured[0][:250], "measured", "points")
        fit = Series(x, Series1D(design)(x), "fit")
        return Panel("Polynomial", (measured, fit), x_label="x", y_label="y")


@lru_cache(maxsize=4)
def _order(stream: Stream, epoch: int, size: int) -> Indices:
    """Each run of `size` samples visits every measurement once, so SAG's table is the data."""
    return stream.rng(_ORDER_KEY, epoch).permutation(size)
