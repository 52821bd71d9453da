"""STARS (Chen and Wild): random directional derivatives, on chords that suit the noise."""

from __future__ import annotations

import logging
import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal, TypeVar

import numpy as np

from pdeopt.core.arrays import Matrix, Vector
from pdeopt.core.settings import Count, NonNegative, Positive
from pdeopt.optimizers.base import DEFAULT_BUDGET, SMALL_BATCH
from pdeopt.optimizers.multipliers import MultiplierMethod, MultiplierState
from pdeopt.optimizers.probing import (
    DIFFERENCE_STEP,
    FIRST_PROBE,
    Probe,
    conclude,
    doubtful_lengths,
    noise_level,
    probed_lengths,
    shared_lengths,
)
from pdeopt.optimizers.restoration import Measurement
from pdeopt.optimizers.stars.lines import first_sweep, next_sweep, resized, search_lines
from pdeopt.optimizers.stars.probes import (
    LONGEST_PROBE,
    ROUND_OFF,
    SIGNAL_TO_NOISE,
    Neighbourhood,
    measure_curvature,
    measure_noise,
    step_curvature,
)
from pdeopt.optimizers.value_based import ValueBased, ValueState
from pdeopt.system.errors import require

if TYPE_CHECKING:
    from pdeopt.core.evaluator import Evaluator
    from pdeopt.core.problem import Problem

logger = logging.getLogger(__name__)

_STALLS_TO_CONVERGE = 3  # epochs; random directions can be unlucky for one or two
_LEAST_VALUES = 200  # the default budget affords so many values, however many samples each takes
_ALLOWED_RISE = 6  # in deviations of the noise; a step that rises more has surely overshot
_SIGNIFICANT = 2  # deviations by which an epoch must gain
_RESOLUTION = 1e3  # the shortest probe, in round-offs of the design: three digits of its length
_MOST_LIPSCHITZ_RISE = 10  # the factor by which one step may raise L_1
_LIPSCHITZ_ERRORS = 3  # L_1 stays so many errors above a curvature, as too low a one diverges
_LIPSCHITZ_DECAY = 0.5  # slow: by about e^-2 an epoch, in which all directions are met
_RETRY_STEP = 0.03  # of a range, times the square of the failures at the start
_CALIBRATION_LINES = 3  # a few, since steps go on to correct L_1 for free
_NOISE_PROBES = 3  # for the line search, which needs only the noise's order of size
_SWEEPS_IN_AN_EPOCH = 3  # of the line search: one may be unlucky
_SWEEPS_IN_A_SPELL = 2  # between two updates of the multipliers


@dataclass(kw_only=True)
class STARSState(ValueState, MultiplierState):
    """Lengths, directions and `lipschitz` refer to the variables over `scale`."""

    scale: Vector
    anchor: Vector
    """The design at which this epoch began; an epoch of `age` steps is judged by its progress."""
    age: int = 0
    stalls: int = 0
    first_value: float = math.nan
    calibrated: bool = False
    noise: float = math.nan
    """The values' deviation; relative to the value if the noise is multiplicative."""
    lipschitz: float = math.nan
    radius: float = LONGEST_PROBE
    """The longest step that may be tried next."""
    basis: Matrix | None = None
    """Orthonormal columns that span the directions; None for all variables."""

    # The line search's sweep.
    probes: Matrix | None = None
    bends: list[float] = field(default_factory=list)
    """The second differences along those of the `probes` that have had their turn."""
    sweep_start: Vector | None = None
    sweep_value: float = math.nan
    noise_level: float = math.nan
    """The size of the objective where `noise` was measured."""

    @property
    def begun(self) -> bool:
        return not math.isnan(self.first_value) or self.age > 0

    @property
    def dimension(self) -> int:
        return self.design.size if self.basis is None else self.basis.shape[1]


T = TypeVar("T", bound=STARSState)


