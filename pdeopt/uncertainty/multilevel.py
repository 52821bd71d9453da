"""Estimators that let many coarse solves take the noise out of a few fine ones."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass, replace
from itertools import combinations, pairwise
from typing import TYPE_CHECKING

import numpy as np

from pdeopt.core.arrays import Array, Indices, Matrix, Vector
from pdeopt.core.risk import RiskMeasure
from pdeopt.core.settings import Natural
from pdeopt.system.errors import RunError, require
from pdeopt.uncertainty.estimators import MonteCarlo, SamplingEstimator, require_levels

if TYPE_CHECKING:
    from pdeopt.core.evaluator import Evaluator

_LEAST_TO_FIT = 6  # blocks; a weight fitted to fewer adds more noise than it removes

_MOST_LEVERAGE = 0.9  # keeps the correction finite where one sample decides the weight
_LEAST_PILOT = 8  # samples; fewer give no usable correlation
_MOST_PILOT = 100  # samples; more hardly improve the plan
_PILOT_SHARE = 0.1  # of the budget, since the pilot adds nothing to the estimate
_FIRST_PILOT_SAMPLE = 2**30  # a number that no plan's samples reach
_ROUND_OFF = 1e-12  # of a share of the variance


@dataclass(frozen=True)
class LevelEstimator(SamplingEstimator):
    """An estimator that uses several of the model's levels.

    Not collective.

    Args:
        samples: The number of samples for each of the model's levels, from the finest; 0 skips a
            coarse one. Default: (32, 320).
    """

    samples: tuple[Natural, ...] = (32, 320)

    def validate(self) -> None:
        require(
            len(self.samples) > 1 and self.samples[0] > 0,
            f"{type(self).__name__}: samples={self.samples} needs a number for each of two or more"
            " levels, from the finest, which cannot be 0.",
        )

    def __str__(self) -> str:
        return f"{type(self).__name__}(samples={self.samples})"

    @property
    def levels(self) -> list[int]:
        """The levels in use."""
        return [level for level, count in enumerate(self.samples) if count]

    @property
    def finest(self) -> tuple[int, int]:
        return 0, self.samples[0]

    @property
    def fewest(self) -> int:
        return min(filter(None, self.samples))

    def allocate(
        self, evaluator: Evaluator, design: Vector, budget: float, pilot: int | None = None
    ) -> SamplingEstimator:
        """Solve a pilot at every level, and plan the best use of the rest of a budget.

        The plan minimizes the sum of the outputs' squared errors, each relative to that of plain
        Monte Carlo.

        Args:
            evaluator: What solves the pilot.
            design: Where, in the variables' units.
            budget: The cost of the pilot and one estimate together, in fine solves.
            pilot: The number of its samples. Default: a tenth of the budget, at most 100, and
                enough for the measures.

        Returns:
            An estimator that skips the levels which do not pay, or `MonteCarlo` if none does.
        """
        problem, costs = evaluator.problem, np.array(evaluator.problem.costs)
        require_levels(problem, 2)
        options = {"common": self.common, "scheme": self.scheme, "blocks": self.blocks}
        if not problem.random:
            return MonteCarlo(1)
        neediest = max(problem.risks, key=lambda risk: risk.least_samples)
        least = max(neediest.least_samples, _LEAST_PILOT)
        pilot = pilot or max(least, min(int(_PILOT_SHARE * budget / costs.sum()), _MOST_PILOT))
        require(pilot >= least, f"the pilot needs at least {least} samples, not {pilot}.")
        needed = int(np.ceil(pilot * costs.sum() + least))
        require(
            budget >= needed,
            f"a pilot of {pilot} samples and an estimate of {neediest} need a budget of at least"
            f" {needed}, not {budget:g}.",
        )
        budget -= pilot * costs.sum()
        least = max(least, min(4 * least, int(budget / 2)))  # enough for a sure error
        trial = Multifidelity((pilot,) * len(costs), scheme=self.scheme, blocks=self.blocks)
        if self.common:  # such samples begin at number 0, and the plan must not depend on them
            evaluator.ledger.drawn = max(evaluator.ledger.drawn, _FIRST_PILOT_SAMPLE)
        covariances = _covariances(trial, evaluator, design)

        best: SamplingEstimator = MonteCarlo(int(budget), **options)  # type: ignore[arg-type]
        lowest = 1 / int(budget)
        for size in range(1, len(costs) if len(covariances) else 0):
            for coarse in combinations(range(1, len(costs)), size):
                levels = [0, *coarse]
                shares, prices = self.shares(covariances[:, levels][:, :, levels], costs[levels])
                counts = _best_counts(np.maximum(shares, 0.0), prices, budget, least)
                variance = float(np.sum(shares / np.maximum(counts, 1)))
                if counts.min() >= least and self.allows(shares, counts) and variance < lowest:
                    samples = np.zeros(len(costs), int)
                    samples[levels] = counts
                    best, lowest = replace(self, samples=tuple(samples)), variance
        return best

    @abstractmethod
    def shares(self, covariances: Array, costs: Vector) -> tuple[Vector, Vector]:
        """Model the variance and the cost of a plan.

        Args:
            covariances: Between the levels, (outputs, levels, levels), relative to the finest
                level's variance.
            costs: Of a solve at each level, in fine solves.

        Returns:
            v and c, such that n samples have the variance `sum(v / n)` and cost `sum(c n)`.
        """

    def allows(self, shares: Vector, counts: Indices) -> bool:
        """Tell whether the estimator can follow a plan.

        Args:
            shares: The relative variances v of `shares`.
            counts: The number of samples for each level.

        Returns:
            Whether it can.
        """
        return True


@dataclass(frozen=True)
class Multifidelity(LevelEstimator):
    """Estimates with coarse solves as control variates, on nested samples.

    With R_l(N) the measure of N samples at level l, the estimate is
    `R_0(N_0) + sum_l a_l (R_l(N_l) - R_l(N_(l-1)))`. The weights a_l are fitted to the samples, so
    a coarse model may be biased, scaled, or of no use at all. Not collective. See docs/risk.md.

    Args:
        samples: N_l for each level, growing from the finest; 0 skips a coarse one. Level l solves
            the first N_l samples of one list. Default: (32, 320).

    Example:
        >>> [len(places) for places in Multifidelity((20, 200)).plan()]
        [20, 200]
    """

    def validate(self) -> None:
        super().validate()
        counts = [count for count in self.samples if count]
        require(
            counts == sorted(counts),
            f"Multifidelity: samples={self.samples} must grow from fine to coarse.",
        )

    def plan(self) -> list[Indices]:
        return [np.arange(count) for count in self.samples]

    def combine(self, risk: RiskMeasure, table: Matrix) -> tuple[float, Vector]:
        paired, block = self.samples[0], self.block
        fits = np.isfinite(table[0]).sum() >= _LEAST_TO_FIT * block

        def term(level: int, count: int) -> tuple[float, Vector]:
            return risk.error_parts(_only(table[level], 0, count), block)

        value, parts = fine = term(0, paired)
        for finer, level in pairwise(self.levels):
            coarse, weight = term(level, paired), 1.0
            if fits:
                square = coarse[1] @ coarse[1]
                weight = float(fine[1] @ coarse[1] / square) if square > 0 else 0.0
                if weight and not finer:
                    # A sample that has pulled the weight its way hides its own residual.
                    leverage = np.minimum(coarse[1] ** 2 / square, _MOST_LEVERAGE)
                    parts = parts + (fine[1] - weight * coarse[1]) * leverage / (1 - leverage)
            few = term(level, self.samples[finer]) if finer else coarse
            many = term(level, self.samples[level])
            value += weight * (many[0] - few[0])
            parts = parts + weight * (many[1] - few[1])
        return value, parts

    def shares(self, covariances: Array, costs: Vector) -> tuple[Vector, Vector]:
        variances = np.einsum("oll->ol", covariances)
        explained = np.mean(covariances[:, 0] ** 2 / np.maximum(variances, 1e-300), axis=0)
        return explained - np.append(explained[1:], 0.0), costs

    def allows(self, shares: Vector, counts: Indices) -> bool:
        return bool(shares.min() > -_ROUND_OFF and (np.diff(counts) > 0).all())


@dataclass(frozen=True)
class Multilevel(LevelEstimator):
    """Estimates by a telescoping sum over the levels: multilevel Monte Carlo.

    With R_l the measure at level l, the estimate is the coarsest R, plus `R_l - R_(l+1)` for each
    finer l. No weight is fitted, so the estimates of a mean, a variance and their sums are
    unbiased. But the levels must agree in scale to gain anything. Not collective. See docs/risk.md.

    Args:
        samples: The number of samples that each level's term has to itself, from the finest; 0
            skips a coarse level. Default: (32, 320).

    Example:
        >>> [len(places) for places in Multilevel((20, 200)).plan()]  # solves at each level
        [20, 220]
    """

    def plan(self) -> list[Indices]:
        plan: list[Indices] = [np.arange(0)] * len(self.samples)
        finer = np.arange(0)
        for level, (first, last) in zip(self.levels, self._ranges(), strict=True):
            plan[level] = np.concatenate([finer, np.arange(first, last)])
            finer = np.arange(first, last)
        return plan

    def combine(self, risk: RiskMeasure, table: Matrix) -> tuple[float, Vector]:
        block, levels = self.block, self.levels
        terms = [
            (sign, *risk.error_parts(_only(table[level], *places), block))
            for term, places in enumerate(self._ranges())
            for sign, level in zip((1, -1), levels[term : term + 2], strict=False)
        ]
        value = sum(sign * value for sign, value, _ in terms)
        return value, np.sum([sign * parts for sign, _, parts in terms], axis=0)

    def shares(self, covariances: Array, costs: Vector) -> tuple[Vector, Vector]:
        differences = np.eye(len(costs)) - np.eye(len(costs), k=1)
        variances = np.diag(differences @ covariances.mean(axis=0) @ differences.T)
        return variances, np.abs(differences) @ costs

    def _ranges(self) -> list[tuple[int, int]]:
        """Each term's places. A term begins a new block, so the terms are independent."""
        block, first, ranges = self.block, 0, []
        for count in filter(None, self.samples):
            ranges.append((first, first + count))
            first += -(-count // block) * block
        return ranges


def _only(row: Vector, first: int, last: int) -> Vector:
    part = np.full_like(row, np.nan)
    part[first:last] = row[first:last]
    return part


def _covariances(pilot: Multifidelity, evaluator: Evaluator, design: Vector) -> Array:
    """The levels' covariances of influences, over the finest's variance, for outputs that vary."""
    block, found = pilot.block, []
    tables = pilot.solve(evaluator, design[None])[0]
    for risk, table in zip(evaluator.problem.risks, tables, strict=True):
        parts = np.array([risk.error_parts(row, block)[1] for row in table])
        if not np.isfinite(parts).all():
            raise RunError("too few samples of the pilot run were solved to plan an estimate.")
        if parts[0].any():
            found.append(parts @ parts.T / (parts[0] @ parts[0]))
    return np.array(found)


def _best_counts(shares: Vector, prices: Vector, budget: float, least: int) -> Indices:
    """The n >= `least` with the least sum(shares / n) for the budget; 0 if there is none."""
    counts = np.full(len(shares), float(least))
    if counts @ prices > budget:
        return np.zeros(len(shares), int)
    free = shares > 0
    while free.any():
        ideal = np.sqrt(shares / prices)[free]
        counts[free] = ideal * (budget - least * prices[~free].sum()) / (ideal @ prices[free])
        if counts.min() >= least:
            break
        free &= counts >= least
        counts[~free] = least
    return counts.astype(int)
