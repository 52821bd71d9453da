"""The knowledge gradient (Frazier, Powell and Dayanik) on Gaussian processes."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import numpy as np

from pdeopt.arrays import Indices, Matrix, Vector
from pdeopt.optimizers.kg.evidence import (
    LIKELY,
    Evidence,
    KGState,
    nearby_rows,
    spread_rows,
    violations,
)
from pdeopt.optimizers.kg.mending import best_mend
from pdeopt.optimizers.value_based import ValueBased
from pdeopt.resources import require_memory
from pdeopt.settings import Count, Fraction, Natural, NonNegative
from pdeopt.surrogates.belief import Belief, latin_hypercube
from pdeopt.uncertainty.risk import Mean

if TYPE_CHECKING:
    from pdeopt.evaluator import Evaluator
    from pdeopt.problem import Problem

_LEAST_ANSWERS = 3
_REPEATS_TO_SETTLE = 3
_MEND_EVERY = 8
# A process takes squares of values, and multiples of those.
_LARGEST_VALUE = 1e100
# Below these the local search is over: on fixed samples, and on the true problem.
_LEAST_SAMPLED_RADIUS, _LEAST_RADIUS = 0.03, 1e-7


class Window(NamedTuple):
    """The part of the unit box that one step searches; `scope` is "global" or "local"."""

    lower: Vector
    upper: Vector
    scope: str


@dataclass(frozen=True, kw_only=True)
class KG(ValueBased[KGState]):
    """Bayesian optimization by the knowledge gradient, for few variables and costly values.

    After `initial` points, each step evaluates the `batch` best of so many `alternatives`, among
    those with mu - `confidence` sigma <= 0 for every constraint. `local_steps` steps in a box about
    the best design follow each step over the whole domain; that box's half side starts at `radius`
    of each range. `published` leaves Latin hypercubes over the whole domain as the only
    alternatives, and the values unwarped.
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
        return self.batch * (self.samples or 4)

    def for_problem(self, problem: Problem) -> KG:
        size = problem.space.size
        local_steps = 0 if self.published else 1 if size <= 3 else 4
        return replace(
            self,
            initial=self.initial or max(size + 2, 8),
            alternatives=self.alternatives or (500 if self.published else 250),
            local_steps=local_steps if self.local_steps is None else self.local_steps,
        )

    def check(self, problem: Problem) -> None:
        super().check(problem)
        count = self.alternatives or 0
        require_memory(40.0 * count**2, f"{self.name} on {count:,} alternatives", "Use fewer.")

    def default_budget(self, problem: Problem) -> float:
        return min(50 + 15 * problem.space.size, 300) * self.value_cost(problem)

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
        if state.waiting is None or len(state.waiting) or state.answered.size < _LEAST_ANSWERS:
            return self._explore(state, evaluator)
        if self._mend(state, evaluator):
            return state
        evaluator.reserve(self.batch * self.value_cost(problem, state.samples))
        window = self._window(state)
        local = window.scope == "local"
        noisy = self._noisy(state, problem)
        rows = nearby_rows(state, state.best, noisy) if local else spread_rows(state)
        evidence = Evidence.fit(
            state, rows, window.scope, not self.published, self.axes(state, window)
        )

        belief = evidence.belief(state, problem)
        points = [self.choose(state, belief, window, rng)]
        while len(points) < self.batch:
            belief = belief.expecting(points[-1])
            points.append(self.choose(state, belief, window, rng))
        new = self._observe(state, evaluator, np.array(points))

        former, before = state.best, state.objective
        # A global fit is too coarse to reorder what local ones have ranked.
        coarse = bool(self.local_steps) and not local
        rivals = np.union1d([former] if coarse else rows, new)
        self._crown(state, problem, rivals, new, evidence)
        _count_repeats(state, before, new)
        self._resize(state, problem, former, window, evidence)
        state.steps += 1
        return state

    def choose(
        self, state: KGState, belief: Belief, window: Window, rng: np.random.Generator
    ) -> Vector:
        """The next point to evaluate."""
        return belief.choose(self.offer(belief, window, rng), self.confidence, self.published)

    def offer(self, belief: Belief, window: Window, rng: np.random.Generator) -> Matrix:
        """A Latin hypercube; unless `published`, half is a cloud about the mean's optimum."""
        assert self.alternatives is not None
        lower, upper, scope = window
        points = latin_hypercube(rng, self.alternatives, lower, upper)
        if self.published:
            return points
        start = belief.best if scope == "local" else points[belief.objective.mean(points).argmin()]
        optimum, count = belief.predicted_optimum(start, lower, upper), (len(points) + 1) // 2
        sizes = (upper - lower) / lower.size**0.5 * 10 ** rng.uniform(-3, -0.3, (count, 1))
        sizes[0] = 0.0
        points[:count] = np.clip(
            optimum + sizes * rng.standard_normal((count, lower.size)), lower, upper
        )
        return points

    def axes(self, state: KGState, window: Window) -> Matrix | None:
        """Directions to try for the objective's lengths, besides those of the variables."""
        return None

    def _noisy(self, state: KGState, problem: Problem) -> bool:
        """Whether values need smoothing. Those on common samples compare as they are."""
        return problem.random and not self.estimator_for(problem, state.samples).shares_samples

    def _window(self, state: KGState) -> Window:
        turn = state.steps % ((self.local_steps or 0) + 1) == (self.local_steps or 0)
        if self.local_steps and state.repeats >= _REPEATS_TO_SETTLE:
            turn = state.steps % 4 > 0
        if turn:
            return Window(np.zeros(state.design.size), np.ones(state.design.size), "global")
        return self._local_window(state)

    def _local_window(self, state: KGState) -> Window:
        centre = state.points[state.best]
        lower, upper = np.clip([centre - state.radius, centre + state.radius], 0, 1)
        return Window(lower, upper, "local")

    def _mend(self, state: KGState, evaluator: Evaluator) -> bool:
        """Now and then, move a late point onto the equalities, each move half the last at most."""
        problem, former = evaluator.problem, state.best
        if self.published or self._noisy(state, problem):
            return False
        due = state.reach or len(state.points) - state.unmended >= _MEND_EVERY
        if not (due and any(constraint.equality for constraint in problem.constraints)):
            return False
        evaluator.reserve(self.value_cost(problem, state.samples))
        mend = best_mend(state, problem, state.reach or self.radius)
        state.unmended, state.reach = len(state.points), mend.length / 2 if mend else 0.0
        if mend is None:
            return False
        new = self._observe(state, evaluator, mend.point[None])
        self._crown(state, problem, np.union1d([former], new), new, None)
        moved = float(np.abs(state.points[state.best] - state.points[former]).max())
        state.radius = max(state.radius, min(1.5 * moved, self.radius))
        state.repeats *= moved < state.radius / 2
        return True

    def _explore(self, state: KGState, evaluator: Evaluator) -> KGState:
        """The initial design, a few points a step. While they fail, it closes in on the best."""
        space = evaluator.problem.space
        if state.waiting is None or not len(state.waiting):
            box = np.zeros(space.size), np.ones(space.size)
            if state.answered.size:
                box = self._local_window(state)[:2]
            state.waiting = latin_hypercube(evaluator.rng, self.initial or 1, *box)
            if not len(state.points):
                state.waiting[0] = (space.start - space.lower) / space.span
        count = max(self.batch, 4)
        new = self._observe(state, evaluator, state.waiting[:count])
        state.waiting = state.waiting[count:]
        self._crown(state, evaluator.problem, state.answered, new, None)
        if state.answered.size and state.failed[-3:].all():
            best = state.points[state.best]
            state.waiting, state.radius = (state.waiting + best) / 2, state.radius / 2
        return state

    def _observe(self, state: KGState, evaluator: Evaluator, points: Matrix) -> Indices:
        """Evaluate and record the points; return the rows of those that have an answer."""
        problem = evaluator.problem
        found = self.estimate(state, evaluator, _designs(points, problem))
        values, errors = found.values.copy(), np.nan_to_num(found.errors)
        if self.estimator_for(problem, state.samples).shares_samples:
            # The error is the same at all points, so no fit can average it away.
            inequality = np.array([False, *(not c.equality for c in problem.constraints)])
            values, errors = values + LIKELY * errors * inequality, np.zeros_like(errors)
        elif isinstance(problem.risks[0], Mean) and self.known_noise(problem, state.samples):
            errors[:, 0] = self.known_noise(problem, state.samples)
        values[~(np.abs(values) < _LARGEST_VALUE).all(axis=1)] = np.nan
        first = len(state.points)
        state.points = np.vstack([state.points, points])
        state.values = np.vstack([state.values, values])
        state.errors = np.vstack([state.errors, errors])
        return state.answered[state.answered >= first]

    def _crown(
        self, state: KGState, problem: Problem, rows: Indices, new: Indices, fit: Evidence | None
    ) -> None:
        """Answer with the best row that is likely feasible, or else the least violated."""
        rows = np.intersect1d(rows, state.answered)
        if not rows.size:
            return
        values, deviations = state.values[rows], state.errors[rows]
        if self._noisy(state, problem) and fit is not None:
            values, deviations = fit.smoothed(state, new, rows)
        misses = violations(values, deviations, problem)
        usual = np.median(np.abs(state.values[state.answered, 1:]), axis=0)
        total = np.sum(misses / np.where(usual > 0, usual, 1.0), axis=1)
        winner = np.lexsort((values[:, 0], total))[0]
        state.best, state.objective = int(rows[winner]), float(values[winner, 0])
        state.design = _designs(state.points[state.best], problem)
        worst = float(misses[winner].max(initial=0.0))
        state.infeasible = worst > 0
        state.message = f"no feasible design found; the best misses by {worst:.3g}" * (worst > 0)
        state.log = state.log | {"violation": worst, "radius": state.radius}

    def _resize(
        self, state: KGState, problem: Problem, former: int, window: Window, fit: Evidence
    ) -> None:
        """Widen the local box after a long step that paid, and narrow it after one that did not."""
        moved = np.abs(state.points[state.best] - state.points[former]).max()
        if window.scope == "global":
            state.radius = self.radius if moved > self.radius else max(state.radius, float(moved))
            return
        process = fit.processes[0]
        inside = ((process.points >= window.lower) & (process.points <= window.upper)).all(axis=1)
        noise = np.sqrt(process.noise + np.median(process.variances))
        flat = inside.sum() > 2 and process.values[inside].std() < 3 * noise
        drowned = flat and self._noisy(state, problem)
        if moved > state.radius / 2:
            state.radius = min(1.5 * state.radius, 0.5)
        elif moved < state.radius / 20 and not drowned:
            state.radius *= 0.75 ** min(self.batch / min(state.design.size + 1, 7), 1.0)
        if (
            state.radius < _LEAST_SAMPLED_RADIUS
            and self.samples_grow(problem)
            and problem.repeatable
        ):
            self._start_over(state)
        elif state.radius < _LEAST_RADIUS:
            state.radius = self.radius

    def _start_over(self, state: KGState) -> None:
        """These samples' optimum is found: go on with four times as many, from points about it."""
        rows = np.argsort(np.linalg.norm(state.points - state.points[state.best], axis=1))
        spread = np.linspace(0, rows.size - 1, self.initial or 1).astype(int)
        state.waiting, state.samples = state.points[rows[spread]], 4 * state.samples
        state.points, state.values, state.errors = (
            state.points[:0],
            state.values[:0],
            state.errors[:0],
        )
        state.radius, state.unmended, state.reach = self.radius / 2, 0, 0.0


def _count_repeats(state: KGState, before: float, new: Indices) -> None:
    """Count the steps that only met the best value again, since the last gain that mattered."""
    spread = np.quantile(state.values[state.answered, 0], 0.9) - state.objective
    trifle = min(1e-5 * abs(spread), 1e-4 * abs(state.objective))
    if state.infeasible or abs(before - state.objective) > trifle:
        state.repeats = 0
    elif (np.abs(state.values[new, 0] - state.objective) <= trifle).any():
        state.repeats += 1


def _designs(points: Matrix, problem: Problem) -> Matrix:
    space = problem.space
    designs = np.where(points == 1, space.upper, space.clip(space.lower + space.span * points))
    return np.where(points == (space.start - space.lower) / space.span, space.start, designs)
