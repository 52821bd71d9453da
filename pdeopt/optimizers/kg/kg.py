"""The knowledge gradient (Frazier, Powell and Dayanik) on Gaussian processes."""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import numpy as np

from pdeopt.core.arrays import Indices, Matrix, Vector
from pdeopt.core.risk import Mean
from pdeopt.core.settings import Count, Fraction, Natural, NonNegative
from pdeopt.optimizers.base import SMALL_BATCH
from pdeopt.optimizers.kg.domain import narrow, searched, widen
from pdeopt.optimizers.kg.output_models import OutputModels
from pdeopt.optimizers.kg.restoration import best_restoration
from pdeopt.optimizers.kg.state import (
    LIKELY,
    KGState,
    likely_violations,
    nearby_rows,
    spread_rows,
)
from pdeopt.optimizers.probing import telling_ranges
from pdeopt.optimizers.value_based import ValueBased
from pdeopt.surrogates.belief import Belief, latin_hypercube
from pdeopt.system.resources import require_memory

if TYPE_CHECKING:
    from pdeopt.core.evaluator import Evaluator
    from pdeopt.core.problem import Problem

logger = logging.getLogger(__name__)

# A process takes squares of values, and multiples of those.
_LARGEST_VALUE = 1e100
# Below these the local search is over: on fixed samples, and on the true problem.
_LEAST_SAMPLED_RADIUS, _LEAST_RADIUS = 0.03, 1e-7

_LEAST_SUCCESSES = 3  # fewer values give a process no shape
_REPEATS_TO_SETTLE = 3  # one or two may be chance; more mean that the basin is exhausted
_SETTLED_PERIOD = 4  # from then on one step in so many is local
_REPEAT_OF_SPREAD = 1e-5  # a value repeats the best within this share of the values' spread,
_REPEAT_OF_VALUE = 1e-4  # and within this share of the best itself
_RESTORE_EVERY = 8  # points; each restoration costs evaluations, so only the best of these gets one
_SAMPLE_GROWTH = 4  # at a restart, which halves the standard error

# Defaults.
_LEAST_INITIAL = 8  # points: enough to fit the hyperparameters in one or two variables
_PUBLISHED_ALTERNATIVES = 500  # a Latin hypercube alone needs many
_ALTERNATIVES = 250  # fewer do when half lie near the optimum; the cost grows as their square
_FEW_VARIABLES = 3  # up to here global steps are dense enough to take every second turn
_LOCAL_STEPS = 4  # for each global one, in more variables
_BASE_VALUES = 50  # the default budget, in values: a base,
_VALUES_PER_VARIABLE = 15  # more for each variable,
_MOST_VALUES = 300  # and not many more than one fit takes

# The initial design.
_INITIAL_BATCH = 4  # points a step, so that failures are seen before all are spent
_FAILURES_TO_SHRINK = 3  # in a row: more than a stray failure

# The local box, in the unit box.
_CLOUD_EXPONENTS = (-3, -0.3)  # alternatives lie from 10^-3 to half of its side from the optimum
_EXPANSION = 1.5  # after a step of over half its radius
_SHORT_STEP = 20  # a step under one in so many of the radius shows it to be too wide
_CONTRACTION = 0.75  # after n + 1 such steps, which a slope takes to learn,
_MOST_STEPS_TO_CONTRACT = 7  # or after so many, lest it never shrink in many variables
_FLAT_DEVIATIONS = 3  # values that spread by fewer times the noise show no shape


class SearchBox(NamedTuple):
    """The part of the unit box that one step searches; `scope` is "global" or "local"."""

    lower: Vector
    upper: Vector
    scope: str


