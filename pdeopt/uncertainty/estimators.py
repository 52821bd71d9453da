"""Estimators: they spend samples to give every output's risk measure at some designs."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from pdeopt.arrays import Array, Indices, Matrix, Vector
from pdeopt.errors import require
from pdeopt.settings import Count, Settings
from pdeopt.uncertainty.risk import RiskMeasure
from pdeopt.uncertainty.sampling import Scheme

if TYPE_CHECKING:
    from pdeopt.evaluator import Evaluator
    from pdeopt.problem import Problem


@dataclass(frozen=True)
class Estimates:
    """`values` and standard `errors`, each (designs, 1 + constraints).

    A value is NaN where every sample failed. An error is NaN where one sample cannot tell it.
    `parts` (designs, outputs, blocks) splits the errors by block, if the designs share samples.
    """

    values: Matrix
    errors: Matrix
    parts: Array | None = None

    def difference(self, first: int, second: int) -> tuple[Vector, Vector]:
        """One design's values less another's, and the standard errors of that."""
        change = self.values[first] - self.values[second]
        if self.parts is None:
            return change, np.hypot(self.errors[first], self.errors[second])
        return change, np.linalg.norm(self.parts[first] - self.parts[second], axis=-1)


@dataclass(frozen=True)
class Estimator(Settings, ABC):
    @property
    def shares_samples(self) -> bool:
        """Whether all designs see the same samples, so that their errors are nearly the same."""
        return False

    def check(self, problem: Problem) -> None:
        """Raise `InputError` if this estimator cannot give the problem's risk measures."""

    @abstractmethod
    def cost(self, problem: Problem) -> float:
        """The cost of the estimate at one design."""

    @abstractmethod
    def estimate(self, evaluator: Evaluator, designs: Matrix) -> Estimates:
        """Estimate at each row of `designs`, in as few batches as possible."""


@dataclass(frozen=True)
class SamplingEstimator(Estimator):
    """An estimator that follows a plan: which samples are solved at which level.

    Each design gets new samples, or with `common` always the same. `scheme` spreads them. Sobol
    points and Latin hypercubes come in at least `blocks` independent blocks, whose scatter gives
    the error: fewer blocks make the estimate better, and its error less sure.
    """

    common: bool = field(default=False, kw_only=True)
    scheme: Scheme = field(default="random", kw_only=True)
    blocks: Count = field(default=32, kw_only=True)

    @abstractmethod
    def plan(self, problem: Problem) -> list[Indices]:
        """For each level from the finest, the places of its samples in the design's list."""

    @abstractmethod
    def combine(self, risk: RiskMeasure, table: Matrix, problem: Problem) -> tuple[float, Vector]:
        """The estimate and the parts of its error, from one output's values (levels, places).

        The table holds NaN where nothing was solved, and at every level of a sample that failed.
        """

    def block(self, samples: int) -> int:
        """The size of the blocks, if the smallest set has so many samples."""
        if self.scheme in ("random", "antithetic"):
            return 2 if self.scheme == "antithetic" else 1
        size = max(samples // self.blocks, 1)
        return 2 ** int(math.log2(size)) if self.scheme == "sobol" else size

    @property
    def shares_samples(self) -> bool:
        return self.common

    def check(self, problem: Problem) -> None:
        if not problem.random:
            return
        for risk in problem.risks:
            risk.require_samples(
                len(self.plan(problem)[0]), f"the samples of {type(self).__name__}"
            )
        require(
            problem.repeatable or not self.shares_samples,
            "common random numbers need a model whose noise the sample's number fixes, and this"
            " one has noise of its own. Use common=False.",
        )

    def cost(self, problem: Problem) -> float:
        if not problem.random:
            return 1.0
        return float(
            sum(len(p) * c for p, c in zip(self.plan(problem), problem.costs, strict=False))
        )

    def estimate(self, evaluator: Evaluator, designs: Matrix) -> Estimates:
        problem = evaluator.problem
        if not problem.random:
            rows = evaluator.evaluate(designs, np.zeros(len(designs), int), gradient=False).values
            values = np.array(
                [[r.estimate(row[[i]]).value for i, r in enumerate(problem.risks)] for row in rows]
            )
            return Estimates(values, np.zeros_like(values))
        return self.reduce(self.solve(evaluator, designs), problem)

    def solve(self, evaluator: Evaluator, designs: Matrix) -> Array:
        """The plan's values (designs, outputs, levels, places), from one batch."""
        plan = self.plan(evaluator.problem)
        block = self.block(len(plan[0]))
        places = np.concatenate(plan)
        levels = np.repeat(np.arange(len(plan)), [len(part) for part in plan])
        size = int(places.max()) + 1
        firsts = [0 if self.shares_samples else evaluator.draw(size, block)[0] for _ in designs]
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

    def reduce(self, tables: Array, problem: Problem) -> Estimates:
        """The estimates from the values that `solve` gives."""
        values, errors = np.empty((2, *tables.shape[:2]))
        parts = []
        for design, output in np.ndindex(values.shape):
            risk, table = problem.risks[output], tables[design, output]
            value, part = self.combine(risk, table, problem)
            most = max((row[np.isfinite(row)] for row in table), key=len)
            floor = risk.least_error(most) if most.size > 1 else 0.0
            values[design, output] = np.clip(value, *risk.range)
            errors[design, output] = max(float(np.linalg.norm(part)), floor)
            parts.append(part)
        shared = np.reshape(parts, (*values.shape, -1)) if self.shares_samples else None
        return Estimates(values, errors, shared)


@dataclass(frozen=True)
class MonteCarlo(SamplingEstimator):
    """High-fidelity samples alone."""

    samples: Count = 1

    def plan(self, problem: Problem) -> list[Indices]:
        return [np.arange(self.samples)]

    def combine(self, risk: RiskMeasure, table: Matrix, problem: Problem) -> tuple[float, Vector]:
        return risk.error_parts(table[0], self.block(self.samples))
