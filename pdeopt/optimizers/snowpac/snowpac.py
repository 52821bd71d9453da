"""NOWPAC and SNOWPAC (Augustin and Marzouk, 2014 and 2017; Menhorn and others, 2019)."""

from __future__ import annotations

import logging
import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Literal

import numpy as np

from pdeopt.core.arrays import Matrix, Vector
from pdeopt.core.panels import Panel, Series
from pdeopt.core.settings import NonNegative, Positive
from pdeopt.optimizers.base import FEASIBILITY_ERRORS, Optimizer
from pdeopt.optimizers.probing import Probe, conclude, for_trials, own_lengths
from pdeopt.optimizers.snowpac.inner_path import InnerPath
from pdeopt.optimizers.snowpac.observations import RegionSettings
from pdeopt.optimizers.snowpac.region import EXPANSION, Region
from pdeopt.optimizers.snowpac.starts import begin, exhausted, restart
from pdeopt.optimizers.snowpac.state import SNOWPACState
from pdeopt.system.errors import require
from pdeopt.uncertainty.estimators import Estimator, MonteCarlo

if TYPE_CHECKING:
    from pdeopt.core.evaluator import Evaluator
    from pdeopt.core.problem import Problem

logger = logging.getLogger(__name__)

_PATH = 10.0  # the inner boundary path's constant: it bends whole steps well inside
_CRITICAL = 1e-3  # below this criticality the paper's radius must follow it down
# Steps in radii: a short one shows the region to be too wide, a long one too narrow.
_SHORT, _LONG = 0.1, 0.5
_ROUND_OFF = 1e-15  # of the merit; a smaller decrease is none
_NEGLIGIBLE_STEP = 1e-7  # in radii: about the subproblem's precision

# Ratios of actual to predicted reduction, and factors on the radius.
_ACCEPTED_RATIO = 1e-6  # any real decrease
_POOR_RATIO = 0.2  # below it the region shrinks
_GOOD_RATIO = 0.7  # from here the region grows,
_LUCKY_RATIO = 2  # as published, unless the model was as wrong the other way
_CRITICAL_CONTRACTION = 0.4  # when the model sees little to gain at this radius
_FAILED_CONTRACTION = 0.5  # after a step that failed or left the feasible set
_POOR_CONTRACTION = 0.8  # mild, since noise may be to blame
_REJECTED_CONTRACTION = 0.7  # by default, since bad geometry has been ruled out by then
_FAILURES_TO_RECHECK = 2  # poor steps in a row, after which the noise is suspected

# The first common samples; their growth, which halves the standard error; and the radius below
# which steps would only fit the design to them.
_COMMON_SAMPLES, _GROWTH, _SETTLED = 8, 4, 5e-3
_RESTART_RADII = 10  # in settled radii: room to reach the new samples' minimum
_PUBLISHED_LEAST_RADIUS = 1e-3  # under the paper's noise a smaller region is never reached
_LEAST_RADIUS = 1e-6  # six digits of each variable
_LEAST_VALUES = 250  # the default budget, in values: ample for a few variables,
_VALUES_PER_VARIABLE = 40  # or enough to renew a linear model some tens of times


