"""Risk measures: one number, with its standard error, from the samples of an output."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from pdeopt.arrays import Vector
from pdeopt.settings import Settings


@dataclass(frozen=True)
class Estimate:
    value: float
    standard_error: float
    samples: int


@dataclass(frozen=True)
class RiskMeasure(Settings, ABC):
    """What is minimized of the objective, or kept at most 0 of a constraint."""

    @property
    def least_samples(self) -> int:
        """The fewest samples that give an estimate."""
        return 1

    @abstractmethod
    def estimate(self, values: Vector, block: int = 1) -> Estimate:
        """The measure of the values, which come in independent blocks. NaN marks a failure."""

    @abstractmethod
    def slopes(self, values: Vector, reference: Vector) -> Vector:
        """Factors s such that the mean of s * gradient estimates the measure's gradient.

        `reference` holds other values of the same output, at or near the same design, from which
        the measure takes its mean, deviation or threshold.
        """


@dataclass(frozen=True)
class Mean(RiskMeasure):
    """The expected value."""

    def estimate(self, values: Vector, block: int = 1) -> Estimate:
        good = values[np.isfinite(values)]
        if good.size < 2:
            return Estimate(float(good[0]) if good.size else np.nan, np.nan, good.size)
        return Estimate(float(good.mean()), float(good.std(ddof=1) / good.size**0.5), good.size)

    def slopes(self, values: Vector, reference: Vector) -> Vector:
        return np.ones_like(values)
