"""The default method, which has nothing to tune."""

from __future__ import annotations

import logging
import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar

from pdeopt.core.arrays import Vector
from pdeopt.core.evaluator import Evaluator
from pdeopt.core.model import HIGH
from pdeopt.core.problem import Problem
from pdeopt.core.settings import NonNegative
from pdeopt.optimizers import optimizer_named
from pdeopt.optimizers.auto.density_steps import DensitySteps
from pdeopt.optimizers.auto.level_check import LevelCheck
from pdeopt.optimizers.auto.quasi_newton import QuasiNewton
from pdeopt.optimizers.auto.sampler import Sampler
from pdeopt.optimizers.base import SMALL_BATCH, Optimizer, State
from pdeopt.optimizers.batch_estimate import BatchEstimate, check_measures, has_risk_gradients
from pdeopt.optimizers.separable.lengths import is_density

logger = logging.getLogger(__name__)

Stepper = DensitySteps | QuasiNewton

_REASONS_TO_REFINE = {
    "helps": "the coarse problem has converged",
    "exhausted": "coarse steps gain too little on the fine level",
    "misleads": "the fine objective rose or failed, so the last checked design is taken",
}

# Variables; beyond, snowpac's interpolation takes too many values to renew.
_MOST_FOR_QUADRATICS = 60
_MOST_FOR_SNOWPAC = 100  # its own limit; with constraints it is the better choice up to there
_MOST_FOR_NOISY_SECANTS = 100  # variables; beyond, noisy secants learn less than Arnoldi's samples


@dataclass(kw_only=True)
class AutoState(State):
    """The fields of its three parts."""

    sampler: dict[str, Any]
    stepper: dict[str, Any]
    level_check: dict[str, Any]
    fallback: dict[str, Any] | None = None
    """The state of SAM, once that has taken over."""

    former_names = {"audit": "level_check", "heir": "fallback", "reading": "estimate"}

    def iterate(self) -> Vector:
        return self.stepper.get("point", self.design) if self.fallback is None else self.design


