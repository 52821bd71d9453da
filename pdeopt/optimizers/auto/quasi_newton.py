"""How `auto` steps on smooth problems: trust-region SQP on sample averages that grow."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from pdeopt.arrays import Array, Matrix, Vector
from pdeopt.evaluator import Evaluator
from pdeopt.optimizers.auto.local_model import LocalModel, step_unit
from pdeopt.optimizers.auto.quadratic import Minimum
from pdeopt.optimizers.auto.sampler import Response, Sampler
from pdeopt.optimizers.auto.secants import Secants
from pdeopt.optimizers.reading import Reading, merit
from pdeopt.problem import Problem

# Lengths are in spans of the variables.
_FIRST_STEP, _FIRST_RADIUS = 0.1, 0.5
_LEAST_RADIUS, _MOST_RADIUS = 1e-12, 1e12
_DROWNED = 6.0  # a promise below so many times what the noise costs
_LEFT_OVER = 0.1  # of a round's gain; going on would fit the design to its samples
_READINGS_PER_DOUBLING = 8
_NOISY_READINGS_PER_DOUBLING = 64
_YOUTH, _FEW_VARIABLES = 28, 100  # secants; variables
_MOST_REJECTIONS = 5
_MOST_REFUTED = 3
_QUIET_ROUNDS = 3


class Trial(NamedTuple):
    point: Vector
    reading: Reading
    paired: bool
    """Whether it has the same noise as the reading that it is compared with."""
    credit: float
    """The merit's fall, with the benefit of the doubt where it is not paired."""


