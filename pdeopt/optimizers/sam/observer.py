"""SAM's imperfect data: a value and a gradient at each point, from a batch of samples."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal

import numpy as np

from pdeopt.core.arrays import Array, Indices, Mask, Matrix, Vector
from pdeopt.core.design_space import DesignSpace
from pdeopt.core.model import HIGH, LOW
from pdeopt.optimizers.batch_estimate import risk_averse
from pdeopt.optimizers.lagrangian import AugmentedLagrangian
from pdeopt.optimizers.sam.arnoldi import Observation
from pdeopt.optimizers.sam.trust_region import free_variables

if TYPE_CHECKING:
    from pdeopt.core.evaluator import Evaluator

Source = Literal["high", "low", "mixed"]


@dataclass(frozen=True)
class Point:
    """What SAM minimizes and its gradient, from the samples `numbers` that succeeded.

    That is the objective's risk measure, or with constraints a Lagrangian of all the measures.
    `values` (samples, outputs) are the samples' own; each counts with its `weights`.
    """

    x: Vector
    value: float
    gradient: Vector
    numbers: Indices
    values: Matrix = field(default_factory=lambda: np.zeros(0))
    weights: Matrix = field(default_factory=lambda: np.zeros(0))

    @property
    def ok(self) -> bool:
        return math.isfinite(self.value)


def scale_of(space: DesignSpace, lengths: Vector) -> Vector:
    """Each variable's relative length: a power of two, so that scaling by it is exact."""
    exponents = np.log2(lengths / np.sqrt(space.weights))
    return 2.0 ** np.round(exponents - np.median(exponents))