@dataclass(frozen=True, kw_only=True)
class Auto(Optimizer[AutoState]):
    """The default: it scales its own steps, and chooses its fidelities, its samples and its end.

    It takes bounds, constraints, any risk measure and any number of fidelities. For a model without
    gradients it hands over to a method that needs none. Not collective. See docs/methods/auto.md.

    Args:
        tolerance: It stops when more work could lower the objective by less than this share of its
            standard error, as all samples so far would give that. Without noise it goes on to
            round-off, and then tests the design. Default: 0.01.

    Example:
        >>> from pdeopt import minimize
        >>> from scipy.optimize import rosen, rosen_der
        >>> minimize(rosen, [-1.2, 1.0], Auto(), jac=rosen_der).x.round(3)
        array([1., 1.])
    """

    name: ClassVar[str] = "auto"
    columns: ClassVar[tuple[str, ...]] = (
        "level",
        "samples",
        "low_samples",
        "agreement",
        "correlation",
    )
    batch_settings = ()

    tolerance: NonNegative = 0.01

    @property
    def batch_size(self) -> int:
        return SMALL_BATCH

    def for_problem(self, problem: Problem) -> Optimizer:
        size, free = problem.space.size, not problem.constraints
        if problem.gradients == "none" and free and size > _MOST_FOR_QUADRATICS:
            name, reason = "active-stars", "there are no gradients, and too many variables to fit"
        elif not has_risk_gradients(problem) and size > _MOST_FOR_SNOWPAC:
            name, reason = "stars", "there are no gradients of the measures, and many variables"
        elif not has_risk_gradients(problem):
            name, reason = "snowpac", "the model gives no gradients of the risk measures"
        elif problem.gradients == "estimate" and free and size > _MOST_FOR_NOISY_SECANTS:
            name, reason = "sam", "the gradients are estimates, in many variables"
        else:
            return self
        logger.info("hands over to %s: %s", name, reason)
        return optimizer_named(name).for_problem(problem)

    def check(self, problem: Problem) -> None:
        super().check(problem)
        check_measures(problem, self.name)

    def memory(self, problem: Problem) -> float:
        vectors = 40 * len(problem.risks) + (0 if is_density(problem.space) else 240)
        return 8.0 * vectors * problem.space.size

    def start(self, problem: Problem) -> AutoState:
        design = problem.space.start
        sampler = Sampler.start(problem)
        steps = "quasi-Newton steps"
        if is_density(problem.space):
            steps = f"{'MMA' if problem.random else 'spectral'} steps, for a density"
        logger.info("takes %s, from level %d, on batches of %d", steps, sampler.level, sampler.size)
        return AutoState(
            design=design,
            sampler=vars(sampler),
            stepper=vars(_stepper_for(problem).start(problem, design)),
            level_check=vars(LevelCheck(design)),
        )

    def advance(self, state: AutoState, evaluator: Evaluator) -> AutoState:
        if state.fallback is not None:
            return _advance_fallback(state, evaluator)
        problem = evaluator.problem
        sampler, level_check = Sampler(**state.sampler), LevelCheck(**state.level_check)
        stepper = _stepper_for(problem)(**state.stepper)

        settled = self._settled(sampler, stepper)
        if sampler.level != HIGH and (settled or sampler.spent >= level_check.due):
            status = level_check.check(evaluator, sampler, stepper.design, stepper.multipliers)
            if status == "misleads":
                stepper = stepper.start(problem, level_check.design)
            if settled or status != "helps":
                logger.info(
                    "moves from level %d to level %d: %s (agreement %.2f)",
                    sampler.level,
                    sampler.level - 1,
                    _REASONS_TO_REFINE[status],
                    level_check.agreement,
                )
                sampler.refine(problem)
                stepper.restart(problem, level_check.design)
                level_check = LevelCheck(level_check.design, agreement=level_check.agreement)
            elif isinstance(stepper, QuasiNewton):
                stepper.estimate = None  # its constraints have their old offset
        stepper.advance(sampler, evaluator)
        if problem.random and isinstance(stepper, QuasiNewton) and self._settled(sampler, stepper):
            stepper.reconsider(problem)

        state.sampler, state.stepper = vars(sampler), vars(stepper)
        state.level_check = vars(level_check)
        state.design = stepper.design
        if stepper.latest is not None:
            BatchEstimate(**stepper.latest).report(state, problem)
        state.converged = sampler.level == HIGH and self._settled(sampler, stepper)
        if state.converged and stepper.reason:
            state.conclude(stepper.optimality, stepper.reason)
        if sampler.level == HIGH and isinstance(stepper, QuasiNewton) and stepper.gradients_biased:
            logger.info("hands over to sam: the values keep contradicting the gradients")
            state.fallback = {}
        state.log = {
            "level": sampler.level,
            "samples": sampler.samples,
            "low_samples": sampler.low_samples,
            "agreement": level_check.agreement,
            "correlation": sampler.correlation,
        }
        return state

    def _settled(self, sampler: Sampler, stepper: Stepper) -> bool:
        """Whether the gain left is small beside the error that all samples so far would leave."""
        if stepper.latest is None:
            return False
        error = stepper.latest["errors"][0] * math.sqrt(sampler.samples / sampler.drawn)
        return bool(stepper.gain <= self.tolerance * error)


def _advance_fallback(state: AutoState, evaluator: Evaluator) -> AutoState:
    """One step of SAM, which corrects biased gradients by the values."""
    problem = evaluator.problem
    sam = optimizer_named("sam").for_problem(problem)
    fresh = sam.start(replace(problem, space=replace(problem.space, start=state.design)))
    after = sam.advance(replace(fresh, **(state.fallback or {})), evaluator)
    state.fallback = {key: value for key, value in vars(after).items() if not key.startswith("_")}
    state.design, state.objective, state.converged = after.design, after.objective, after.converged
    state.message = "the values contradicted the gradients, so sam took over"
    return state


def _stepper_for(problem: Problem) -> type[Stepper]:
    return DensitySteps if is_density(problem.space) else QuasiNewton