@dataclass(frozen=True, kw_only=True)
class SNOWPAC(Optimizer[SNOWPACState]):
    """Trust region for noisy constrained problems, without gradients; it keeps to inequalities.

    It steps on quadratic models of the values. Without noise it is NOWPAC. It suits up to about 20
    variables, and takes 100. Not collective. See docs/methods/snowpac.md.

    Args:
        estimator: What gives each output's value and error at a design, such as `MonteCarlo(32)`.
            Default: for a random model with exact gradients, 8 common samples or what the risk
            measures need, and four times as many whenever the radius has settled. Otherwise one new
            sample for a mean, and 8 or what they need for other measures.
        smoothing: How the weight g is chosen by which a Gaussian process smooths noisy values:
            "near-optimal", "heuristic" or "none". Default: "near-optimal".
        radius: The first trust radius D, as a share of each variable's length. If `published`, that
            length is the range, or without bounds the start's size, at least 1. Default: 0.2.
        tolerance: The last trust radius, as such a share. Default: 1e-6; 1e-3 if `published`.
        noise_floor: The factor lambda in `D >= lambda sqrt(e)`, where e is two standard errors of a
            scaled output. It keeps the region wide enough to see through the noise.
            Default: `sqrt(2)`.
        margin: How far inside each noisy constraint the design must lie, in units of its standard
            error. At 0 the design aims at the boundary, and errs to either side. Default: 0.0.
        published: Whether to follow the authors' rules, without pdeopt's departures.
            Default: False.

    Example:
        >>> from pdeopt import minimize
        >>> disc = {"type": "ineq", "fun": lambda x: 2 - x @ x}
        >>> minimize(np.sum, [0.5, 0.0], SNOWPAC(), constraints=disc, budget=50).x.round(1)
        array([-1., -1.])
    """

    name = "snowpac"
    columns = ("violation", "radius", "error")
    needs_gradients = False
    max_variables = 100
    field_variables = 12
    survives_failures = True
    batch_settings = ("estimator",)

    estimator: Estimator | None = None
    smoothing: Literal["none", "heuristic", "near-optimal"] = "near-optimal"
    radius: Positive = 0.2
    tolerance: Positive | None = None
    noise_floor: NonNegative = math.sqrt(2)
    margin: NonNegative = 0.0
    published: bool = False

    def validate(self) -> None:
        require(
            self.radius > self._least_radius,
            f"snowpac: radius={self.radius} must be above tolerance={self._least_radius}.",
        )

    def check(self, problem: Problem) -> None:
        super().check(problem)
        self._estimator(problem).check(problem)

    def default_budget(self, problem: Problem) -> float:
        values = max(_LEAST_VALUES, _VALUES_PER_VARIABLE * problem.space.size)
        return values * self._estimator(problem).cost(problem)

    def start(self, problem: Problem) -> SNOWPACState:
        outputs, design = len(problem.risks), problem.space.start
        empty = np.empty((0, outputs))
        return SNOWPACState(
            design=design,
            origin=design,
            radius=min(self.radius, 1.0) if problem.space.bounded else self.radius,
            points=np.empty((0, design.size)),
            raw=empty,
            errors=empty,
            values=empty,
            error_bounds=empty,
            noise=np.zeros(outputs),
            units=np.ones(outputs),
            path=np.full(outputs - 1, _PATH),
        )

    def advance(self, state: SNOWPACState, evaluator: Evaluator) -> SNOWPACState:
        settings = RegionSettings(self.smoothing, self.noise_floor, self.margin, self.published)
        estimator = self._estimator(evaluator.problem, state.effort)
        region = Region(settings, estimator, state, evaluator)
        if not state.nodes:
            kind = "common" if estimator.shares_samples else "fresh"
            logger.info(
                "begins at radius %.3g, with %s on %s samples", state.radius, estimator, kind
            )
            begin(region)
            return self._conclude(region)
        if not self.published:
            if state.failures >= _FAILURES_TO_RECHECK:
                region.recheck_noise()
            if exhausted(region):
                restart(region, self.radius)
                return self._conclude(region)

        subproblem = region.subproblem()
        restoring = bool(_excess(region, region.values(state.centre)).any())
        if not restoring:
            if self.published and self._repair_if_critical(region, subproblem):
                return self._conclude(region)
            step = subproblem.trial()
        elif self.published:
            step = subproblem.published_restoration(state.radius, state.units[1:])
        else:
            step = subproblem.restoration(state.units[1:])
        self._try(region, subproblem, step, restoring)
        return self._conclude(region)

    def _repair_if_critical(self, region: Region, subproblem: InnerPath) -> bool:
        state, radius = region.state, region.state.radius
        criticality = subproblem.steepest_decrease() / state.units[0] / radius
        if criticality > _CRITICAL or radius <= criticality:
            return False
        region.resize(_CRITICAL_CONTRACTION)
        falls, state.radius = state.radius < radius, radius
        if falls:
            region.repair(_CRITICAL_CONTRACTION)
        return falls

    def _try(self, region: Region, subproblem: InnerPath, step: Vector, restoring: bool) -> None:
        """Evaluate the step, accept or reject it, and adapt the inner path and the radius."""
        state, length = region.state, float(np.linalg.norm(step))

        def merit(values: Vector) -> float:
            if restoring:
                return float(np.linalg.norm(_excess(region, values)))
            return subproblem.merit(values)

        modelled = subproblem.models(step)
        predicted = merit(region.values(state.centre)) - merit(modelled)
        if not predicted > _ROUND_OFF * abs(merit(modelled)) or length < _NEGLIGIBLE_STEP:
            state.failures += 1
            self._repair(region, _CRITICAL_CONTRACTION)
            return
        trial = region.try_step(step)
        if trial is None:
            state.failures += 1
            state.radius *= _FAILED_CONTRACTION * (1.0 if region.noisy else max(length, _SHORT))
            return

        there = region.values(trial)
        ratio = (merit(region.values(state.centre)) - merit(there)) / predicted
        # Without one standard error to spare, noise would push the design off the boundary.
        outside = there[1:] > (0.0 if self.published else state.error_bounds[trial, 1:] / 2)
        outside &= ~region.problem.equalities
        if restoring and region.noisy and not self.published and not outside.any():
            ratio = 1.0
        blocked = ratio <= 0 if restoring else outside.any()
        if not blocked:
            state.path = np.full_like(state.path, _PATH * ((length + state.last_step) / 2) ** 2)
            state.last_step = length
        state.path = np.where(outside & (modelled[1:] <= 0), 2 * state.path, state.path)

        accepted = not blocked and ratio >= _ACCEPTED_RATIO
        state.failures = 0 if accepted and ratio >= _POOR_RATIO else state.failures + 1
        ellipsoid = region.ellipsoid
        region.add_node(trial, as_centre=accepted)
        if not (self.published or restoring):
            region.reshape(ellipsoid, subproblem.models, predicted)
        if not accepted:
            poor = _POOR_CONTRACTION if self.published else _REJECTED_CONTRACTION
            self._repair(region, _FAILED_CONTRACTION if blocked else poor)
        elif length < _SHORT and not self.published:
            self._repair(region, _CRITICAL_CONTRACTION)
        elif ratio < _POOR_RATIO:
            region.resize(_POOR_CONTRACTION)
        elif ratio >= _GOOD_RATIO and (ratio < _LUCKY_RATIO if self.published else length > _LONG):
            region.resize(EXPANSION)

    def _repair(self, region: Region, factor: float) -> None:
        """Repair(q). Unless as published, bad geometry takes the blame before the radius does."""
        # But not for ever: a rejected trial may itself spoil the geometry, each time anew.
        patient = not self.published and region.state.failures <= region.space.size + 1
        if not region.repair(1.0 if patient and not region.well_poised() else factor):
            region.state.radius *= _FAILED_CONTRACTION

    def _conclude(self, region: Region) -> SNOWPACState:
        """Fill in the design, its feasibility, and whether the run has converged."""
        state, problem = region.state, region.evaluator.problem
        centre = state.incumbent
        values = state.values[centre]
        violation, error = problem.violation(values), state.error_bounds[centre, 0] / 2
        state.design, state.objective = region.design(state.points[centre]), float(values[0])
        state.log = {"violation": violation, "radius": state.radius, "error": float(error)}

        margins = FEASIBILITY_ERRORS * region.standard_errors[centre, 1:]
        if state.sampling_errors is not None:  # no equality holds better than its samples tell
            margins = margins + state.sampling_errors[1:] * problem.equalities
        state.infeasible = not problem.satisfied(values, margins).all()
        shrunk, state.message = state.radius < self._least_radius, ""
        if state.infeasible:
            outcome = "cannot be met near this design" if shrunk else "were not met"
            state.message = f"the constraints {outcome}: the least violation is {violation:.6g}"
        elif self.estimator is None and region.estimator.shares_samples:
            settled = _SETTLED / math.sqrt(state.effort)
            if state.radius < settled:
                return self._with_more_samples(state, problem, _RESTART_RADII * settled)
        if (
            shrunk
            and region.noisy
            and not (self.published or self.tolerance or problem.constraints)
        ):
            restart(region, self.radius)
        elif shrunk:
            self._end(region)
        return state

    def _end(self, region: Region) -> None:
        """The region has shrunk to its tolerance: test the design, where noise lets us."""
        state, problem, space = region.state, region.problem, region.space
        reason = "the trust region has shrunk to its tolerance"
        if state.infeasible or region.noisy:
            return state.stall(reason)

        def values(designs: Matrix) -> Matrix:
            return region.estimator.estimate(for_trials(region.evaluator), designs).values

        shape = state.first_shape
        lengths = own_lengths(space) if shape is None else np.diag(shape) * space.span
        probe = Probe.at(state.design, state.raw[state.incumbent], space, values)
        state.message = reason
        conclude(
            state, probe.optimality(problem, state.design, lengths), self._least_radius, reason
        )

    def _with_more_samples(
        self, state: SNOWPACState, problem: Problem, radius: float
    ) -> SNOWPACState:
        """Common samples have told all they can: begin again from their best design."""
        fresh = self.start(replace(problem, space=replace(problem.space, start=state.design)))
        effort = _GROWTH * state.effort
        logger.info("restarts with %d times the samples: the last ones are minimized", _GROWTH)
        return replace(
            fresh, effort=effort, radius=radius, objective=state.objective, log=state.log
        )

    def diagnostics(self, state: SNOWPACState, problem: Problem) -> list[Panel]:
        if not state.nodes:
            return []
        order = np.arange(1.0, len(state.raw) + 1)
        panels = []
        for output, name in enumerate(problem.outputs[:4]):
            raw, values, error_bounds = (
                a[:, output] for a in (state.raw, state.values, state.error_bounds)
            )
            series = [Series(order, raw, "estimate", "points")]
            if (raw != values).any():
                band = values - error_bounds, values + error_bounds
                series.append(Series(order, values, "smoothed", "thin", *band))
            panels.append(Panel(f"SNOWPAC: {name}", tuple(series), x_label="design", y_label=name))
        return panels

    @property
    def _least_radius(self) -> float:
        return self.tolerance or (_PUBLISHED_LEAST_RADIUS if self.published else _LEAST_RADIUS)

    def _estimator(self, problem: Problem, effort: int = 1) -> Estimator:
        """As set. Else common samples where outcomes are smooth, and otherwise few new ones."""
        if self.estimator is not None:
            return self.estimator
        least = max(problem.least_batch, *(risk.least_samples for risk in problem.risks))
        if problem.random and problem.smooth_on_common_samples:
            return MonteCarlo(effort * max(least, _COMMON_SAMPLES), common=True)
        return MonteCarlo(least if least == 1 else max(least, _COMMON_SAMPLES))


def _excess(region: Region, values: Vector) -> Vector:
    """The inequalities' violations, each in its unit."""
    problem = region.problem
    return problem.violations(values) * ~problem.equalities / region.state.units[1:]