@dataclass(frozen=True, kw_only=True)
class KG(ValueBased[KGState]):
    """Bayesian optimization by the knowledge gradient, for few variables and costly values.

    It fits a Gaussian process to each output, and evaluates where it expects to learn most about
    the minimum. It needs finite bounds, and takes at most 50 variables. Not collective. See
    docs/methods/knowledge-gradient.md.

    Args:
        batch: The number of points in a step. To fill a machine, take the number of ranks over
            `samples`. Default: 1.
        initial: The number of first points: the start and a Latin hypercube. Default: the number of
            variables plus 2, and at least 8.
        alternatives: The number of candidates for each choice. Default: 250; 500 if `published`.
        confidence: The factor k on the process's deviation sigma: a candidate needs
            `mu - k sigma <= 0` for every constraint, where mu is the process's mean. Default: 3.0.
        local_steps: The number of steps in a box about the best design for each step over the whole
            domain. Default: 1, or 4 beyond three variables; 0 if `published`.
        radius: That box's first half side, as a share of each variable's range. Default: 0.2.
        published: Whether to follow the paper: candidates from Latin hypercubes alone, values
            unwarped, and new samples for each value. Default: False.

    Example:
        >>> from pdeopt import minimize
        >>> minimize(lambda x: (x[0] - 1) ** 2, [0.0], KG(), bounds=[(-2, 2)], budget=14).x.round(1)
        array([1.])
    """

    batch: Count = 1
    initial: Count | None = None
    alternatives: Count | None = None
    confidence: NonNegative = 3.0
    local_steps: Natural | None = None
    radius: Fraction = 0.2

    name = "kg"
    columns: ClassVar[tuple[str, ...]] = ("violation", "radius")
    needs_bounds = True
    max_variables = 50

    @property
    def batch_size(self) -> int:
        return self.batch * (self.samples or SMALL_BATCH)

    def for_problem(self, problem: Problem) -> KG:
        size = problem.space.size
        local_steps = 0 if self.published else 1 if size <= _FEW_VARIABLES else _LOCAL_STEPS
        alternatives = _PUBLISHED_ALTERNATIVES if self.published else _ALTERNATIVES
        return replace(
            self,
            initial=self.initial or max(size + 2, _LEAST_INITIAL),
            alternatives=self.alternatives or alternatives,
            local_steps=local_steps if self.local_steps is None else self.local_steps,
        )

    def check(self, problem: Problem) -> None:
        super().check(problem)
        count = self.alternatives or 0
        require_memory(40.0 * count**2, f"{self.name} on {count:,} alternatives", "Use fewer.")

    def default_budget(self, problem: Problem) -> float:
        values = min(_BASE_VALUES + _VALUES_PER_VARIABLE * problem.space.size, _MOST_VALUES)
        return values * self.value_cost(problem)

    def start(self, problem: Problem) -> KGState:
        space, nothing = problem.space, np.zeros((0, len(problem.risks)))
        return KGState(
            design=space.start,
            points=np.zeros((0, space.size)),
            values=nothing,
            errors=nothing,
            radius=self.radius,
            samples=self.first_samples(problem),
        )

    def advance(self, state: KGState, evaluator: Evaluator) -> KGState:
        problem, rng = evaluator.problem, evaluator.rng
        if state.waiting is None or len(state.waiting) or state.succeeded.size < _LEAST_SUCCESSES:
            return self._initial_design(state, evaluator)
        widen(state, problem.space)
        if self._restore(state, evaluator):
            return state
        evaluator.reserve(self.batch * self.value_cost(problem, state.samples))
        box = self._search_box(state)
        local = box.scope == "local"
        noisy = self._noisy(state, problem)
        rows = nearby_rows(state, state.best, noisy) if local else spread_rows(state)
        models = OutputModels.fit(state, rows, box.scope, not self.published, self.axes(state, box))

        belief = models.belief(state, problem)
        points = [self.choose(state, belief, box, rng)]
        while len(points) < self.batch:
            belief = belief.given_prediction(points[-1])
            points.append(self.choose(state, belief, box, rng))
        new = self._observe(state, evaluator, np.array(points))

        former, before = state.best, state.objective
        # A global fit is too coarse to reorder what local ones have ranked.
        coarse = bool(self.local_steps) and not local
        rivals = np.union1d([former] if coarse else rows, new)
        self._update_incumbent(state, problem, rivals, new, models)
        _count_repeats(state, before, new)
        self._resize(state, problem, former, box, models)
        state.steps += 1
        return state

    def choose(
        self, state: KGState, belief: Belief, box: SearchBox, rng: np.random.Generator
    ) -> Vector:
        """Choose the next point to evaluate.

        Args:
            state: The method's state.
            belief: The Gaussian processes of the outputs.
            box: The part of the unit box to search.
            rng: The source of the candidates.

        Returns:
            The point, in the unit box.
        """
        return belief.choose(self.propose(belief, box, rng), self.confidence, self.published)

    def propose(self, belief: Belief, box: SearchBox, rng: np.random.Generator) -> Matrix:
        """Draw the candidates for one choice.

        Args:
            belief: The Gaussian processes of the outputs.
            box: The part of the unit box to search.
            rng: The source of the draws.

        Returns:
            A Latin hypercube, as rows. Unless `published`, half is a cloud about the mean's
            optimum.
        """
        assert self.alternatives is not None
        lower, upper, scope = box
        points = latin_hypercube(rng, self.alternatives, lower, upper)
        if self.published:
            return points
        start = belief.best if scope == "local" else points[belief.objective.mean(points).argmin()]
        optimum, count = belief.predicted_optimum(start, lower, upper), (len(points) + 1) // 2
        sizes = (upper - lower) / lower.size**0.5 * 10 ** rng.uniform(*_CLOUD_EXPONENTS, (count, 1))
        sizes[0] = 0.0
        points[:count] = np.clip(
            optimum + sizes * rng.standard_normal((count, lower.size)), lower, upper
        )
        return points

    def axes(self, state: KGState, box: SearchBox) -> Matrix | None:
        """Suggest directions for the lengths of the objective's process.

        Args:
            state: The method's state.
            box: The part of the unit box to search.

        Returns:
            Orthonormal columns to try besides the variables' own axes, or None.
        """
        return None

    def _noisy(self, state: KGState, problem: Problem) -> bool:
        """Whether values need smoothing. Those on common samples compare as they are."""
        return problem.random and not self.estimator_for(problem, state.samples).shares_samples

    def _search_box(self, state: KGState) -> SearchBox:
        turn = state.steps % ((self.local_steps or 0) + 1) == (self.local_steps or 0)
        if self.local_steps and state.repeats >= _REPEATS_TO_SETTLE:
            turn = state.steps % _SETTLED_PERIOD > 0
        if turn:
            return SearchBox(np.zeros(state.design.size), np.ones(state.design.size), "global")
        return self._local_box(state)

    def _local_box(self, state: KGState) -> SearchBox:
        centre = state.points[state.best]
        lower, upper = np.clip([centre - state.radius, centre + state.radius], 0, 1)
        return SearchBox(lower, upper, "local")

    def _restore(self, state: KGState, evaluator: Evaluator) -> bool:
        """Now and then, move a late point onto the equalities, each move half the last at most."""
        problem, former = evaluator.problem, state.best
        if self.published or self._noisy(state, problem):
            return False
        due = state.reach or len(state.points) - state.first_unrestored >= _RESTORE_EVERY
        if not (due and problem.equalities.any()):
            return False
        evaluator.reserve(self.value_cost(problem, state.samples))
        restoration = best_restoration(state, problem, state.reach or self.radius)
        state.first_unrestored = len(state.points)
        state.reach = restoration.length / 2 if restoration else 0.0
        if restoration is None:
            return False
        new = self._observe(state, evaluator, restoration.point[None])
        self._update_incumbent(state, problem, np.union1d([former], new), new, None)
        moved = float(np.abs(state.points[state.best] - state.points[former]).max())
        state.radius = max(state.radius, min(_EXPANSION * moved, self.radius))
        state.repeats *= moved < state.radius / 2
        return True

    def _initial_design(self, state: KGState, evaluator: Evaluator) -> KGState:
        """The initial design, a few points a step. While they fail, it closes in on the best."""
        space = evaluator.problem.space
        if state.waiting is None and not (self.published or telling_ranges(space).all()):
            here = self.estimate(state, evaluator, space.start[None]).values[0]
            if np.isfinite(here).all():
                narrow(state, space, self.probe(state, evaluator, space.start, here))
        space = searched(state, space)
        if state.waiting is None or not len(state.waiting):
            box = np.zeros(space.size), np.ones(space.size)
            if state.succeeded.size:
                box = self._local_box(state)[:2]
            state.waiting = latin_hypercube(evaluator.rng, self.initial or 1, *box)
            logger.info(
                "evaluates a Latin hypercube of %d points with samples=%d, to fit a first process",
                len(state.waiting),
                state.samples,
            )
            if not len(state.points):
                state.waiting[0] = (space.start - space.lower) / space.span
        count = max(self.batch, _INITIAL_BATCH)
        new = self._observe(state, evaluator, state.waiting[:count])
        state.waiting = state.waiting[count:]
        self._update_incumbent(state, evaluator.problem, state.succeeded, new, None)
        if state.succeeded.size and state.failed[-_FAILURES_TO_SHRINK:].all():
            best = state.points[state.best]
            state.waiting, state.radius = (state.waiting + best) / 2, state.radius / 2
        return state

    def _observe(self, state: KGState, evaluator: Evaluator, points: Matrix) -> Indices:
        """Evaluate and record the points; return the rows of those that succeeded."""
        problem = evaluator.problem
        found = self.estimate(state, evaluator, _designs(points, state, problem))
        values, errors = found.values.copy(), np.nan_to_num(found.errors)
        if self.estimator_for(problem, state.samples).shares_samples:
            # The error is the same at all points, so no fit can average it away.
            inequality = np.append(False, ~problem.equalities)
            values, errors = values + LIKELY * errors * inequality, np.zeros_like(errors)
        elif isinstance(problem.risks[0], Mean) and self.known_noise(problem, state.samples):
            errors[:, 0] = self.known_noise(problem, state.samples)
        values[~(np.abs(values) < _LARGEST_VALUE).all(axis=1)] = np.nan
        first = len(state.points)
        state.points = np.vstack([state.points, points])
        state.values = np.vstack([state.values, values])
        state.errors = np.vstack([state.errors, errors])
        return state.succeeded[state.succeeded >= first]

    def _update_incumbent(
        self,
        state: KGState,
        problem: Problem,
        rows: Indices,
        new: Indices,
        fit: OutputModels | None,
    ) -> None:
        """Take the best row that is likely feasible, or else the least violated."""
        rows = np.intersect1d(rows, state.succeeded)
        if not rows.size:
            return
        values, deviations = state.values[rows], state.errors[rows]
        if self._noisy(state, problem) and fit is not None:
            values, deviations = fit.smoothed(state, new, rows)
        misses = likely_violations(values, deviations, problem)
        usual = np.median(np.abs(state.values[state.succeeded, 1:]), axis=0)
        total = np.sum(misses / np.where(usual > 0, usual, 1.0), axis=1)
        winner = np.lexsort((values[:, 0], total))[0]
        state.best, state.objective = int(rows[winner]), float(values[winner, 0])
        state.design = _designs(state.points[state.best], state, problem)
        worst = float(misses[winner].max(initial=0.0))
        state.infeasible = worst > 0
        state.message = f"no feasible design found; the best misses by {worst:.3g}" * (worst > 0)
        state.log = state.log | {"violation": worst, "radius": state.radius}

    def _resize(
        self, state: KGState, problem: Problem, former: int, box: SearchBox, fit: OutputModels
    ) -> None:
        """Widen the local box after a long step that paid, and narrow it after one that did not."""
        moved = np.abs(state.points[state.best] - state.points[former]).max()
        if box.scope == "global":
            state.radius = self.radius if moved > self.radius else max(state.radius, float(moved))
            return
        process = fit.processes[0]
        inside = ((process.points >= box.lower) & (process.points <= box.upper)).all(axis=1)
        noise = np.sqrt(process.noise + np.median(process.variances))
        flat = inside.sum() > 2 and process.values[inside].std() < _FLAT_DEVIATIONS * noise
        noise_dominates = flat and self._noisy(state, problem)
        if moved > state.radius / 2:
            state.radius = min(_EXPANSION * state.radius, 0.5)
        elif moved < state.radius / _SHORT_STEP and not noise_dominates:
            steps = min(state.design.size + 1, _MOST_STEPS_TO_CONTRACT)
            state.radius *= _CONTRACTION ** min(self.batch / steps, 1.0)
        if (
            state.radius < _LEAST_SAMPLED_RADIUS
            and self.samples_grow(problem)
            and problem.repeatable
        ):
            self._restart(state)
        elif state.radius < _LEAST_RADIUS:
            logger.info("the local search has converged, so its box widens again")
            state.radius = self.radius

    def _restart(self, state: KGState) -> None:
        """These samples' optimum is found: go on with four times as many, from points about it."""
        rows = np.argsort(np.linalg.norm(state.points - state.points[state.best], axis=1))
        spread = np.linspace(0, rows.size - 1, self.initial or 1).astype(int)
        state.waiting, state.samples = state.points[rows[spread]], _SAMPLE_GROWTH * state.samples
        state.points, state.values, state.errors = (
            state.points[:0],
            state.values[:0],
            state.errors[:0],
        )
        state.radius, state.first_unrestored, state.reach = self.radius / 2, 0, 0.0
        logger.info("restarts with %d samples: the last ones are minimized", state.samples)


def _count_repeats(state: KGState, before: float, new: Indices) -> None:
    """Count the steps that only met the best value again, since the last gain that mattered."""
    spread = np.quantile(state.values[state.succeeded, 0], 0.9) - state.objective
    tolerance = min(_REPEAT_OF_SPREAD * abs(spread), _REPEAT_OF_VALUE * abs(state.objective))
    if state.infeasible or abs(before - state.objective) > tolerance:
        state.repeats = 0
    elif (np.abs(state.values[new, 0] - state.objective) <= tolerance).any():
        state.repeats += 1


def _designs(points: Matrix, state: KGState, problem: Problem) -> Matrix:
    space = searched(state, problem.space)
    designs = np.where(points == 1, space.upper, space.clip(space.lower + space.span * points))
    return np.where(points == (space.start - space.lower) / space.span, space.start, designs)
