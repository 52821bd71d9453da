"""Estimators: they spend samples to give every output's risk measure at some designs."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from pdeopt.core.arrays import Array, Indices, Matrix, Vector
from pdeopt.core.risk import RiskMeasure
from pdeopt.core.sampling import Scheme
from pdeopt.core.settings import Count, Natural, Settings
from pdeopt.system.errors import require

if TYPE_CHECKING:
    from pdeopt.core.evaluator import Evaluator
    from pdeopt.core.problem import Problem


@dataclass(frozen=True)
class Estimates:
    """`values` and standard `errors`, each (designs, 1 + constraints).

    A value is NaN where every sample failed. An error is NaN where one sample cannot tell it.
    `samples` counts each design's successful samples at the finest level in use.
    `parts` (designs, outputs, blocks) splits the errors by block, if the designs share samples.
    """

    values: Matrix
    errors: Matrix
    samples: Indices | None = None
    parts: Array | None = None

    def difference(self, first: int, second: int) -> tuple[Vector, Vector]:
        """One design's values less another's, and the standard errors of that."""
        change = self.values[first] - self.values[second]
        if self.parts is None:
            return change, np.hypot(self.errors[first], self.errors[second])
        return change, np.linalg.norm(self.parts[first] - self.parts[second], axis=-1)


@dataclass(frozen=True)
class Estimator(Settings, ABC):
    """The base of the rules that spend samples to estimate every output's risk measure.

    Not collective: an estimator runs with the optimizer, and the evaluator deals out its solves.
    """

    @property
    def shares_samples(self) -> bool:
        """Whether all designs see the same samples, so that their errors are nearly the same."""
        return False

    def check(self, problem: Problem) -> None:
        """Raise `InputError` if this estimator cannot give the problem's risk measures.

        Args:
            problem: What the optimizer knows of the case.
        """

    @abstractmethod
    def cost(self, problem: Problem) -> float:
        """Tell what the estimate at one design costs.

        Args:
            problem: What the optimizer knows of the case.

        Returns:
            The cost, in fine solves.
        """

    @abstractmethod
    def estimate(self, evaluator: Evaluator, designs: Matrix) -> Estimates:
        """Estimate every output's risk measure, in as few batches as possible.

        Args:
            evaluator: What solves the samples and counts their cost.
            designs: One in each row, in the variables' units.

        Returns:
            `values` and standard `errors`, each (designs, 1 + constraints).
        """


@dataclass(frozen=True)
class SamplingEstimator(Estimator):
    """An estimator that follows a plan: which samples are solved at which level.

    Not collective.

    Args:
        common: Whether every design gets the same samples, which makes differences sharp. Otherwise
            each gets new ones. Default: False.
        scheme: How the samples are spread: "random", "antithetic" pairs, scrambled "sobol" points,
            or "lhs" for Latin hypercubes. Default: "random".
        blocks: The least number of independent Sobol sets or hypercubes. Their scatter gives the
            error, widened by Student's factor. Fewer make the estimate better, and its error less
            sure. Default: 2 sqrt(N), for N samples.
    """

    common: bool = field(default=False, kw_only=True)
    scheme: Scheme = field(default="random", kw_only=True)
    blocks: Count | None = field(default=None, kw_only=True)

    @abstractmethod
    def plan(self) -> list[Indices]:
        """Tell which samples are solved at which level.

        Returns:
            For each level from the finest, the places of its samples in the design's list.
        """

    @abstractmethod
    def combine(self, risk: RiskMeasure, table: Matrix) -> tuple[float, Vector]:
        """Make one output's estimate from the solved plan.

        Args:
            risk: The output's measure.
            table: Its values (levels, places), in its units. NaN stands where nothing was solved,
                and at every level of a sample that failed.

        Returns:
            The estimate, and each block's part of its error.
        """

    @property
    def finest(self) -> tuple[int, int]:
        """The finest level in use, and its number of samples."""
        return next((level, len(part)) for level, part in enumerate(self.plan()) if len(part))

    @property
    def fewest(self) -> int:
        """The size of the smallest set of samples that a measure is taken of."""
        return self.finest[1]

    @property
    def block(self) -> int:
        """The number of samples in a block."""
        if self.scheme in ("random", "antithetic"):
            return 2 if self.scheme == "antithetic" else 1
        samples = self.finest[1]
        size = max(samples // self.blocks if self.blocks else math.isqrt(samples) // 2, 1)
        return 2 ** int(math.log2(size)) if self.scheme == "sobol" else size

    @property
    def shares_samples(self) -> bool:
        return self.common

    def check(self, problem: Problem) -> None:
        require_levels(problem, len(self.plan()))
        if not problem.random:
            return
        max(problem.risks, key=lambda risk: risk.least_samples).require_samples(self.fewest)
        require(
            problem.repeatable or not self.common,
            "common random numbers need a model whose noise the sample's number fixes, and this"
            " one has noise of its own. Use common=False.",
        )

    def cost(self, problem: Problem) -> float:
        if not problem.random:
            return problem.costs[self.finest[0]]
        return sum(len(part) * problem.costs[level] for level, part in enumerate(self.plan()))

    def estimate(self, evaluator: Evaluator, designs: Matrix) -> Estimates:
        problem = evaluator.problem
        if problem.random:
            return self.reduce(self.solve(evaluator, designs), problem.risks)
        numbers = np.zeros(len(designs), int)
        batch = evaluator.evaluate(designs, numbers, self.finest[0], gradient=False)
        values = np.array(
            [
                [risk.estimate(row[[i]]).value for i, risk in enumerate(problem.risks)]
                for row in batch.values
            ]
        )
        return Estimates(values, np.zeros_like(values), batch.ok.astype(int))

    def solve(self, evaluator: Evaluator, designs: Matrix) -> Array:
        """Solve the plan at some designs, in one batch.

        Args:
            evaluator: What solves the samples.
            designs: One in each row, in the variables' units.

        Returns:
            The values, (designs, outputs, levels, places).
        """
        plan, block = self.plan(), self.block
        places = np.concatenate(plan)
        levels = np.repeat(np.arange(len(plan)), [len(part) for part in plan])
        size = int(places.max()) + 1
        firsts = [0 if self.common else evaluator.draw(size, block)[0] for _ in designs]
        batch = evaluator.evaluate(
            np.repeat(designs, len(places), axis=0) if len(designs) > 1 else designs[0],
            np.add.outer(firsts, places).ravel(),
            np.tile(levels, len(designs)),
            gradient=False,
            scheme=self.scheme,
            block=block,
        )
        values = batch.values.reshape(len(designs), len(places), -1)
        tables = np.full((len(designs), values.shape[2], len(plan), size), np.nan)
        for table, rows in zip(tables, values, strict=True):
            table[:, levels, places] = rows.T
            # A sample's levels cancel each other's noise, so they stand or fall together.
            table[:, :, places[np.isnan(rows[:, 0])]] = np.nan
        return tables

    def reduce(self, tables: Array, risks: Sequence[RiskMeasure]) -> Estimates:
        """Make the estimates from solved plans.

        Args:
            tables: The values that `solve` gives, in the outputs' units.
            risks: The measure of each output.

        Returns:
            The same as `estimate`.
        """
        values, errors = np.empty((2, *tables.shape[:2]))
        parts = []
        for design, output in np.ndindex(values.shape):
            risk, table = risks[output], tables[design, output]
            value, part = self.combine(risk, table)
            most = max((row[np.isfinite(row)] for row in table), key=len)
            floor = risk.least_error(most) if most.size > 1 else 0.0
            values[design, output] = np.clip(value, *risk.range)
            errors[design, output] = max(float(np.linalg.norm(part)), floor)
            parts.append(part)
        shared = np.reshape(parts, (*values.shape, -1)) if self.shares_samples else None
        samples = np.isfinite(tables[:, 0, self.finest[0]]).sum(axis=-1)
        return Estimates(values, errors, samples, shared)


@dataclass(frozen=True)
class MonteCarlo(SamplingEstimator):
    """Estimates each risk measure from samples at one level.

    Not collective.

    Args:
        samples: The number N of samples for each design. Default: 1.
        level: The level at which they are solved; 0 is the finest. Default: 0.

    Example:
        >>> MonteCarlo(256, scheme="sobol").block  # 32 independent sets of 8 points
        8
    """

    samples: Count = 1
    level: Natural = field(default=0, kw_only=True)

    def __str__(self) -> str:
        return f"MonteCarlo(samples={self.samples})"

    def plan(self) -> list[Indices]:
        return [np.arange(count) for count in [0] * self.level + [self.samples]]

    def combine(self, risk: RiskMeasure, table: Matrix) -> tuple[float, Vector]:
        return risk.error_parts(table[self.level], self.block)


def require_levels(problem: Problem, count: int) -> None:
    """Raise `InputError` unless the model has so many fidelities."""
    have = len(problem.costs)
    lack = "no low fidelity" if have == 1 else f"{have} levels, not {count}"
    require(
        count <= have,
        f"the model has {lack}. Give it a coarse mesh for each further level, or use plain Monte"
        " Carlo at high fidelity.",
    )
