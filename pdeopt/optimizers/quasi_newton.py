"""How `auto` steps on smooth problems: trust-region SQP on sample averages that grow."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pdeopt.arrays import Matrix, Vector
from pdeopt.evaluator import Evaluator
from pdeopt.optimizers.quadratic import Curvature, Minimum, minimize_quadratic
from pdeopt.optimizers.reading import Reading, equalities, violations
from pdeopt.optimizers.sampler import S, Sampler
from pdeopt.problem import Problem

_PAIRS = 30
_FIRST_STEP = 0.1
_LEAST_RADIUS = 1e-10
Q = dict(solved=0.05, grow=6.0)


@dataclass
class QuasiNewton:
    """Minimizes the average over one set of samples until only its noise is left, then redraws.

    The curvature is kept from one set to the next, so that later sets need a step or two.
    Steps and gradients are stored in variables that make the design space's inner product plain.
    """

    point: Vector
    multipliers: Vector
    design: Vector
    penalties: Vector
    reading: dict[str, Any] | None = None
    """At `point`; None when fresh samples are due."""
    latest: dict[str, Any] | None = None
    """At `design`, which is the last feasible point if there was one."""
    steps: list[Vector] = field(default_factory=list)
    changes: list[Vector] = field(default_factory=list)
    level: float = 0.0
    radius: float = 0.5
    anchor: list[Matrix] | None = None
    """The point and gradients from which the next curvature pair is taken."""
    noise: Matrix | None = None
    """The gradients' error, as measured before the design was fitted to these samples."""
    power: float = 0.0
    rejected: int = 0
    gained: float = 0.0
    gains: list[float] = field(default_factory=list)
    finished: bool = False

    @classmethod
    def start(cls, problem: Problem, design: Vector) -> QuasiNewton:
        zeros = np.zeros(len(problem.constraints))
        return cls(design, zeros, design, zeros)

    def restart(self, problem: Problem, design: Vector) -> None:
        """Go on from a design at another fidelity, keeping the curvature."""
        self.point = self.design = design
        self.reading = self.latest = self.anchor = None
        self.radius, self.gains, self.finished = max(self.radius, _FIRST_STEP), [], False

    @property
    def gain(self) -> float:
        """What more work could still take off the objective."""
        if self.finished:
            return 0.0
        return max(self.gains[-3:]) if len(self.gains) >= 3 else math.inf

    def advance(self, sampler: Sampler, evaluator: Evaluator) -> None:
        problem = evaluator.problem
        fresh = self.reading is None
        if fresh:
            sampler.redraw(evaluator)
            first = sampler.read(evaluator, self.point)
            if first is None:
                return
            self._accept(problem, self.point, first)
            self.noise, self.gained, self.rejected = first.noise, 0.0, 0
            self.anchor = [self.point, first.gradients]
        assert self.reading is not None and self.noise is not None
        here = Reading(**self.reading)
        curvature = self._curvature(problem, here)
        minimum = self._minimum(problem, curvature, here.values, here.gradients)
        if minimum.consistent:
            self.multipliers = minimum.multipliers
        self.penalties = np.maximum(1.5 * np.abs(minimum.multipliers), 0.2 * self.penalties)
        linear = here.values + here.gradients * _unit(problem) @ minimum.step
        promise = self._merit(problem, here.values) - self._merit(problem, linear)
        promise -= minimum.step @ (curvature @ minimum.step) / 2
        doubt = self._doubt(problem, curvature, here, minimum)

        common = _common_samples(problem)
        drowned = promise < Q["grow"] * doubt
        if drowned and (fresh or not common):
            sampler.grow(problem, S["share"])
        if not common:
            self.gains = [*self.gains[-2:], max(promise, doubt)]
            if drowned:  # half steps average the noise of several readings
                minimum = self._minimum(problem, curvature * 2, here.values, here.gradients)
        length = np.max(np.abs(minimum.step * _unit(problem)) / self._span(problem))
        tolerances = [constraint.tolerance for constraint in problem.constraints]
        feasible = (violations(here.values, problem) <= tolerances).all()
        exhausted = length < _LEAST_RADIUS or feasible and promise <= 1e-13 * abs(here.values[0])
        if not problem.random and exhausted:
            self.finished = True
        elif (
            exhausted
            or common
            and (self.rejected > 5 or feasible and promise < Q["solved"] * doubt)
        ):
            self.gains = [*self.gains[-2:], max(self.gained + promise, doubt)]
            self.reading, self.radius = None, max(self.radius, 1e-3)
            if not fresh:
                self.advance(sampler, evaluator)
            else:
                sampler.grow(problem, S["share"])
        elif not fresh:
            self._try(sampler, evaluator, curvature, minimum, promise, length)

    def _try(
        self,
        sampler: Sampler,
        evaluator: Evaluator,
        curvature: Curvature,
        minimum: Minimum,
        promise: float,
        length: float,
    ) -> None:
        """Evaluate the step; keep it if the merit falls, and learn from it in any case."""
        problem, step = evaluator.problem, minimum.step
        assert self.reading is not None
        here, unit = Reading(**self.reading), _unit(problem)
        if not _common_samples(problem):
            sampler.redraw(evaluator)
        for corrected in (False, True):
            point = problem.space.clip(self.point + unit * step)
            there = sampler.read(evaluator, point)
            if there is None or 2 * len(there.failed) > sampler.count + len(here.failed):
                self.radius, self.rejected = length / 4, self.rejected + 1
                return
            paired = _common_samples(problem) and there.failed == here.failed
            errors = np.hypot(here.errors, there.errors) * (not paired)
            slack = 2 * errors @ np.append(1.0, self.penalties)
            gain = self._merit(problem, here.values) - self._merit(problem, there.values)
            bend = there.values - here.values - here.gradients @ (point - self.point)
            straight = self._merit(problem, here.values) - self._merit(
                problem, np.append(there.values[0], (there.values - bend)[1:])
            )
            if (
                corrected
                or gain + slack > 0.1 * promise
                or straight < 0.1 * promise
                or not minimum.consistent
            ):
                break
            # Only the constraints' curvature spoilt the step: correct it to second order.
            step = self._minimum(problem, curvature, here.values + bend, here.gradients).step

        if minimum.consistent and gain + slack > -100 * promise:
            self._learn(problem, curvature, point, there, paired)
        if gain + slack > 0:
            self._accept(problem, point, there)
            self.gained, self.rejected = self.gained + gain, 0
            if not _common_samples(problem):
                self.noise = there.noise
        else:
            self.rejected += 1
            if not paired and self.rejected > 1:  # the value here may have been a lucky one
                self.reading = None
        if paired:
            self.anchor = [self.point, self.reading["gradients"]]
        if gain + slack < 0.1 * promise:
            self.radius = length / (2 if gain + slack > -promise else 4)
        elif gain + slack > 0.5 * promise:
            self.radius = max(self.radius, 3 * length)

    def _accept(self, problem: Problem, point: Vector, reading: Reading) -> None:
        self.point, self.reading = point, vars(reading)
        if reading.supersedes(self.latest, problem):
            self.design, self.latest = point, self.reading

    def _learn(
        self, problem: Problem, curvature: Curvature, point: Vector, there: Reading, paired: bool
    ) -> None:
        """A damped BFGS pair for the Lagrangian, once its change stands out of the noise."""
        assert self.anchor is not None
        unit, factors = _unit(problem), np.append(1.0, self.multipliers)
        step = (point - self.anchor[0]) / unit
        change = factors @ (there.gradients - self.anchor[1]) * unit
        if not paired:
            power = float(np.sum((factors @ there.noise * unit) ** 2))
            self.power = max(power, 0.7 * self.power + 0.3 * power)
            if change @ change < 8 * self.power:
                return
        self.anchor = [point, there.gradients]
        image = curvature @ step
        seen, expected = step @ change, step @ image
        if not expected > 0:
            return
        if seen > 1e-3 * np.linalg.norm(step) * np.linalg.norm(change):
            # Variables that a bound holds say nothing of the scale of the others.
            moved = np.abs(step) > 1e-9 * np.abs(step).max()
            self.level = change[moved] @ change[moved] / seen
        elif seen < 0.2 * expected:
            share = 0.8 * expected / (expected - seen)
            change = share * change + (1 - share) * image
            self.level /= 1 if self.steps else 5
        self.steps, self.changes = [*self.steps, step][-_PAIRS:], [*self.changes, change][-_PAIRS:]

    def _curvature(self, problem: Problem, here: Reading) -> Curvature:
        unit = _unit(problem)
        if not self.level:
            slope = np.max(np.abs(here.gradients[0]) * unit**2 / problem.space.span)
            self.level = float(slope / _FIRST_STEP) or 1.0
        steps, changes = (np.reshape(rows, (-1, unit.size)) for rows in (self.steps, self.changes))
        return Curvature.bfgs(self.level, steps, changes)

    def _minimum(
        self, problem: Problem, curvature: Curvature, values: Vector, gradients: Matrix
    ) -> Minimum:
        space, unit, reach = problem.space, _unit(problem), self.radius * self._span(problem)
        room = np.clip([space.lower - self.point, space.upper - self.point], -reach, reach)
        return minimize_quadratic(
            curvature, values, gradients * unit, equalities(problem), room / unit
        )

    def _doubt(
        self, problem: Problem, curvature: Curvature, here: Reading, minimum: Minimum
    ) -> float:
        """How far above the true minimum the noise leaves this sample's, in the model."""
        if not problem.random:
            return 0.0
        values, gradients = here.values + here.errors, here.gradients + self.noise
        shift = self._minimum(problem, curvature, values, gradients).step - minimum.step
        return float(shift @ (curvature @ shift) / 2 + np.abs(self.multipliers) @ here.errors[1:])

    def _merit(self, problem: Problem, values: Vector) -> float:
        return float(values[0] + self.penalties @ violations(values, problem))

    def _span(self, problem: Problem) -> Vector:
        return problem.space.span


def _unit(problem: Problem) -> Vector:
    space = problem.space
    return space.span / np.sqrt(space.weights / space.weights.mean())


def _common_samples(problem: Problem) -> bool:
    """Whether fixed samples give a smooth function, with the model's gradients as its own."""
    return not problem.random or (problem.repeatable and problem.gradients == "exact")