@dataclass
class QuasiNewton:
    """A round minimizes the average over one draw of samples, until only its noise is left.

    The curvature is kept from round to round, so that later rounds need a step or two. Where fixed
    samples give no smooth function (a chaotic or a noisy model), every reading is a round.
    """

    point: Vector
    design: Vector
    """The last feasible point, if there was one; under noise a mean of the latest points."""
    multipliers: Vector
    penalties: Vector
    secants: dict[str, Any]
    reading: dict[str, Any] | None = None
    """At `point`; None when a new round is due."""
    latest: dict[str, Any] | None = None
    """At `design`."""
    anchor: list[Matrix] = field(default_factory=list)
    """The point and the gradients from which the next secant is taken."""
    noise: Matrix | float = 0.0
    """The gradients' error, measured before the design was fitted to these samples."""
    radius: float = _FIRST_RADIUS
    rejections: int = 0
    pooled: float = 0.0
    """How long the noise has dominated: a new point enters `design` with the weight 3 / pooled."""
    trend: float = math.nan
    ceiling: float = math.inf
    """The lowest that the running mean `trend` of the objective has surely been."""
    refuted: int = 0
    """How often only the ceiling stopped a step."""
    gained: float = 0.0
    """The merit's fall in this round."""
    gains: list[float] = field(default_factory=list)
    """What was at stake in the latest rounds."""

    @classmethod
    def start(cls, problem: Problem, design: Vector) -> QuasiNewton:
        zeros = np.zeros(len(problem.constraints))
        return cls(design, design, zeros, zeros, vars(Secants()))

    def restart(self, problem: Problem, design: Vector) -> None:
        """Go on from a design at another fidelity, keeping the curvature."""
        self.point = self.design = design
        self.reading = self.latest = None
        self.radius, self.gains = max(self.radius, _FIRST_STEP), []
        self.pooled, self.trend, self.ceiling, self.refuted = 0.0, math.nan, math.inf, 0

    @property
    def gain(self) -> float:
        """What more work could take off the objective."""
        return max(self.gains[-_QUIET_ROUNDS:]) if len(self.gains) >= _QUIET_ROUNDS else math.inf

    @property
    def misled(self) -> bool:
        """Whether the values keep contradicting the gradients."""
        return self.refuted >= _MOST_REFUTED

    def advance(self, sampler: Sampler, evaluator: Evaluator) -> None:
        """Take one reading: the first of a round, or one at a trial point."""
        problem, common = evaluator.problem, _common_samples(evaluator.problem)
        fresh = self.reading is None
        if fresh and not self._begin_round(sampler, evaluator):
            return
        model = self._model(problem)
        here, minimum = model.reading, model.minimum()
        if minimum.consistent:
            self.multipliers = minimum.multipliers
        self.penalties = np.maximum(1.5 * np.abs(minimum.multipliers), 0.2 * self.penalties)
        promise = model.promise(minimum.step, self.penalties)

        # What the noise costs: by moving the minimum, and by misplacing the constraints.
        scatter = 0.0
        if problem.random:
            scatter = model.energy(model.minimum(here.errors, self.noise).step - minimum.step)
        doubt = scatter + float(np.abs(self.multipliers) @ here.errors[1:])
        # A young model promises too little in a valley, so its first samples are kept a while.
        # Not so for many variables, which would be fitted to those samples' noise.
        size, age = self.point.size, len(self.secants["steps"])
        young = common and size <= _FEW_VARIABLES and age < min(4 * size, _YOUTH)
        drowned = promise < _DROWNED * doubt and not young
        if common and fresh:
            if drowned:
                sampler.grow(problem, _READINGS_PER_DOUBLING)
            self.pooled = min(self.pooled + 3.0, 9.0) if drowned else 0.0
        elif not common:
            if drowned or self.rejections:
                sampler.grow(problem, _NOISY_READINGS_PER_DOUBLING)
            self.pooled = self.pooled + 1 if drowned else self.pooled / 2
            self._note(max(promise, doubt))

        met = here.holds(problem, deviations=0).all()
        round_off = 1e-13 if met else 0.0 if minimum.consistent else 1e-10
        exhausted = model.length(minimum.step) < _LEAST_RADIUS or (
            promise <= round_off * abs(merit(here.values, self.penalties, problem))
        )
        solved = met and not young and promise < max(scatter, _LEFT_OVER * self.gained)
        solved = solved or self.rejections > _MOST_REJECTIONS
        if exhausted and not problem.random:
            self.gains = [0.0] * _QUIET_ROUNDS
        elif exhausted or (solved and common and problem.random):
            self._note(max(self.gained, doubt, 0.0 if exhausted else promise))
            self.reading, self.radius = None, max(self.radius, 0.01 * _FIRST_STEP)
            if not fresh:
                self.advance(sampler, evaluator)
            elif exhausted:
                sampler.grow(problem, _READINGS_PER_DOUBLING)
        elif not fresh:
            # Half steps average the noise of successive rounds.
            minimum = model.minimum(caution=2) if drowned and common else minimum
            self._try(sampler, evaluator, model, minimum)

    def _begin_round(self, sampler: Sampler, evaluator: Evaluator) -> bool:
        sampler.redraw(evaluator)
        reading = sampler.read(evaluator, self.point, self._response(evaluator.problem))
        if reading is None:
            return False
        self._accept(evaluator.problem, self.point, reading)
        self.noise, self.gained = reading.noise, 0.0
        self.anchor = [self.point, reading.gradients]
        return True

    def _response(self, problem: Problem) -> Response:
        """The Newton steps for rows of gradients, in the variables that no bound holds."""

        def steps(rows: Array) -> Array:
            space, secants = problem.space, Secants(**self.secants)
            margin = np.minimum(self.point - space.lower, space.upper - self.point)
            held, unit = margin < 1e-6 * space.span, step_unit(problem)
            secants.level = secants.level or 1.0
            stiffening = np.where(held, 1e6 * secants.level, 0.0)
            return np.multiply(unit, secants.curvature(unit.size).inverse(stiffening)(unit * rows))

        return steps

    def _model(self, problem: Problem) -> LocalModel:
        assert self.reading is not None
        space, unit, reading = problem.space, step_unit(problem), Reading(**self.reading)
        if not self.secants["level"]:
            steepest = np.max(np.abs(reading.gradients[0]) * unit**2 / space.span)
            self.secants["level"] = float(steepest / _FIRST_STEP) or 1.0
        reach = self.radius * space.span
        room = np.clip([space.lower - self.point, space.upper - self.point], -reach, reach)
        return LocalModel(
            problem, reading, Secants(**self.secants).curvature(unit.size), room / unit
        )

    def _try(
        self, sampler: Sampler, evaluator: Evaluator, model: LocalModel, minimum: Minimum
    ) -> None:
        """Evaluate the step. Keep it unless the merit rises, and learn from it either way."""
        problem, common = model.problem, _common_samples(model.problem)
        promise, length = model.promise(minimum.step, self.penalties), model.length(minimum.step)
        self.rejections += 1
        trial = self._trial(sampler, evaluator, model, minimum.step)
        if trial and minimum.consistent and trial.credit < 0.1 * promise:
            bend = np.append(0.0, (trial.reading.values - model.linear(minimum.step))[1:])
            if model.fall(trial.reading.values - bend, self.penalties) > 0.1 * promise:
                # Only the constraints' curvature spoilt the step: correct it to second order.
                trial = self._trial(sampler, evaluator, model, model.minimum(values=bend).step)
        if trial is None:
            self.radius = length / 4
            return

        # A wild trial, or the multipliers of constraints that cannot be met, would teach nonsense.
        if minimum.consistent and trial.credit > -100 * promise:
            self._learn(model, trial)
        if trial.credit > 0:
            self._accept(problem, trial.point, trial.reading)
            self.gained += model.fall(trial.reading.values, self.penalties)
            self.noise = self.noise if common else trial.reading.noise
        elif not trial.paired and self.rejections > 1:
            self.reading = None  # the value here may have been a lucky one
        if trial.paired:
            kept = trial.reading if trial.credit > 0 else model.reading
            self.anchor = [self.point, kept.gradients]
        if trial.credit < 0.1 * promise:
            self.radius = length / (2 if trial.credit > -promise else 4)
        elif trial.credit > 0.5 * promise:
            self.radius = min(max(self.radius, 3 * length), _MOST_RADIUS)

    def _trial(
        self, sampler: Sampler, evaluator: Evaluator, model: LocalModel, step: Vector
    ) -> Trial | None:
        """None where the model fails."""
        problem, here, common = model.problem, model.reading, _common_samples(model.problem)
        if not common:
            sampler.redraw(evaluator)
        point = problem.space.clip(self.point + step_unit(problem) * step)
        there = sampler.read(evaluator, point, None if common else self._response(problem))
        if there is None or len(there.failed) > len(here.failed) + sampler.samples / 2:
            return None
        paired = common and there.failed == here.failed
        errors = np.hypot(here.errors, there.errors) * (not paired)
        credit = model.fall(there.values, self.penalties)
        credit += 2 * errors @ np.append(1.0, self.penalties)
        if not (common or problem.constraints):
            # Biased gradients must not lead uphill in steps that each hide in the noise.
            headroom = self.ceiling + 2 * errors[0] - there.values[0]
            self.refuted += int(headroom < 0 < credit)
            credit = min(credit, headroom)
        return Trial(point, there, paired, credit)

    def _learn(self, model: LocalModel, trial: Trial) -> None:
        """Take a secant of the Lagrangian. A noisy one is lengthened until it stands out."""
        secants, unit = Secants(**self.secants), step_unit(model.problem)
        self.secants, factors = vars(secants), np.append(1.0, self.multipliers)
        step = (trial.point - self.anchor[0]) / unit
        change = factors @ (trial.reading.gradients - self.anchor[1]) * unit
        if trial.paired or secants.stands_out(change, factors @ trial.reading.noise * unit):
            secants.add(step, change, model.curvature @ step)
            self.anchor = [trial.point, trial.reading.gradients]

    def _accept(self, problem: Problem, point: Vector, reading: Reading) -> None:
        self.point, self.reading, self.rejections = point, vars(reading), 0
        if reading.supersedes(self.latest, problem):
            # A mean of designs would not keep an exact constraint.
            past = max(1 - 3 / (self.pooled or 1), 0.0) * reading.errors[1:].all()
            self.design = problem.space.clip(point + past * (self.design - point))
            self.latest = vars(reading)
        value = reading.values[0]
        self.trend = value if math.isnan(self.trend) else 0.7 * self.trend + 0.3 * value
        self.ceiling = min(self.ceiling, max(self.trend, value) + 3 * reading.errors[0])

    def _note(self, gain: float) -> None:
        self.gains = [*self.gains, gain][-_QUIET_ROUNDS:]


def _common_samples(problem: Problem) -> bool:
    """Whether fixed samples give a smooth function, with the model's gradients as its own."""
    return not problem.random or (problem.repeatable and problem.gradients == "exact")
