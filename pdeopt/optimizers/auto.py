"""The default method, which has nothing to tune."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from pdeopt.arrays import Vector
from pdeopt.evaluator import Evaluator
from pdeopt.model import HIGH
from pdeopt.optimizers import optimizer_named
from pdeopt.optimizers.base import Optimizer, State
from pdeopt.optimizers.density_steps import DensitySteps
from pdeopt.optimizers.quasi_newton import QuasiNewton
from pdeopt.optimizers.reading import (
    Reading,
    batch_samples,
    check_measures,
    evaluate_evenly,
    violations,
)
from pdeopt.optimizers.sampler import Sampler, rows_of
from pdeopt.problem import Problem
from pdeopt.settings import NonNegative

Stepper = DensitySteps | QuasiNewton

_MOST_FOR_MODELS = 12
A = dict(small=0.01, first=1.0, ratio=0.5, samples=4, growth=2.0)


@dataclass(kw_only=True)
class AutoState(State):
    sampler: dict[str, Any]
    stepper: dict[str, Any]
    audit: dict[str, Any] = field(default_factory=dict)
    """The design last checked on the fine model, its values on both, and when the next is due."""
    agreement: float = math.nan


@dataclass(frozen=True, kw_only=True)
class Auto(Optimizer[AutoState]):
    """The default: it scales its own steps, and chooses its fidelities, samples and end.

    It stops when more work could lower the objective by less than `tolerance` of its standard
    error. For a model without gradients it hands over to a method that needs none.
    """

    name: ClassVar[str] = "auto"
    columns: ClassVar[tuple[str, ...]] = (
        "level",
        "samples",
        "low_samples",
        "agreement",
        "correlation",
    )

    tolerance: NonNegative = 0.01

    @property
    def batch_size(self) -> int:
        return 4

    def for_problem(self, problem: Problem) -> Optimizer:
        if problem.gradients != "none":
            return self
        few = problem.space.size <= _MOST_FOR_MODELS
        name = "snowpac" if few or problem.constraints else "active-stars"
        return optimizer_named(name).for_problem(problem)

    def check(self, problem: Problem) -> None:
        super().check(problem)
        check_measures(problem, None)

    def start(self, problem: Problem) -> AutoState:
        design = problem.space.start
        stepper = _stepper_for(problem).start(problem, design)
        return AutoState(design=design, sampler=vars(Sampler.start(problem)), stepper=vars(stepper))

    def advance(self, state: AutoState, evaluator: Evaluator) -> AutoState:
        problem = evaluator.problem
        sampler, stepper = Sampler(**state.sampler), _stepper_for(problem)(**state.stepper)
        if sampler.level != HIGH and (
            sampler.spent >= state.audit.get("due", 0.0) or self._settled(sampler, stepper)
        ):
            stepper = self._audit(state, sampler, stepper, evaluator)
        else:
            stepper.advance(sampler, evaluator)

        state.sampler, state.stepper, state.design = vars(sampler), vars(stepper), stepper.design
        state.converged = sampler.level == HIGH and self._settled(sampler, stepper)
        if stepper.latest is not None:
            Reading(**stepper.latest).report(state, problem)
        state.log = {
            "level": sampler.level,
            "samples": sampler.count,
            "low_samples": sampler.helpers,
            "agreement": state.agreement,
            "correlation": sampler.correlation,
        }
        return state

    def _settled(self, sampler: Sampler, stepper: Stepper) -> bool:
        if stepper.latest is None:
            return False
        error = stepper.latest["errors"][0] * math.sqrt(sampler.count / sampler.taken)
        return stepper.gain <= max(self.tolerance * error, 1e-12 * abs(stepper.latest["values"][0]))

    def _audit(
        self, state: AutoState, sampler: Sampler, stepper: Stepper, evaluator: Evaluator
    ) -> Stepper:
        """Keep to the coarse level only while the fine one confirms its progress."""
        problem, design, before = evaluator.problem, stepper.design, state.audit
        count = A["samples"] if problem.random else 1
        samples = before.get("samples", None)
        if samples is None:
            samples = evaluator.draw(count, count)
        batch = evaluate_evenly(
            evaluator, design, np.tile(samples, 2), np.repeat([HIGH, sampler.level], count)
        )
        fine = Reading.of(rows_of(batch, slice(count)), problem)
        coarse = Reading.of(rows_of(batch, slice(count, None)), problem)

        def merit(values: Vector) -> float:
            return float(
                values[0] + 1.5 * np.abs(stepper.multipliers) @ violations(values, problem)
            )

        gain = 0.0
        if fine is None or coarse is None:
            state.agreement, gain = 0.0, -1.0
        elif before:
            gain = merit(before["values"]) - merit(fine.values)
            promise = merit(before["values"]) - merit(coarse.values + sampler.offset)
            state.agreement = gain / promise if promise > 0 else 0.0
        else:
            state.agreement = _cosine(problem, fine, coarse)
        if fine is not None and coarse is not None and (gain >= 0 or not before):
            sampler.offset = fine.values - coarse.values
            gained = before.get("gained", 0.0) + gain
            due = max(A["growth"] * sampler.spent, A["first"] * count)
            state.audit = {"samples": samples, "design": design, "values": fine.values, "due": due, "gained": gained}
            if gain >= A["small"] * gained and state.agreement >= A["ratio"] and not self._settled(sampler, stepper):
                return stepper

        sampler.level, sampler.size = sampler.level - 1, batch_samples(problem, self.batch_size)
        state.audit = {}
        if gain < 0 and before and (before["design"] == problem.space.start).all():
            return _stepper_for(problem).start(problem, before["design"])
        stepper.restart(problem, design)
        return stepper


def _cosine(problem: Problem, fine: Reading, coarse: Reading) -> float:
    """The worst agreement in direction between the two levels' gradients of any output."""
    scale = problem.space.span / np.sqrt(problem.space.weights)
    a, b = fine.gradients * scale, coarse.gradients * scale
    norms = np.linalg.norm(a, axis=1) * np.linalg.norm(b, axis=1)
    return float(
        np.divide(np.sum(a * b, axis=1), norms, out=np.ones_like(norms), where=norms > 0).min()
    )


def _stepper_for(problem: Problem) -> type[Stepper]:
    space = problem.space
    density = space.points is not None and (space.lower >= 0).all() and (space.upper <= 1).all()
    return DensitySteps if density else QuasiNewton
