"""How `auto` spends: which fidelity leads, how many samples, and whether a control variate pays."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from pdeopt.arrays import Array, Vector
from pdeopt.evaluator import Batch, Evaluator
from pdeopt.model import HIGH, LOW
from pdeopt.optimizers.reading import (
    Reading,
    batch_samples,
    evaluate_evenly,
    mean_and_noise,
    risk_terms,
)
from pdeopt.problem import Problem

S = dict(first=4, pays=0.8, ratio=16, forget=0.8, share=8)


@dataclass
class Sampler:
    """Readings are taken at `level`, from `size` samples. Those of the plan stay until `redraw`.

    At the high level, most of them may be low-fidelity samples that serve as a control variate.
    """

    level: int
    size: int
    offset: Vector
    """Added to the values of a coarse level: their latest measured distance from the fine ones."""
    controlled: bool
    """Whether the low fidelity is still thought to pay as a control variate."""
    moments: Vector = field(default_factory=lambda: np.zeros(4))
    """Running sums over paired gradients: high * high, high * low, low * low, and their count."""
    first: int = 0
    count: int = 0
    helpers: int = 0
    coefficient: float = 0.0
    spent: float = 0.0
    taken: int = 0

    @classmethod
    def start(cls, problem: Problem) -> Sampler:
        controlled = len(problem.costs) > 1 and problem.random and problem.repeatable
        size = batch_samples(problem, S["first"])
        return cls(len(problem.costs) - 1, size, np.zeros(len(problem.risks)), controlled)

    @property
    def correlation(self) -> float:
        """Between the two fidelities' gradient noise."""
        high, mixed, low, _ = self.moments
        return float(mixed / math.sqrt(high) / math.sqrt(low)) if high and low else math.nan

    def grow(self, problem: Problem, steps: int) -> None:
        """Double the samples, unless a step would then cost too large a part of the run so far."""
        if problem.random and steps * self.cost(problem) <= self.spent:
            self.size *= 2

    def cost(self, problem: Problem) -> float:
        """Of one reading."""
        return (
            self.count * problem.costs[self.level]
            + self.helpers * problem.costs[-1 + (len(problem.costs) > 1) * 2]
        )

    def redraw(self, evaluator: Evaluator) -> None:
        """Plan fresh samples, split between the fidelities for the least variance at their cost."""
        problem = evaluator.problem
        self.count, self.helpers = self.size, 0
        if self.level == HIGH and self.controlled:
            price, square = problem.costs[LOW], min(np.nan_to_num(self.correlation) ** 2, 0.999)
            ratio = min(math.sqrt(square / (price * (1 - square))), S["ratio"])
            ratio = 2 ** round(math.log2(max(ratio, 2)))
            variance = (1 + price * ratio) * (1 - square + square / ratio)
            self.controlled = variance < S["pays"] or self.moments[3] < 8
            if self.controlled:
                self.helpers = self.size * ratio
                self.coefficient = self.moments[1] / self.moments[2] if self.moments[2] else 0.0
        self.first = int(evaluator.draw(max(self.count, self.helpers), self.size)[0])
        self.taken += self.count

    def read(self, evaluator: Evaluator, design: Vector) -> Reading | None:
        """The planned samples at a design; None if they failed."""
        problem, count = evaluator.problem, self.count
        samples = self.first + np.append(np.arange(count), np.arange(self.helpers))
        levels = np.repeat([self.level, LOW], [count, self.helpers])
        batch = evaluate_evenly(evaluator, design, samples, levels)
        self.spent += self.cost(problem)
        lead, low = rows_of(batch, slice(count)), rows_of(batch, slice(count, None))
        reading = Reading.of(lead, problem)
        if reading is None:
            return None
        values = reading.values + (self.offset if self.level else 0.0)
        if not (self.helpers and batch.ok.all()):
            return Reading(values, reading.errors, reading.gradients, reading.noise, reading.failed)

        paired = rows_of(low, slice(count))
        all_values, _, all_shares = risk_terms(low, problem)
        paired_values, _, paired_shares = risk_terms(paired, problem)
        self.compare(problem, design, risk_terms(lead, problem)[2], paired_shares)
        # An output without noise stays as the fine model gave it.
        weight = self.coefficient * (reading.errors > 0)
        mean, noise = np.subtract(mean_and_noise(all_shares), mean_and_noise(paired_shares))
        return Reading(
            values + weight * (all_values - paired_values),
            reading.errors,
            reading.gradients + weight[:, None] * mean,
            reading.noise + weight[:, None] * noise,
            [],
        )

    def compare(self, problem: Problem, design: Vector, high: Array, low: Array) -> None:
        """Learn from paired shares of the gradients, in the variables that no bound holds."""
        space = problem.space
        margin = np.minimum(design - space.lower, space.upper - design) / space.span
        scale = (margin > 1e-3) * space.span / np.sqrt(space.weights)
        high, low = ((shares - shares.mean(axis=0)) * scale for shares in (high, low))
        sums = np.array(
            [np.einsum("kjn,kjn->j", a, b) for a, b in ((high, high), (high, low), (low, low))]
        )
        noisy = sums[0] > 1e-20 * sums[0].max()
        if sums[0].any():
            # Each batch counts alike, however large its gradients are.
            shares = np.mean(sums[:, noisy] / sums[0, noisy], axis=1)
            self.moments = np.append(
                S["forget"] * self.moments[:3] + shares, self.moments[3] + len(high) - 1
            )
        else:
            self.moments = self.moments + np.array([0, 0, 0, len(high) - 1])


def rows_of(batch: Batch, rows: slice) -> Batch:
    return Batch(batch.values[rows], batch.gradients[rows])