class Observer:
    """Evaluates points x, which are designs over `scale`, with `samples` samples each.

    Values come from the high fidelity, and gradients from the `source`. Under "mixed" they come
    from the high fidelity too, but Arnoldi's samples see the low fidelity alone.
    """

    def __init__(
        self,
        evaluator: Evaluator,
        samples: int,
        source: Source,
        scale: Vector,
        length: float,
        lagrangian: AugmentedLagrangian,
    ) -> None:
        self.lagrangian = lagrangian
        self.evaluator, self.problem = evaluator, evaluator.problem
        self.samples, self.source, self.scale = samples, source, scale
        self.jitter = 0.0
        """If the data repeat but are rough, the distance at which their errors are new."""
        self.bounds = (self.problem.space.lower / scale, self.problem.space.upper / scale)
        self.length = length
        """The diagonal of the design space."""
        self.farthest_probe = self.length / 4
        """Beyond this distance a value says little about the slope at the centre."""

    @property
    def noisy(self) -> bool:
        return self.problem.random or self.jitter > 0

    @property
    def common(self) -> bool:
        return self.problem.smooth_on_common_samples and not self.jitter

    def beside(self, x: Vector) -> Vector:
        """Where to evaluate for a repeat at x."""
        if not self.jitter:
            return x
        return self.clip(
            x + self.jitter / math.sqrt(x.size) * self.evaluator.rng.normal(size=x.size)
        )

    def clip(self, x: Vector) -> Vector:
        return np.clip(x, *self.bounds)

    def free(self, x: Vector, gradient: Vector) -> Mask:
        return free_variables(x, gradient, self.bounds)

    def reserve(self, points: int, arnoldi_points: int) -> None:
        low = 0.0 if self.source == "high" else self.problem.costs[LOW]
        point = 1 + low if self.source == "low" else 1.0
        arnoldi = (arnoldi_points + 1) * low if self.source == "mixed" else arnoldi_points * point
        self.evaluator.reserve(self.samples * (points * point + arnoldi))

    def observe(self, *points: Vector, trial: bool = True) -> list[Point]:
        """The points in one batch on fresh samples, which they share where that helps.

        A `trial` may fail without ending the run.
        """
        draws = [self.evaluator.draw(self.samples) for _ in points[: 1 if self.common else None]]
        numbers = np.broadcast_to(draws, (len(points), self.samples))
        return self._observe(points, numbers, HIGH, trial)

    def outputs(self, design: Vector, gradient: bool) -> tuple[Vector, Vector, Matrix]:
        """Each output's measure, standard error and gradient, in the design's own units."""
        numbers = self.evaluator.draw(self.samples)
        values, gradients = self._sample(design[None], numbers[None], HIGH, True, gradient)
        values, risks = values[0, np.isfinite(values[0, :, 0])], self.problem.risks
        if not len(values):
            unknown = np.full(len(risks), np.nan)
            return unknown, unknown, gradients[0] * np.nan
        errors = [
            risk.estimate(column).standard_error
            for risk, column in zip(risks, values.T, strict=True)
        ]
        measures = self._measures(values)[0]
        return measures, np.where(self.problem.random, errors, 0.0), gradients[0] / len(values)

    def near(self, x: Vector, numbers: Indices) -> Observation:
        """An Arnoldi sample about a centre that was seen with these samples."""
        numbers = numbers if self.common else self.evaluator.draw(self.samples)
        (point,) = self._observe([x], numbers[None], LOW if self.source == "mixed" else HIGH, True)
        comparable = point.numbers.size == numbers.size or not self.common
        return point.value if comparable else math.nan, point.gradient

    def _observe(
        self, points: Sequence[Vector], numbers: Indices, level: int, trial: bool
    ) -> list[Point]:
        designs, seen = np.multiply(points, self.scale), None
        if self.source == "low":
            seen, level = self._sample(designs, numbers, level, trial, gradient=False)[0], LOW
        values, sums = self._sample(designs, numbers, level, trial, seen=seen)
        good = np.isfinite(values[..., 0])
        return [
            self._point(x, numbers[i, rows], values[i, rows], sums[i] * self.scale)
            for i, (x, rows) in enumerate(zip(points, good, strict=True))
        ]

    def _sample(
        self,
        designs: Matrix,
        numbers: Indices,
        level: int,
        trial: bool,
        gradient: bool = True,
        seen: Array | None = None,
    ) -> tuple[Array, Array]:
        """The values (designs, samples, outputs), and each design's weighted sums of gradients.

        A sample that does not count has the value NaN. `seen` are values that stand for these.
        """
        evaluator, (count, size) = self.evaluator, numbers.shape

        def counted(found: Matrix) -> Array:
            own = found.reshape(count, size, -1)
            values = own if seen is None else seen
            good = np.isfinite(own[..., 0]) & np.isfinite(values[..., 0])
            if self.common and good.all(axis=0).any():
                good = np.broadcast_to(good.all(axis=0), good.shape)
            return np.where(good[..., None], values, np.nan)

        def weigh(found: Matrix) -> Matrix:
            weights = np.zeros((count, size, found.shape[1]))
            for own, values in zip(weights, counted(found), strict=True):
                if (good := np.isfinite(values[:, 0])).any():
                    own[good] = self._measures(values[good])[1]
            return weights.reshape(found.shape)

        if not gradient:
            rows = designs.repeat(size, axis=0) if count > 1 else designs[0]
            found = evaluator.evaluate(rows, numbers.ravel(), level, gradient=False, trial=trial)
            return found.values.reshape(count, size, -1), found.gradients[::size]
        # Only a sample that fails elsewhere makes a mean wait for the values.
        plain = not risk_averse(self.problem) and seen is None and (count == 1 or size == 1)
        batch = evaluator.sums(
            designs,
            numbers.ravel(),
            level,
            bins=[size] * count,
            weigh=None if plain else weigh,
            trial=trial,
        )
        return counted(batch.values), batch.gradients

    def _point(self, x: Vector, numbers: Indices, values: Matrix, sums: Matrix) -> Point:
        if not values.size:
            return Point(x, math.nan, np.full_like(x, np.nan), numbers)
        measures, weights = self._measures(values)
        forces = self.lagrangian.slopes(measures)
        forces = np.pad(forces, (0, measures.size - forces.size))
        gradient, value = forces @ sums / len(values), float(self.lagrangian(measures))
        return Point(x, value, gradient, numbers, values, weights * forces)

    def _measures(self, values: Matrix) -> tuple[Vector, Matrix]:
        """Each output's risk measure, and its slopes by the samples' values, times their number."""
        pairs = list(zip(self.problem.risks, values.T, strict=True))
        measures = np.array([risk.smooth_value(column) for risk, column in pairs])
        return measures, np.column_stack([risk.slopes(column, column) for risk, column in pairs])
