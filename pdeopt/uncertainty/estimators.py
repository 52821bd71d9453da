"""Estimators: they spend samples to give every output's risk measure at some designs."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from pdeopt.arrays import Matrix
from pdeopt.settings import Count, Settings

if TYPE_CHECKING:
    from pdeopt.evaluator import Evaluator
    from pdeopt.problem import Problem


@dataclass(frozen=True)
class Estimates:
    """`values` and standard `errors`, each (designs, 1 + constraints).

    A value is NaN where every sample failed. An error is NaN where one sample cannot tell it.
    """

    values: Matrix
    errors: Matrix


@dataclass(frozen=True)
class Estimator(Settings, ABC):
    def check(self, problem: Problem) -> None:
        """Raise `InputError` if this estimator cannot give the problem's risk measures."""

    @abstractmethod
    def cost(self, problem: Problem) -> float:
        """The cost of the estimate at one design."""

    @abstractmethod
    def estimate(self, evaluator: Evaluator, designs: Matrix) -> Estimates:
        """Estimate at each row of `designs`, in as few batches as possible."""


@dataclass(frozen=True)
class MonteCarlo(Estimator):
    """High-fidelity samples: new ones at each design, or with `common` always the same."""

    samples: Count = 1
    common: bool = False

    def cost(self, problem: Problem) -> float:
        return float(self.samples if problem.random else 1)

    def estimate(self, evaluator: Evaluator, designs: Matrix) -> Estimates:
        problem = evaluator.problem
        count = int(self.cost(problem))
        if self.common:
            numbers = np.tile(np.arange(count), len(designs))
        else:
            numbers = evaluator.draw(count * len(designs))
        batch = evaluator.evaluate(np.repeat(designs, count, axis=0), numbers, gradient=False)
        table = [
            [risk.estimate(column) for risk, column in zip(problem.risks, rows.T, strict=True)]
            for rows in batch.values.reshape(len(designs), count, -1)
        ]
        values = np.array([[entry.value for entry in row] for row in table])
        errors = np.array([[entry.standard_error for entry in row] for row in table])
        return Estimates(values, errors if problem.random else np.zeros_like(values))
