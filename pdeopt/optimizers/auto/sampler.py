"""How `auto` spends: at which fidelity, on how many samples, and with what control variate."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from pdeopt.core.arrays import Array, Indices, Matrix, Vector
from pdeopt.core.evaluator import BatchSums, Evaluator
from pdeopt.core.model import HIGH, LOW
from pdeopt.core.problem import Problem
from pdeopt.optimizers.base import SMALL_BATCH
from pdeopt.optimizers.batch_estimate import (
    BatchEstimate,
    batch_samples,
    even_bins,
    risk_slopes,
    sum_sobol,
)

logger = logging.getLogger(__name__)


Response = Callable[[Array], Array]

# More coarse samples gain little, and the correlation is not known that well.
_MOST_LOW_PER_HIGH = 8
_LEAST_SAVING = 0.2  # of the variance at equal cost; less is within the error of its own estimate
_PAIRS_TO_DECIDE = 9  # three first batches, before the coarse level may be dropped
_PAIRED_BINS = 16  # a larger batch compares the levels on the means of so many runs of samples
_MEMORY = 0.8  # the weight of past moments, which go stale as the design moves
_MOST_CORRELATION = 0.999  # keeps the best ratio of samples finite


@dataclass
class Sampler:
    """Makes batch estimates at `level`, on the same samples until `redraw`.

    At the high level the gradient is high + coefficient * (all low - paired low), for as long as
    the low fidelity pays as a control variate.
    """

    level: int
    size: int
    """The samples at `level` in the next draw."""
    offset: Vector
    """Added to a coarse level's constraints: their last measured distance from the fine ones."""
    controlled: bool
    moments: Vector = field(default_factory=lambda: np.zeros(3))
    """Running sums over paired gradient noise: high * high, high * low and low * low."""
    pairs: int = 0
    """The degrees of freedom behind `moments`."""
    first: int = 0
    samples: int = 0
    low_samples: int = 0
    coefficient: float = 0.0
    spent: float = 0.0
    drawn: int = 0

    @classmethod
    def start(cls, problem: Problem) -> Sampler:
        controlled = len(problem.costs) > 1 and problem.random and problem.repeatable
        size, offset = batch_samples(problem, SMALL_BATCH), np.zeros(len(problem.risks))
        return cls(len(problem.costs) - 1, size, offset, controlled, samples=size)

    @property
    def correlation(self) -> float:
        """Between the noise of the two fidelities' gradients."""
        high, mixed, low = self.moments
        return float(mixed / math.sqrt(high * low)) if low else math.nan

    def cost(self, problem: Problem) -> float:
        """Of one batch."""
        low_cost = self.low_samples and self.low_samples * problem.costs[LOW]
        return self.samples * problem.costs[self.level] + low_cost

    def refine(self, problem: Problem) -> None:
        """Go on to the next finer level."""
        self.level, self.size = self.level - 1, batch_samples(problem, SMALL_BATCH)
        self.drawn = 0

    def grow(self, problem: Problem, batches: int) -> None:
        """Double the samples, if the run so far has cost as much as so many `batches` do now."""
        if problem.random and batches * self.cost(problem) <= self.spent:
            self.size = 2 * self.samples

    def redraw(self, evaluator: Evaluator) -> None:
        """Take fresh samples, split between the fidelities for the least variance at their cost."""
        if self.size > self.samples:
            logger.info("batches grow to %d samples: noise dominates the steps", self.size)
        self.samples, self.low_samples = self.size, 0
        if self.level == HIGH and self.controlled:
            price = evaluator.problem.costs[LOW]
            square = float(np.clip(np.nan_to_num(self.correlation), 0.0, _MOST_CORRELATION)) ** 2
            best = math.sqrt(square / (price * (1 - square)))
            ratio = 2 ** round(math.log2(max(min(best, 1 / price, _MOST_LOW_PER_HIGH), 2)))
            pays = (1 + price * ratio) * (1 - square + square / ratio) < 1 - _LEAST_SAVING
            self.controlled = pays or self.pairs < _PAIRS_TO_DECIDE
            if not self.controlled:
                logger.info(
                    "drops the coarse control variate: at a correlation of %.2f it does not pay",
                    self.correlation,
                )
            self.low_samples = self.samples * (ratio if pays else self.controlled)
            self.coefficient = float(self.moments[1] / self.moments[2]) if pays else 0.0
        count = max(self.samples, self.low_samples)
        self.first = int(evaluator.draw(count, block=count)[0])
        self.drawn += self.samples

    def estimate(
        self,
        evaluator: Evaluator,
        design: Vector,
        response: Response | None = None,
        trial: bool = False,
    ) -> BatchEstimate | None:
        """The estimate from the drawn samples at a design; None if they failed.

        With `response`, the steps that given gradients would cause, it also compares the levels.
        `trial` is as in `Evaluator.evaluate`.
        """
        problem = evaluator.problem
        self.spent += self.cost(problem)
        if self.low_samples:
            return self._controlled_estimate(evaluator, design, response, trial)
        batch = sum_sobol(
            evaluator, design, self.first + np.arange(self.samples), self.level, trial
        )
        estimate = BatchEstimate.of(batch, problem)
        if estimate is None or self.level == HIGH:
            return estimate
        return replace(estimate, values=estimate.values + self.offset)

    def _controlled_estimate(
        self, evaluator: Evaluator, design: Vector, response: Response | None, trial: bool
    ) -> BatchEstimate | None:
        problem, count = evaluator.problem, self.samples

        def weigh(values: Matrix) -> Array:
            """Two sets: each level's own, and those of the paired coarse samples by themselves."""
            parts = values[:count], values[count:], values[count : 2 * count]
            high, low, paired = (risk_slopes(part, problem) for part in parts)
            weights = np.zeros((len(values), 2, values.shape[1]))
            weights[:, 0], weights[count : 2 * count, 1] = np.vstack([high, low]), paired
            return weights

        pairs = even_bins(count, _PAIRED_BINS if response else 2)
        bins = np.concatenate([pairs, pairs, self._unpaired_bins()])
        numbers = self.first + np.append(np.arange(count), np.arange(self.low_samples))
        levels = np.where(np.arange(bins.size) < pairs.size, HIGH, LOW)
        batch = again = sum_sobol(evaluator, design, numbers, levels, trial, bins, weigh)
        if batch.gradients.ndim > 3:
            batch, again = (replace(batch, gradients=batch.gradients[:, k]) for k in (0, 1))
        lead, low = batch.between(0, pairs.size), batch.between(pairs.size)
        paired = again.between(pairs.size, 2 * pairs.size)
        estimate = BatchEstimate.of(lead, problem)
        if estimate is None:
            return None
        if response is not None:
            self._compare(lead, paired, response)
        many, few = BatchEstimate.of(low, problem), BatchEstimate.of(paired, problem)
        if many is None or few is None:
            return replace(estimate, failed=np.flatnonzero(~batch.ok).tolist())
        # An output without noise stays as the fine model gave it.
        weight = self.coefficient * (estimate.errors > 0)
        return BatchEstimate(
            estimate.values + weight * (many.values - few.values),
            estimate.errors,
            estimate.gradients + weight[:, None] * (many.gradients - few.gradients),
            estimate.noise + weight[:, None] * (many.noise - few.noise),
            np.flatnonzero(~batch.ok).tolist(),
        )

    def _unpaired_bins(self) -> Indices:
        """The coarse samples without a fine partner, cut at the middle of all coarse ones."""
        ends = np.maximum([self.samples, self.low_samples // 2, self.low_samples], self.samples)
        return np.diff(np.unique(ends))

    def _compare(self, high: BatchSums, low: BatchSums, response: Response) -> None:
        """Learn from paired gradients. Noise counts by how far it would move the design."""
        both = (high.counts > 0) & (low.counts > 0)
        self.pairs += both.size - 1
        if both.sum() < 2:
            return
        shares = np.array([s.gradients[both] / s.counts[both, None, None] for s in (high, low)])
        noise = shares - shares[:, :1]  # exact zeros for an output without noise
        noise -= noise.mean(axis=1, keepdims=True)
        sums = np.einsum("akjn,bkjn->jab", noise, response(noise))
        sums = sums[sums[:, 0, 0] > 0]
        if sums.size:
            # Each batch and each output counts alike, however large its gradients are.
            batch = np.mean(sums / sums[:, :1, :1], axis=0)
            self.moments = _MEMORY * self.moments + batch[np.triu_indices(2)]
