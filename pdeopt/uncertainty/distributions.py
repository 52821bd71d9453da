"""Random numbers as inputs: each is a function of one standard normal number."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

from pdeopt.core.settings import Finite, NonNegative, Positive, Settings
from pdeopt.system.errors import require

_MOST_PROBABILITY = 1 - 1e-16  # just below 1, where a quantile may be infinite


@dataclass(frozen=True)
class Distribution(Settings, ABC):
    """The base of the common distributions, each a function of one standard normal number.

    They can be changed by `--set`, and spare the import of `scipy.stats`. A distribution of
    `scipy.stats` stands wherever one of these does. Not collective.
    """

    @abstractmethod
    def at(self, normal: float) -> float:
        """Turn a standard normal number into a value of this distribution.

        Args:
            normal: The number, dimensionless. 0 gives the median.

        Returns:
            The value that has the same probability below it.
        """


@runtime_checkable
class FrozenDistribution(Protocol):
    """A frozen distribution of `scipy.stats`, such as `truncnorm(-2, 2)`."""

    def ppf(self, probability: float) -> float: ...


@runtime_checkable
class RandomVariable(Protocol):
    """A random variable of `scipy.stats`, such as `truncate(Normal(), lb=0)`."""

    def icdf(self, probability: float) -> float: ...


Scalar = Finite | Distribution | FrozenDistribution | RandomVariable


@dataclass(frozen=True)
class Uniform(Distribution):
    """A random input that is equally likely anywhere between two values.

    Not collective.

    Args:
        low: The least value, in the input's units. Default: 0.0.
        high: The largest value, in the input's units. Default: 1.0.

    Example:
        >>> Uniform(1.0, 1.5).at(0.0)  # the median
        1.25
    """

    low: Finite = 0.0
    high: Finite = 1.0

    def validate(self) -> None:
        require(self.low <= self.high, f"Uniform: low={self.low} lies above high={self.high}.")

    def at(self, normal: float) -> float:
        return self.low + (self.high - self.low) * _probability(normal)


@dataclass(frozen=True)
class Normal(Distribution):
    """A random input with the normal distribution.

    It can be negative: for a modulus or a conductivity take `LogNormal`. Not collective.

    Args:
        mean: The mean, in the input's units. Default: 0.0.
        deviation: The standard deviation, in the input's units. Default: 1.0.

    Example:
        >>> Normal(100.0, 10.0).at(2.0)  # two deviations above the mean
        120.0
    """

    mean: Finite = 0.0
    deviation: NonNegative = 1.0

    def at(self, normal: float) -> float:
        return self.mean + self.deviation * normal


@dataclass(frozen=True)
class LogNormal(Distribution):
    """A positive random input: `median * exp(sigma * z)`, for a standard normal z.

    Not collective.

    Args:
        median: The median, in the input's units. The mean is `exp(sigma^2 / 2)` times that.
            Default: 1.0.
        sigma: The standard deviation of the logarithm, dimensionless. A small one is about the
            relative scatter. Default: 1.0.

    Example:
        >>> round(LogNormal(median=210.0, sigma=0.1).at(1.0), 1)
        232.1
    """

    median: Positive = 1.0
    sigma: NonNegative = 1.0

    def at(self, normal: float) -> float:
        return self.median * math.exp(self.sigma * normal)


def is_random(scalar: Scalar) -> bool:
    """Whether the input takes one of a sample's normal numbers; a plain number takes none."""
    return isinstance(scalar, Distribution | FrozenDistribution | RandomVariable)


def value_at(scalar: Scalar, normal: float = 0.0) -> float:
    """The input's value for a standard normal number; by default its median."""
    if isinstance(scalar, Distribution):
        return float(scalar.at(normal))
    if isinstance(scalar, FrozenDistribution):
        return float(scalar.ppf(_probability(normal)))
    if isinstance(scalar, RandomVariable):
        return float(scalar.icdf(_probability(normal)))
    return float(scalar)


def _probability(normal: float) -> float:
    return min(0.5 * math.erfc(-normal / math.sqrt(2)), _MOST_PROBABILITY)