@dataclass(frozen=True, kw_only=True)
class STARS(ValueBased[T], MultiplierMethod[T]):
    """Random search along noisy directional derivatives; needs no gradients and no bounds.

    Not collective. See docs/methods/stars.md.

    Args:
        step: A factor on the paper's step h. A larger one is faster far from the optimum, and ends
            noisier. Default: 1.0.
        batch: The number of directions in a step, which are probed together. Default: 1.
        noise: The standard deviation sigma of a value: in the objective's units, or as a share of
            the value if it is multiplicative. Default: measured.
        noise_kind: "additive" or "multiplicative". Default: "additive".
        lipschitz: The gradient's Lipschitz constant L_1, in the objective's units over the
            variables' squared. Giving it turns the scaling of the variables off. Default: measured.
        tolerance: Without noise the run ends after three epochs that each gain less than this share
            of all that was gained. Default: 1e-12.
        line_search: Whether each step goes to the minimum of a parabola along its direction, in
            place of the paper's step. Default: it does, unless `step`, `lipschitz` or `published`
            is set.
        published: Whether to follow the paper: take every step, never lower L_1, measure the noise
            once, and neither scale the variables nor share samples. Default: False.

    Example:
        >>> from pdeopt import minimize
        >>> minimize(lambda x: np.sum((x - 1) ** 2), np.zeros(3), STARS(), budget=100).x.round(2)
        array([1., 1., 1.])
    """

    step: Positive = 1.0
    batch: Count = 1
    noise: NonNegative | None = None
    noise_kind: Literal["additive", "multiplicative"] = "additive"
    lipschitz: Positive | None = None
    tolerance: NonNegative = 1e-12
    line_search: bool | None = None

    name = "stars"
    columns = ("noise", "lipschitz", "dimension")

    def validate(self) -> None:
        super().validate()
        require(
            self.noise_kind == "additive" or (self.noise or 0) < 1,
            f"multiplicative noise is a share of the value, so noise={self.noise} must be below 1.",
        )
        require(
            not (self.line_search and (self.published or self.name != "stars")),
            "line_search=True is for stars alone, and not as published.",
        )

    @property
    def _searches_lines(self) -> bool:
        by_paper = self.published or self.lipschitz or self.step != 1 or self.name != "stars"
        return not by_paper if self.line_search is None else self.line_search

    @property
    def batch_size(self) -> int:
        return self.batch * (self.samples or SMALL_BATCH)

    def default_budget(self, problem: Problem) -> float:
        return max(DEFAULT_BUDGET, _LEAST_VALUES * self.value_cost(problem))

    def start(self, problem: Problem) -> T:
        return self._first_state(problem, STARSState)

    def _step(self, state: T, evaluator: Evaluator) -> None:
        if not math.isfinite(state.objective):
            self._evaluate_start(state, evaluator)
        elif not state.calibrated:
            self._calibrate(state, evaluator)
        else:
            (self._search_lines if self._searches_lines else self._move)(state, evaluator)
            if state.age >= self._epoch(state) and not self.published:
                self._judge_epoch(state, evaluator)
        state.log = {name: getattr(state, name) for name in self.columns}

    def _epoch(self, state: T) -> float:
        """The steps after which progress is judged."""
        if self._searches_lines:
            return _SWEEPS_IN_AN_EPOCH * math.ceil((state.dimension + 1) / self.batch)
        # In so many of the paper's steps a round bowl's depth falls by a factor of e^2.
        return 4 * ((state.dimension + 3) / self.batch + 1)

    def _search_lines(self, state: T, evaluator: Evaluator) -> None:
        """The next `batch` lines of the sweep; after its last, draw a new one."""
        if state.probes is None:
            state.probes = first_sweep(state.design.size, FIRST_PROBE, evaluator.rng)
            state.sweep_start, state.sweep_value = state.design, state.objective
        due = state.probes[len(state.bends) :][: self.batch]
        evaluator.reserve((2 * len(due) + 1) * self.value_cost(evaluator.problem, state.samples))
        around, noise = self._neighbourhood(state, evaluator), self._deviation(state)
        step, value, bends = search_lines(around, due, state.objective, noise)
        self._take(state, evaluator.problem, step, value)
        state.age, state.bends = state.age + 1, state.bends + bends.tolist()
        if len(state.bends) < len(state.probes):
            return
        assert state.sweep_start is not None
        bends, lengths = np.array(state.bends), np.linalg.norm(state.probes, axis=1)
        if self._searches_lines:
            state.lipschitz = float(np.nan_to_num(bends / lengths**2).max())
        gain = state.sweep_value - state.objective
        probes = resized(state.probes, bends, gain, self._deviation(state), state.radius)
        probes *= np.maximum(self._resolution(state) / np.linalg.norm(probes, axis=1), 1.0)[:, None]
        progress = (state.design - state.sweep_start) / state.scale
        around = self._neighbourhood(state, evaluator)
        state.probes, state.bends = next_sweep(probes, progress, around, evaluator.rng), []
        state.sweep_start, state.sweep_value = state.design, state.objective

    def _move(self, state: T, evaluator: Evaluator) -> None:
        """Algorithms 1 and 2 of the paper."""
        evaluator.reserve((self.batch + 1) * self.value_cost(evaluator.problem, state.samples))
        state.age += 1
        around, j = self._neighbourhood(state, evaluator), state.dimension
        mu = self._smoothing(state, j)
        h = self.step / (4 * state.lipschitz * ((j + 3) / self.batch + 1))

        probes = around.inward(mu * self._directions(state, around, evaluator.rng, self.batch))
        rises = around.values(probes) - state.objective
        probes, rises = probes[np.isfinite(rises)], rises[np.isfinite(rises)]
        weights = -h * rises / mu**2 / max(rises.size, 1)
        length = float(np.linalg.norm(weights @ probes))
        if length > state.radius and not self.published:
            weights, length = weights * state.radius / length, state.radius
        step = np.clip(weights @ probes, around.lower, around.upper)
        if not rises.size or not (step.any() or evaluator.problem.random):
            return
        value = float(around.values(step[None])[0])

        change, noise = value - state.objective, self._deviation(state)
        if self.lipschitz is None and math.isfinite(value) and (step == weights @ probes).all():
            self._learn_lipschitz(state, *step_curvature(probes, rises, weights, change, noise))
        if change <= _ALLOWED_RISE * noise or (self.published and math.isfinite(value)):
            self._take(state, evaluator.problem, step, value)
        elif length:
            state.radius = max(length / 2, mu)

    def _smoothing(self, state: T, j: int) -> float:
        """The paper's mu: equations 18 and 19."""
        factor = 8.0 if self.noise_kind == "additive" else 16 / (1 + 3 * state.noise**2)
        mu = (factor * j / (j + 6) ** 3) ** 0.25 * (self._deviation(state) / state.lipschitz) ** 0.5
        mu = mu if self.published else min(mu, LONGEST_PROBE / j**0.5)
        return max(mu, self._resolution(state))

    def _resolution(self, state: T) -> float:
        return _RESOLUTION * ROUND_OFF * float(np.abs(state.design / state.scale).max()) or 1e-100

    def _deviation(self, state: T) -> float:
        """The noise in the values near the design, round-off at least."""
        size = abs(state.objective)
        noise = state.noise * (1.0 if self.noise_kind == "additive" else size)
        if state.noise_level > 0:  # it falls with the objective, until a stall has it measured anew
            noise *= min(noise_level(size, noise) / state.noise_level, 1.0)
        return max(noise, ROUND_OFF * size) or ROUND_OFF * abs(state.first_value) or 1e-100

    def _directions(
        self, state: T, around: Neighbourhood, rng: np.random.Generator, count: int
    ) -> Matrix:
        draws = rng.standard_normal((count, state.dimension))
        if state.basis is not None:
            return draws @ state.basis.T
        # A slope that presses on a bound never fades, and would shake all other variables. So a
        # variable at its bound rests, but for turns of its own.
        resting = (around.lower == 0) | (around.upper == 0)
        if resting.any():
            draws[:, resting] = 0.0
            for draw, turn in zip(draws, rng.integers(resting.size, size=count), strict=True):
                if resting[turn]:
                    draw[:], draw[turn] = 0.0, math.sqrt(resting.size)
        return draws

    def _take(self, state: T, problem: Problem, step: Vector, value: float) -> None:
        state.design = _displaced(state, problem, step)
        state.objective = value
        state.radius = max(state.radius, 2 * float(np.linalg.norm(step)))

    def _learn_lipschitz(self, state: T, curvature: float, error: float) -> None:
        known = state.lipschitz
        if curvature > max(known, SIGNAL_TO_NOISE * error):
            # One jump in the values must not freeze the search.
            state.lipschitz = (
                curvature if self.published else min(curvature, _MOST_LIPSCHITZ_RISE * known)
            )
        elif curvature + _LIPSCHITZ_ERRORS * error < known and not self.published:
            state.lipschitz = max(
                curvature + _LIPSCHITZ_ERRORS * error,
                known * (1 - _LIPSCHITZ_DECAY / (state.dimension + 4)),
            )

    def _evaluate_start(self, state: T, evaluator: Evaluator) -> None:
        """Evaluate the design; while that fails, ever farther ones."""
        around = self._neighbourhood(state, evaluator)
        draw = evaluator.rng.standard_normal((1, state.design.size))
        offset = around.inward(min(_RETRY_STEP * state.age**2, 1.0) * draw)
        value = float(around.values(offset)[0])
        state.age += 1
        if math.isfinite(value):
            self._take(state, evaluator.problem, offset[0], value)
            state.anchor, state.age = state.design, 0
            state.first_value = value if math.isnan(state.first_value) else state.first_value

    def _calibrate(self, state: T, evaluator: Evaluator) -> None:
        """Find the noise by ECNoise, and L_1 by second differences."""
        around = self._neighbourhood(state, evaluator)
        lines = evaluator.rng.standard_normal((_CALIBRATION_LINES, state.dimension))
        lines = lines if state.basis is None else lines @ state.basis.T
        lines /= np.linalg.norm(lines, axis=1, keepdims=True)
        level = logging.DEBUG if state.stalls else logging.INFO  # every stalled epoch measures anew
        if self.noise is not None:
            state.noise = self.noise
        else:
            noise = self.known_noise(evaluator.problem, state.samples)
            if noise is None:
                noise = math.nan if self._searches_lines else measure_noise(around, lines[0])
            if math.isnan(noise):  # a single failure spoils a line of ECNoise
                noise = self._measure_scatter(state, evaluator.problem, around)
            noise /= 1.0 if self.noise_kind == "additive" else max(abs(state.objective), noise) or 1
            state.noise = float(np.nan_to_num(state.noise if math.isnan(noise) else noise))
        if self._searches_lines:
            state.calibrated = True
            logger.log(level, "takes the noise as %.3g", state.noise)
            return
        state.lipschitz = self.lipschitz or measure_curvature(
            around,
            lines[: state.dimension],
            state.objective,
            self._deviation(state),
            state.lipschitz,
        )
        if state.outer and not self.lipschitz:  # the lines may have missed a constraint's wall
            wall = state.outer["curvature"] * np.max(state.scale / state.outer["lengths"]) ** 2
            state.lipschitz = float(np.maximum(state.lipschitz, wall))
        state.calibrated = math.isfinite(state.lipschitz)
        logger.log(level, "takes the noise as %.3g, and L_1 as %.3g", state.noise, state.lipschitz)

    def _measure_scatter(self, state: T, problem: Problem, around: Neighbourhood) -> float:
        """The noise, from a few values: ECNoise would cost as much as some sweeps."""
        probe = Probe(
            lambda offsets: around.values(offsets)[:, None],
            np.array([state.objective]),
            around.lower,
            around.upper,
        )
        lengths = np.ones(state.design.size)
        if state.probes is not None:
            lengths = np.minimum(np.linalg.norm(state.probes, axis=0) / FIRST_PROBE, 1.0)
        noise = float(probe.scatter(lengths, _NOISE_PROBES, problem.repeatable)[0][0])
        if self.noise_kind == "additive" and self._searches_lines:
            state.noise_level = noise_level(state.objective, noise)
        return noise

    def _judge_epoch(self, state: T, evaluator: Evaluator) -> None:
        """After an epoch without clear progress: measure the constants anew, on more samples."""
        problem = evaluator.problem
        pair = self.estimate(state, evaluator, np.array([state.anchor, state.design]))
        before, now = state.lagrangian(problem)(pair.values)
        gain, error = float(before - now), float(pair.difference(0, 1)[1][0])
        noise = self._deviation(state)
        negligible = self.tolerance * abs(state.first_value - state.objective)
        state.anchor, state.age = state.design, 0
        if np.isfinite(now):
            state.objective = float(now)
        if gain > _SIGNIFICANT * max(noise, np.nan_to_num(error)) + negligible:
            state.stalls = 0
            return
        state.calibrated = False
        state.stalls += 1
        if self.samples_grow(problem) and (
            state.stalls > 1 or gain > _SIGNIFICANT * noise + negligible
        ):
            state.samples, state.objective = 2 * state.samples, math.nan
            logger.info("takes %d samples a value: the gains are within their error", state.samples)
        elif not (problem.random or problem.constraints) and state.stalls >= _STALLS_TO_CONVERGE:
            state.message = "the objective no longer falls"
            # Near a minimum the objective's error is the square of the design's.
            conclude(state, self._optimality(state, evaluator), self.tolerance**0.5, state.message)

    def _fit_lengths(self, state: T, evaluator: Evaluator) -> Vector:
        space = evaluator.problem.space
        if self.published or self.lipschitz:
            return shared_lengths(space)
        if doubtful_lengths(space).any() and not state.begun:
            here = self._measure(state, evaluator, state.design).values
            if np.isfinite(here).all():
                scale = probed_lengths(space, self.probe(state, evaluator, state.design, here))
                if state.basis is not None:
                    state.basis = np.linalg.qr(state.basis * (state.scale / scale)[:, None])[0]
                state.scale = scale
        return state.scale

    def _spell_is_over(self, state: T, steps: int) -> bool:
        if state.probes is None or not self._searches_lines:
            return steps >= self._epoch(state)
        return not state.bends and steps * self.batch >= _SWEEPS_IN_A_SPELL * len(state.probes)

    def _follow_update(self, state: T, merit: float, move: Vector) -> None:
        state.sweep_value = merit
        if not state.begun:
            state.first_value = merit

    def _measure(self, state: T, evaluator: Evaluator, design: Vector) -> Measurement:
        found = self.estimate(state, evaluator, design[None])
        # The error that common samples leave is the same at neighbouring designs.
        shared = self.estimator_for(evaluator.problem, state.samples).shares_samples
        return Measurement(design, found.values[0], np.where(shared, 0.0, found.errors[0]))

    def _gradients(self, state: T, evaluator: Evaluator, at: Measurement) -> Matrix:
        step = FIRST_PROBE if at.errors.any() else DIFFERENCE_STEP
        probe = self.probe(state, evaluator, at.design, at.values)
        return probe.axes(step * self._lengths(state, evaluator.problem)).slopes

    def _optimality(self, state: T, evaluator: Evaluator) -> float:
        here = self._measure(state, evaluator, state.design).values
        probe, problem = self.probe(state, evaluator, state.design, here), evaluator.problem
        return probe.optimality(problem, state.design, self._lengths(state, problem))

    def _lengths(self, state: T, problem: Problem) -> Vector:
        return shared_lengths(problem.space) if self.published or self.lipschitz else state.scale

    def _neighbourhood(self, state: T, evaluator: Evaluator) -> Neighbourhood:
        space = evaluator.problem.space
        return Neighbourhood(
            (space.lower - state.design) / state.scale,
            (space.upper - state.design) / state.scale,
            lambda offsets: self._values(state, evaluator, offsets),
        )

    def _values(self, state: T, evaluator: Evaluator, offsets: Matrix) -> Vector:
        designs = _displaced(state, evaluator.problem, offsets)
        return state.lagrangian(evaluator.problem)(self.estimate(state, evaluator, designs).values)

    def _first_state(self, problem: Problem, kind: type) -> T:
        space = problem.space
        width = shared_lengths(space)
        scale = np.ones(space.size) if self.published or self.lipschitz else width
        return kind(
            design=space.start,
            anchor=space.start,
            scale=scale,
            radius=LONGEST_PROBE * float(np.linalg.norm(width / scale)),
            samples=self.first_samples(problem),
        )


def _displaced(state: STARSState, problem: Problem, offsets: Matrix) -> Matrix:
    """Designs at scaled offsets; one that reaches a bound lies exactly on it."""
    space, design, scale = problem.space, state.design, state.scale
    moved = np.where(
        offsets <= (space.lower - design) / scale, space.lower, design + scale * offsets
    )
    return space.clip(np.where(offsets >= (space.upper - design) / scale, space.upper, moved))
