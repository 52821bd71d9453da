"""From a batch of samples at one design to the risk measures and their gradients."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from pdeopt.core.arrays import Array, Indices, Mask, Matrix, Vector
from pdeopt.core.evaluator import BatchSums, Evaluator
from pdeopt.core.problem import Problem
from pdeopt.core.risk import Mean, RiskMeasure
from pdeopt.optimizers.base import FEASIBILITY_ERRORS, State
from pdeopt.system.errors import require

_SOBOL_BLOCK = 1024  # a power of two, long enough that many batches share one sequence
_MOST_UNSUMMED = 8  # so few gradients cost little to send, and halves of them may fail whole
PENALTY_MARGIN = 1.5  # an l1 merit function is exact once each penalty exceeds its multiplier
# A measure's direction needs this many times fewer samples than its value.
_VALUE_OVER_DIRECTION = 8


@dataclass(frozen=True)
class BatchEstimate:
    """The objective, then m constraints: `values` and `errors` (1 + m,), `gradients` (1 + m, n).

    `noise` is half the difference between the gradients of the batch's two halves: one draw of an
    error like that of `gradients`, honest for quasi-random samples too. `failed` lists rows.
    """

    values: Vector
    errors: Vector
    gradients: Matrix
    noise: Matrix
    failed: list[int]

    @classmethod
    def of(cls, batch: BatchSums, problem: Problem) -> BatchEstimate | None:
        """None if too few samples succeeded."""
        if 2 * batch.ok.sum() < min(batch.ok.size, least_samples(problem)):
            return None
        failed = np.flatnonzero(~batch.ok).tolist()
        return cls(*risk_values(batch.values, problem), *mean_and_noise(batch), failed)

    def satisfied(self, problem: Problem, deviations: float = FEASIBILITY_ERRORS) -> Mask:
        """Which constraints are met, to their tolerance and so many standard errors."""
        return problem.satisfied(self.values, deviations * self.errors[1:])

    def supersedes(self, other: dict[str, Any] | None, problem: Problem) -> bool:
        """Whether this later estimate's design is the incumbent: feasibility is never given up."""
        if other is None or self.satisfied(problem).all():
            return True
        return not BatchEstimate(**other).satisfied(problem).all()

    def report(self, state: State, problem: Problem) -> None:
        """Give the state its objective and feasibility, from the estimate at its design."""
        excess = problem.violations(self.values) * ~self.satisfied(problem)
        state.objective, state.infeasible, state.message = self.values[0], bool(excess.any()), ""
        if state.infeasible:
            name = problem.constraints[np.argmax(excess)].name
            state.message = f"no feasible design found: {name} is violated by {excess.max():.3g}"


def least_samples(problem: Problem) -> int:
    """The fewest samples that give every risk measure."""
    return max(risk.least_samples for risk in optimized_measures(problem)) if problem.random else 1


def batch_samples(problem: Problem, usual: int) -> int:
    """The usual size, the least batch, or a power of two that the measures need; 1 without noise.

    A constraint needs its value. The objective needs only a direction, which fewer samples give.
    """
    if not problem.random:
        return 1
    objective, *constraints = (risk.least_samples for risk in optimized_measures(problem))
    least = max(1, objective // _VALUE_OVER_DIRECTION, *constraints)
    return max(usual, problem.least_batch, 1 << (least - 1).bit_length())


def even_bins(count: int, most: int = 2) -> Indices:
    """The sizes of at most `most` equal runs of samples; or for a small batch, of single ones."""
    bins = count if count <= max(most, _MOST_UNSUMMED) else most
    return np.diff(np.arange(bins + 1) * count // bins)


def sum_sobol(
    evaluator: Evaluator,
    design: Vector,
    samples: Indices,
    level: int | Sequence[int] | Indices = 0,
    trial: bool = False,
    bins: Indices | None = None,
    weigh: Callable[[Matrix], Array] | None = None,
) -> BatchSums:
    """Sum over points of a Sobol sequence, so that successive batches fill each other's gaps.

    By default the bins are the halves of the batch, and the weights are `risk_slopes` on all of
    it. A mean needs no weights, so `weigh` is called only for other measures.
    """
    problem = evaluator.problem
    return evaluator.sums(
        design,
        samples,
        level,
        bins=even_bins(len(samples)) if bins is None else bins,
        weigh=(weigh or partial(risk_slopes, problem=problem)) if risk_averse(problem) else None,
        scheme="sobol",
        block=_SOBOL_BLOCK,
        trial=trial,
    )


def risk_averse(problem: Problem) -> bool:
    """Whether some output has another measure than the mean."""
    return not all(isinstance(risk, Mean) for risk in problem.risks)


def optimized_measures(problem: Problem) -> list[RiskMeasure]:
    """What is optimized: the objective's measure, and for each constraint one with a slope."""
    return [problem.risks[0], *(risk.as_constraint() for risk in problem.risks[1:])]


def risk_values(values: Matrix, problem: Problem) -> tuple[Vector, Vector]:
    """Each output's smoothed measure and its standard error, from the samples' values."""
    pairs = list(zip(optimized_measures(problem), values.T, strict=True))
    errors = np.nan_to_num([risk.estimate(column).standard_error for risk, column in pairs])
    errors *= np.ptp(values[np.isfinite(values[:, 0])], axis=0) > 0
    return np.array([risk.smooth_value(column) for risk, column in pairs]), errors


def risk_slopes(values: Matrix, problem: Problem) -> Matrix:
    """The weights under which the mean of the samples' gradients is the measures' gradient."""
    pairs = zip(optimized_measures(problem), values.T, strict=True)
    return np.column_stack([risk.slopes(column, column) for risk, column in pairs])


def mean_and_noise(batch: BatchSums) -> tuple[Matrix, Matrix]:
    """The mean gradient, and one draw of its error: half the difference between two halves."""
    counts = batch.counts
    sums = batch.gradients if counts.all() else batch.gradients[counts > 0]
    ends = counts[counts > 0].cumsum()
    if len(sums) == 1:
        return sums[0] / ends[0], np.zeros_like(sums[0])
    half = max(int(ends.searchsorted(ends[-1] / 2, "right")), 1)
    first, second = sums[:half].sum(axis=0), sums[half:].sum(axis=0)
    a, b = ends[half - 1], ends[-1] - ends[half - 1]
    # Unequal halves are scaled so that the difference has the variance of the mean.
    return (first + second) / (a + b), (first - second * (a / b)) / ((a + b) * np.sqrt(a / b))


def merit(values: Vector, penalties: Vector, problem: Problem) -> float:
    """The l1 merit function: the objective plus the violations times their penalties."""
    return float(values[0] + penalties @ problem.violations(values))


def has_risk_gradients(problem: Problem) -> bool:
    """Whether the gradients give those of the risk measures. Estimates give only the mean's."""
    return problem.gradients == "exact" or (
        problem.gradients == "estimate" and not risk_averse(problem)
    )


def check_measures(problem: Problem, name: str, samples: int | None = None) -> None:
    """Raise `InputError` if the measures have no gradient, or the samples given are too few."""
    require(
        has_risk_gradients(problem),
        f"{name} cannot steer a risk measure other than the mean: the model's gradients are"
        " estimates, which do not tell how the spread of its values changes. Use snowpac.",
    )
    for risk in optimized_measures(problem):
        if samples is not None and problem.random:
            risk.require_samples(samples)
