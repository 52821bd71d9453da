"""How `auto` decides whether a coarse level still leads the way: by checks on the fine one."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from pdeopt.core.arrays import Matrix, Vector
from pdeopt.core.evaluator import Evaluator
from pdeopt.core.model import HIGH
from pdeopt.core.problem import Problem
from pdeopt.optimizers.auto.sampler import Sampler
from pdeopt.optimizers.base import SMALL_BATCH
from pdeopt.optimizers.batch_estimate import (
    PENALTY_MARGIN,
    BatchEstimate,
    batch_samples,
    even_bins,
    merit,
    risk_slopes,
    sum_sobol,
)

LevelStatus = Literal["helps", "exhausted", "misleads"]

_LEAST_AGREEMENT = 0.5  # below this, most of what coarse steps gain is not there on the fine level
_LEAST_PROGRESS = 0.01  # of all gained so far; a smaller gain or loss counts as none
_LEAST_BATCHES = 10  # between two checks, so that checks stay a small part of the cost
_MOST_SAMPLES = 16  # a check pays the fine price for each, even if a tail measure would like more


@dataclass
class LevelCheck:
    """Evaluates both levels on the same few samples, each time the cost of the run has doubled."""

    design: Vector
    """The last design that passed, with its fine `values`."""
    values: Vector | None = None
    offset: Vector | float = 0.0
    """The fine values there, less the coarse ones."""
    first: int = 0
    due: float = 0.0
    gained: float = 0.0
    agreement: float = math.nan
    """The fine level's gain over the coarse one's; at first, the cosine between their gradients."""

    def check(
        self, evaluator: Evaluator, sampler: Sampler, design: Vector, multipliers: Vector
    ) -> LevelStatus:
        """Judge the progress since the last check, and tell the sampler how the levels differ."""
        problem = evaluator.problem
        count = min(batch_samples(problem, SMALL_BATCH), max(_MOST_SAMPLES, problem.least_batch))
        if self.values is None:
            self.first = int(evaluator.draw(count, block=count)[0])
        numbers = self.first + np.tile(np.arange(count), 2)
        bins = even_bins(count)

        def weigh(values: Matrix) -> Matrix:
            return np.vstack([risk_slopes(part, problem) for part in np.split(values, 2)])

        levels = np.repeat([HIGH, sampler.level], bins.size)
        batch = sum_sobol(evaluator, design, numbers, levels, bins=np.tile(bins, 2), weigh=weigh)
        high, low = batch.between(0, bins.size), batch.between(bins.size)
        fine, coarse = BatchEstimate.of(high, problem), BatchEstimate.of(low, problem)
        if fine is None or coarse is None:
            return "misleads"

        gain = 0.0
        if self.values is None:
            self.agreement = _cosine(problem, fine, coarse)
        else:
            ends = self.values, fine.values, coarse.values + self.offset
            before, found, predicted = (
                merit(end, PENALTY_MARGIN * abs(multipliers), problem) for end in ends
            )
            gain = before - found
            self.agreement = gain / (before - predicted) if predicted < before else 0.0
        least = _LEAST_PROGRESS * self.gained
        if gain < -least * problem.random:  # without noise, any loss is real
            return "misleads"
        self.design, self.values, self.gained = design, fine.values, self.gained + gain
        self.due = sampler.spent + max(sampler.spent, count, _LEAST_BATCHES * sampler.cost(problem))
        self.offset = fine.values - coarse.values
        sampler.offset = np.append(0.0, self.offset[1:])
        return "helps" if gain >= least and self.agreement >= _LEAST_AGREEMENT else "exhausted"


def _cosine(problem: Problem, fine: BatchEstimate, coarse: BatchEstimate) -> float:
    """The worst agreement in direction between the two levels' gradients of any output."""
    scale = problem.space.span / np.sqrt(problem.space.weights)
    a, b = fine.gradients * scale, coarse.gradients * scale
    norms = np.linalg.norm(a, axis=1) * np.linalg.norm(b, axis=1)
    return float(np.divide(np.sum(a * b, 1), norms, out=np.ones_like(norms), where=norms > 0).min())
