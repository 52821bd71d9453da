"""Moving asymptotes on a running mean of gradients: the step of `mma`, and of `auto` on densities."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pdeopt.arrays import Mask, Matrix, Vector
from pdeopt.optimizers.reading import Reading, equalities
from pdeopt.optimizers.separable import Subproblem
from pdeopt.problem import Problem

K = dict(
    first=0.5,
    wide=1.2,
    narrow=0.7,
    damp=0.1,
    noise=1.0,
    floor=0.3,
    far=10.0,
    move=0.2,
    memory=0.5,
    pm=0.9,
)


@dataclass
class RunningMean:
    """Values (1 + m,) and gradients (1 + m, n) at the latest design, averaged where they are noisy.

    `power` is the variance of one reading's gradients, for each entry.
    """

    point: Vector
    values: Vector | None = None
    gradients: Matrix | None = None
    power: Matrix | None = None
    count: int = 0

    def add(self, point: Vector, reading: Reading, memory: float) -> tuple[Vector, Matrix, Matrix]:
        """Take in a reading, against which the past keeps the weight `memory`."""
        self.count += 1
        values, gradients, power = reading.values, reading.gradients, reading.noise**2
        if self.values is not None and self.gradients is not None and self.power is not None:
            past = min(memory, 1 - 1 / self.count)
            carried = self.values + gradients @ (point - self.point)
            values = values + past * (reading.errors > 0) * (carried - values)
            noisy = power.any(axis=1, keepdims=True)
            gradients = gradients + past * noisy * (self.gradients - gradients)
            power = power + min(K["pm"], 1 - 1 / self.count) * (self.power - power)
        self.point, self.values, self.gradients, self.power = point, values, gradients, power
        return values, gradients, power


@dataclass
class Asymptotes:
    """`reach` is each variable's distance to its two asymptotes; `last` is its latest step."""

    reach: Vector
    last: Vector
    multipliers: Vector
    rows: Matrix | None = None
    """The constraints' gradients one step ago: those that stay the same are linear."""

    @classmethod
    def start(cls, problem: Problem) -> Asymptotes:
        span = problem.space.span
        return cls(K["first"] * span, np.zeros_like(span), np.zeros(len(problem.constraints)))

    def step(
        self,
        problem: Problem,
        point: Vector,
        values: Vector,
        gradients: Matrix,
        power: Matrix,
        move: float,
        least_reach: float = 1e-9,
    ) -> Vector:
        """The minimum of the convex approximation. No variable moves over `move` of its span."""
        space, reach = problem.space, self.reach
        span = np.where(
            np.isfinite(space.upper - space.lower),
            space.span,
            np.maximum(space.span, np.abs(point)),
        )
        # Curvature beyond Svanberg's keeps the step in proportion to small or noisy slopes.
        typical = np.abs(gradients) @ span / space.weights.sum()
        damping = K["damp"] * np.outer(typical, space.weights / span) + K["noise"] * np.sqrt(power)
        sizes = (np.abs(gradients) + damping) @ reach
        sizes[sizes == 0] = 1.0
        slopes, damping = (part * reach / sizes[:, None] for part in (gradients, damping))
        linear = self._linear(problem, gradients[1:])[:, None]
        p, q = (~linear * (np.maximum(side, 0) + damping) for side in (slopes, -slopes))
        if not p[0].any():
            p[0] = q[0] = 1 / point.size
        low = np.maximum(np.maximum(space.lower - point, -move * span) / reach, -0.9)
        high = np.minimum(np.minimum(space.upper - point, move * span) / reach, 0.9)
        subproblem = Subproblem(
            values / sizes, p, q, linear * slopes, equalities(problem), low, high
        )
        share, prices = subproblem.solve(self.multipliers * sizes[1:] / sizes[0])
        target = space.clip(point + share * reach)

        turn = np.sign(target - point) * np.sign(self.last)
        factor = np.where(turn > 0, K["wide"], np.where(turn < 0, K["narrow"], 1.0))
        self.reach = np.clip(factor * reach, least_reach * span, K["far"] * span)
        self.last, self.multipliers = target - point, prices * sizes[0] / sizes[1:]
        return target

    def _linear(self, problem: Problem, rows: Matrix) -> Mask:
        """Which outputs need no asymptotes. A linear constraint is then met exactly at each step."""
        before, self.rows = self.rows, rows
        linear = equalities(problem)
        if before is not None:
            linear |= np.abs(rows - before).max(axis=1) <= 1e-12 * np.abs(rows).max(axis=1)
        return np.append(False, linear)
