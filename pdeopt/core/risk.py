"""Risk measures: one number, with its standard error, from the samples of an output.

Every error comes from one device. To first order an estimate errs by the mean of its samples'
*influences*, so its variance is that of a sum of independent parts: samples, or blocks of them.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from pdeopt.core.arrays import Vector
from pdeopt.core.settings import Finite, Fraction, NonNegative, Positive, Settings
from pdeopt.system.errors import require

_TAIL_SAMPLES = 4  # expected in the tail; with fewer, many batches would have none
_ROUND_OFF = 1e-13  # a deviation below this share of the mean is round-off
_COUNT_ROUND_OFF = 1e-9  # keeps a count that is whole in exact arithmetic from being rounded up
_NORMAL_95 = 1.96  # the half width of a 95% interval, in standard errors
_STUDENT_WIDENING = 4.8  # z^2 + 1 at 95%, from Student's t = z (1 + (z^2 + 1) / (4 v))


@dataclass(frozen=True)
class Estimate:
    value: float
    standard_error: float
    samples: int

    @property
    def interval(self) -> tuple[float, float]:
        """The 95% confidence interval."""
        return (
            self.value - _NORMAL_95 * self.standard_error,
            self.value + _NORMAL_95 * self.standard_error,
        )


@dataclass(frozen=True)
class RiskMeasure(Settings, ABC):
    """The base of the rules that make one number of a random output.

    That number is minimized of the objective, and kept at most 0 of a constraint. Large values are
    the bad ones. Wherever values enter, NaN marks a failed sample, which is left out. Not
    collective. See docs/risk.md.
    """

    @property
    def least_samples(self) -> int:
        """The fewest samples that give an estimate."""
        return 1

    @property
    def range(self) -> tuple[float, float]:
        """The least and the largest value that the measure can take."""
        return -math.inf, math.inf

    def require_samples(self, count: int, setting: str = "samples") -> None:
        """Raise `InputError`, with the number needed, if the samples are too few.

        Args:
            count: Their number.
            setting: What the message asks the user to raise. Default: "samples".
        """
        require(
            count >= self.least_samples,
            f"{self} needs at least {self.least_samples} samples, not {count}. Raise {setting}.",
        )

    def as_constraint(self) -> RiskMeasure:
        """Find the measure by which an optimizer should steer a constraint.

        Returns:
            One that is at most 0 for the same designs, and shows the way there.
        """
        return self

    def estimate(self, values: Vector, block: int = 1) -> Estimate:
        """Estimate the measure from samples.

        Args:
            values: One for each sample, in the output's units.
            block: How many neighbouring samples depend on each other, as a Sobol set's do.
                Default: 1.

        Returns:
            The `value`, its `standard_error`, its 95% `interval` and the number of `samples`.
        """
        value, parts = self.error_parts(values, block)
        good = _finite(values)
        error = max(math.sqrt(parts @ parts), self.least_error(good) if good.size > 1 else 0.0)
        return Estimate(value, error, good.size)

    def error_parts(self, values: Vector, block: int = 1) -> tuple[float, Vector]:
        """Estimate the measure, and split its error among the blocks of samples.

        Args:
            values: One for each sample, in the output's units.
            block: How many neighbouring samples depend on each other. Default: 1.

        Returns:
            The estimate, and each block's part of its error. Their norm is the standard error.
        """
        good = np.isfinite(values)
        blocks = good.nonzero()[0] // block
        size = max(-(-len(values) // block), 1)
        if not blocks.size:
            return math.nan, np.full(size, np.nan)
        value, influence = self.linearize(values[good])
        count = np.count_nonzero(np.bincount(blocks))
        correction = math.sqrt(count / (count - 1)) if count > 1 else math.nan
        if block > 2 and count > 1:
            # Evenly spread blocks are few, and their errors have heavy tails: widen by Student's
            # factor, to first order, for a quarter of their degrees of freedom.
            correction *= 1 + _STUDENT_WIDENING / (count - 1)
        return value, np.bincount(blocks, influence, size) * (correction / blocks.size)

    def least_error(self, values: Vector) -> float:
        """Bound the standard error from below, for samples that show none to first order.

        Args:
            values: Two or more finite values, in the output's units.

        Returns:
            The error that remains where the influences vanish.
        """
        return 0.0

    @abstractmethod
    def linearize(self, values: Vector) -> tuple[float, Vector]:
        """Take the measure, and each sample's influence on it to first order.

        Args:
            values: Finite values, in the output's units.

        Returns:
            The measure, and the influences, whose mean is 0.
        """

    @abstractmethod
    def smooth_value(self, values: Vector) -> float:
        """Take the measure with its kinks rounded.

        Args:
            values: One for each sample, in the output's units.

        Returns:
            The value whose exact gradient `slopes(values, values)` gives.
        """

    @abstractmethod
    def slopes(self, values: Vector, reference: Vector) -> Vector:
        """Weigh the samples' gradients, to get that of the measure.

        Args:
            values: One for each sample, in the output's units.
            reference: Other values in the same units, at or near the same design, from which the
                measure takes its mean, deviation or threshold.

        Returns:
            Factors s such that the mean of `s * gradient` estimates the measure's gradient.
        """


@dataclass(frozen=True)
class MomentMeasure(RiskMeasure):
    """A risk measure that is a function of the mean and the variance. Not collective."""

    @property
    def least_samples(self) -> int:
        return 2

    @abstractmethod
    def of_moments(self, mean: float, variance: float) -> tuple[float, float, float]:
        """Take the measure from the moments.

        Args:
            mean: The mean, in the output's units.
            variance: The variance, in those units squared.

        Returns:
            The measure, and its derivatives by the mean and by the variance.
        """

    def linearize(self, values: Vector) -> tuple[float, Vector]:
        mean, variance, bessel = _moments(values)
        value, by_mean, by_variance = self.of_moments(mean, variance)
        centred = values - mean if variance else np.zeros_like(values)
        if not by_variance:
            return value, by_mean * centred
        return value, by_mean * centred + by_variance * (bessel * centred**2 - variance)

    def least_error(self, values: Vector) -> float:
        mean, variance, bessel = _moments(values)
        by_variance = self.of_moments(mean, variance)[2]
        return by_variance * variance * math.sqrt(2 * bessel) / values.size if by_variance else 0.0

    def smooth_value(self, values: Vector) -> float:
        return self.of_moments(*_moments(_finite(values))[:2])[0]

    def slopes(self, values: Vector, reference: Vector) -> Vector:
        mean, variance, bessel = _moments(_finite(reference))
        _, by_mean, by_variance = self.of_moments(mean, variance)
        if not (variance and by_variance):
            return np.full(np.shape(values), by_mean)
        return by_mean + 2 * by_variance * bessel * (values - mean)


@dataclass(frozen=True)
class Mean(MomentMeasure):
    """The expected value: the risk measure of every output for which a case names no other.

    Not collective.

    Example:
        >>> Mean().estimate(np.array([1.0, 3.0]))
        Estimate(value=2.0, standard_error=1.0, samples=2)
    """

    @property
    def least_samples(self) -> int:
        return 1

    def of_moments(self, mean: float, variance: float) -> tuple[float, float, float]:
        return mean, 1.0, 0.0


@dataclass(frozen=True)
class Variance(MomentMeasure):
    """The variance of an output, less a limit. It asks for a design that scatters little.

    Not collective.

    Args:
        limit: The variance that a constraint allows, in the output's units squared. A constraint
            needs one above 0. Default: 0.0.

    Example:
        >>> Variance(limit=0.5).estimate(np.array([1.0, 2.0, 3.0])).value
        0.5
    """

    limit: NonNegative = 0.0

    @property
    def range(self) -> tuple[float, float]:
        return -self.limit, math.inf

    def as_constraint(self) -> RiskMeasure:
        require(self.limit, "a constraint on the variance needs a limit: Variance(limit=0.1).")
        return self

    def of_moments(self, mean: float, variance: float) -> tuple[float, float, float]:
        return variance - self.limit + 0 * mean, 0.0, 1.0  # without samples, the mean's NaN


@dataclass(frozen=True)
class MeanPlusDeviation(MomentMeasure):
    """The mean plus some standard deviations: a margin for scatter, in the output's own units.

    Not collective.

    Args:
        weight: The number k of deviations, dimensionless. Default: 1.0.

    Example:
        >>> MeanPlusDeviation(2.0).estimate(np.array([1.0, 2.0, 3.0])).value
        4.0
    """

    weight: NonNegative = 1.0

    def of_moments(self, mean: float, variance: float) -> tuple[float, float, float]:
        deviation = math.sqrt(variance)
        return mean + self.weight * deviation, 1.0, self.weight / (2 * deviation or math.inf)


@dataclass(frozen=True)
class MeanPlusVariance(MomentMeasure):
    """The mean plus a multiple of the variance.

    Not collective.

    Args:
        weight: The multiple k, in the inverse units of the output. Default: 1.0.

    Example:
        >>> MeanPlusVariance(0.5).estimate(np.array([0.0, 2.0, 4.0])).value
        4.0
    """

    weight: NonNegative = 1.0

    def of_moments(self, mean: float, variance: float) -> tuple[float, float, float]:
        return mean + self.weight * variance, 1.0, self.weight


@dataclass(frozen=True, kw_only=True)
class TailMeasure(RiskMeasure):
    """A risk measure of the largest values. Not collective.

    Args:
        smoothing: For gradients, the step at the tail's edge becomes a logistic curve of this
            width, in units of the output's standard deviation. Reported values are never smoothed.
            Default: 0.05.
    """

    smoothing: Positive = 0.05

    @abstractmethod
    def rounded(
        self, values: Vector, reference: Vector, width: float
    ) -> tuple[float, Vector, float]:
        """Take the measure with the tail's edge rounded.

        Args:
            values: Those whose slopes are wanted, in the output's units.
            reference: Those that place the edge, in the same units.
            width: That of the rounding, in the same units.

        Returns:
            The reference's measure, the values' slopes, and the slope by the width.
        """

    def smooth_value(self, values: Vector) -> float:
        good = _finite(values)
        width = self.smoothing * math.sqrt(_moments(good)[1])
        return self.rounded(good, good, width)[0] if width else self.estimate(values).value

    def slopes(self, values: Vector, reference: Vector) -> Vector:
        reference = _finite(reference)
        mean, variance, bessel = _moments(reference)
        if not variance:
            return np.ones(np.shape(values))
        width = self.smoothing * math.sqrt(variance)
        _, slopes, by_width = self.rounded(values, reference, width)
        return slopes + by_width * width * bessel * (values - mean) / variance


@dataclass(frozen=True)
class CVaR(TailMeasure):
    """The conditional value at risk: the mean of the worst outcomes.

    It is the least `t + E[(f - t)+] / (1 - level)` over t. Not collective.

    Args:
        level: The probability beta below the tail: 0.95 takes the mean of the worst 5%.
            Default: 0.95.

    Example:
        >>> round(CVaR(0.9).estimate(np.arange(1.0, 101.0)).value, 9)  # the mean of 91 to 100
        95.5
    """

    level: Fraction = 0.95

    def __str__(self) -> str:
        return f"CVaR({self.level})"

    @property
    def least_samples(self) -> int:
        return _samples_for(1 - self.level)

    def linearize(self, values: Vector) -> tuple[float, Vector]:
        rank = max(math.ceil(self.level * values.size - _COUNT_ROUND_OFF) - 1, 0)
        edge = np.partition(values, rank)[rank]
        excess = np.maximum(values - edge, 0.0) / (1 - self.level)
        mean = excess.mean()
        return float(edge + mean), excess - mean

    def rounded(
        self, values: Vector, reference: Vector, width: float
    ) -> tuple[float, Vector, float]:
        tail = 1 - self.level
        edge = _smooth_quantile(reference, tail, width)
        z = (reference - edge) / width
        excess = np.logaddexp(0.0, z)
        by_width = float(np.mean(excess - z * _logistic(z))) / tail
        slopes = _logistic((values - edge) / width) / tail
        return edge + width * float(excess.mean()) / tail, slopes, by_width


@dataclass(frozen=True)
class Quantile(TailMeasure):
    """The value that an output stays below with a given probability, less a limit.

    On a constraint it is a chance constraint: the output is at most `limit` that often. Not
    collective.

    Args:
        level: The probability beta. Default: 0.95.
        limit: What is subtracted, in the output's units. Default: 0.0.

    Example:
        >>> round(Quantile(0.9).estimate(np.arange(1.0, 100.0)).value, 9)
        90.0
    """

    level: Fraction = 0.95
    limit: Finite = 0.0

    def __str__(self) -> str:
        return f"Quantile({self.level})"

    @property
    def least_samples(self) -> int:
        return _samples_for(min(self.level, 1 - self.level))

    def linearize(self, values: Vector) -> tuple[float, Vector]:
        # On average the k-th of N values has the probability k / (N + 1) below it.
        size = values.size
        levels = np.arange(1, size + 1) / (size + 1)
        reach = 2 * math.sqrt(self.level * (1 - self.level) / size)
        low, high = max(self.level - reach, levels[0]), min(self.level + reach, levels[-1])
        below, value, above = np.interp([low, self.level, high], levels, np.sort(values))
        if high <= low:  # the level lies far beyond these few samples
            return float(value) - self.limit, np.full(size, np.nan)
        beyond = values >= value
        return float(value) - self.limit, (beyond - beyond.mean()) * (above - below) / (high - low)

    def rounded(
        self, values: Vector, reference: Vector, width: float
    ) -> tuple[float, Vector, float]:
        edge = _smooth_quantile(reference, 1 - self.level, width)
        z = (reference - edge) / width
        # Densities relative to the largest, which cannot all underflow in a gap between samples.
        peak = _log_density(z).max()
        near = np.exp(_log_density(z) - peak)
        slopes = np.exp(np.minimum(_log_density((values - edge) / width) - peak, 0.0)) / near.mean()
        return edge - self.limit, slopes, -float(z @ near / near.sum())


@dataclass(frozen=True)
class FailureProbability(TailMeasure):
    """The probability that an output exceeds a threshold, less the probability that is allowed.

    On a constraint, optimizers steer by the matching `Quantile`. Not collective.

    Args:
        limit: The probability that is allowed, below 1. A constraint needs one above 0.
            Default: 0.0.
        threshold: The value above which a sample fails, in the output's units. Default: 0.0.

    Example:
        >>> FailureProbability(threshold=75.0).estimate(np.arange(1.0, 101.0)).value
        0.25
    """

    limit: NonNegative = 0.0
    threshold: Finite = 0.0

    def validate(self) -> None:
        require(self.limit < 1, f"FailureProbability: limit={self.limit} must be below 1.")

    def __str__(self) -> str:
        return f"FailureProbability(limit={self.limit}, threshold={self.threshold})"

    @property
    def least_samples(self) -> int:
        return _samples_for(min(self.limit, 1 - self.limit) or 0.5)

    @property
    def range(self) -> tuple[float, float]:
        return -self.limit, 1 - self.limit

    def as_constraint(self) -> RiskMeasure:
        """The quantile, which keeps its slope where all samples fail or none does."""
        require(
            self.limit,
            "no sample can show that a probability is 0. Give the constraint a limit:"
            " FailureProbability(limit=0.05).",
        )
        return Quantile(1 - self.limit, self.threshold, smoothing=self.smoothing)

    def linearize(self, values: Vector) -> tuple[float, Vector]:
        fails = values > self.threshold
        return float(fails.mean()) - self.limit, fails - fails.mean()

    def least_error(self, values: Vector) -> float:
        return 1.5 / values.size  # no failure in N samples: below 3 / N with 95% confidence

    def rounded(
        self, values: Vector, reference: Vector, width: float
    ) -> tuple[float, Vector, float]:
        z = (reference - self.threshold) / width
        slopes = np.exp(_log_density((values - self.threshold) / width)) / width
        by_width = -float(np.mean(z * np.exp(_log_density(z)))) / width
        return float(_logistic(z).mean()) - self.limit, slopes, by_width


def _finite(values: Vector) -> Vector:
    return values[np.isfinite(values)]


def _moments(values: Vector) -> tuple[float, float, float]:
    """The mean, the unbiased variance (0 if it is round-off) and its factor N / (N - 1)."""
    size = values.size
    if size < 2:
        return float(values[0]) if size else math.nan, 0.0, 1.0
    mean = float(values.sum()) / size
    centred = values - mean
    variance = float(centred @ centred) / (size - 1)
    return (
        mean,
        variance if math.sqrt(variance) > _ROUND_OFF * abs(mean) else 0.0,
        size / (size - 1),
    )


def _samples_for(tail: float) -> int:
    return math.ceil(_TAIL_SAMPLES / tail * (1 - _COUNT_ROUND_OFF))


@np.errstate(invalid="ignore")  # a failed sample is NaN
def _logistic(z: Vector) -> Vector:
    return np.exp(-np.logaddexp(0.0, -z))


@np.errstate(invalid="ignore")
def _log_density(z: Vector) -> Vector:
    return -np.logaddexp(0.0, z) - np.logaddexp(0.0, -z)


def _smooth_quantile(values: Vector, tail: float, width: float) -> float:
    """The edge above which the share `tail` of the values lies, when each is blurred by `width`."""
    from scipy.optimize import brentq

    centre = float(values.mean())
    z = (values - centre) / width
    reach = abs(math.log(tail / (1 - tail))) + 1
    edge = brentq(lambda t: _logistic(z - t).mean() - tail, z.min() - reach, z.max() + reach)
    return centre + width * edge
