"""The Stochastic Arnoldi's Method (Hicken and Ashley): settings and state of both variants."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from pdeopt.arrays import Indices, Vector
from pdeopt.errors import RunError, require
from pdeopt.optimizers.base import Optimizer, State
from pdeopt.optimizers.sam.adaptive import adaptive_step
from pdeopt.optimizers.sam.data import Observer, Point, Source, scale_of, shares_samples
from pdeopt.optimizers.sam.published import published_step
from pdeopt.panels import Panel, Series
from pdeopt.settings import Count, NonNegative, Positive

if TYPE_CHECKING:
    from pdeopt.evaluator import Evaluator
    from pdeopt.problem import Problem

_MOST_PAUSES = 10
_MOST_GROWTH = 16


def _empty() -> Vector:
    return np.zeros(0)


@dataclass(kw_only=True)
class SAMState(State):
    """The iterate `centre` is a design over `scale`; gradients and lengths are in those units."""

    scale: Vector
    centre: Vector
    gradient: Vector = field(default_factory=_empty)
    numbers: Indices = field(default_factory=lambda: np.zeros(0, dtype=int))
    """The samples that gave `objective` and `gradient` at the centre."""
    trust_radius: float = 0.0
    eigenvalues: Vector = field(default_factory=_empty)
    iteration: int = 0
    pauses: int = 0
    """Zero gradients in a row."""

    # The published algorithm needs nothing below.
    first_norm: float = 0.0
    last_step: Vector = field(default_factory=_empty)
    reach: float = 0.0
    """The likely length of the next step."""
    stiffness: Vector = field(default_factory=_empty)
    """|H z| for each of the last sampled directions z."""
    noise: Vector = field(default_factory=lambda: np.zeros(2))
    """The deviations of a value and of a gradient's component, from `repeats` repeats."""
    repeats: int = 0
    jitter: float = 0.0
    """If the data repeat but are rough, the distance at which their errors are new."""
    bias: Vector
    """The gradient's systematic error, as far as values have shown it."""
    anchor: Vector = field(default_factory=_empty)
    """The centre when the bias was last measured."""
    rejected: bool = False
    misled: int = 0
    """How many steps gained on their own samples alone."""
    averaged: int = 0
    """How many iterates `design` is the mean of."""

    def move_to(self, point: Point) -> None:
        """Make the point the centre, unless its evaluation failed."""
        if point.ok:
            self.centre, self.numbers = point.x, point.numbers
            self.objective, self.gradient = point.value, point.gradient

    def at_centre(self) -> Point:
        return Point(self.centre, self.objective, self.gradient, self.numbers)

    def converges(self, norm: float, tolerance: float) -> bool:
        """The test on the model's gradient."""
        self.log["gradient_norm"] = norm
        if norm <= tolerance:
            self.converged = True
            self.message = f"the gradient is {'within the tolerance' if norm else 'zero'}"
        return self.converged


@dataclass(frozen=True, kw_only=True)
class SAM(Optimizer[SAMState]):
    """Trust-region steps on Arnoldi samples, for noisy or biased gradients in many variables.

    Each iteration takes `batch` (m) Arnoldi samples at the distance `radius` (alpha), and keeps
    `rank` (r) eigenpairs. `step` is the first trust radius (Delta). Each point is a mean over
    `samples` samples, and more once steps stop gaining on fresh ones. It stops when the model's
    gradient falls to `tolerance` (tau) times the first one, or if `published`, to `tolerance`.

    `gradients` is "high" or "low" for the fidelity that gives them, while values are always of
    high fidelity; "mixed" takes only the curvature from the low fidelity. None adapts a setting to
    the problem. `published` runs the paper's Algorithm 3.
    """

    name: ClassVar[str] = "sam"
    columns: ClassVar[tuple[str, ...]] = ("trust_radius", "gradient_norm", "ratio")
    takes_constraints: ClassVar[bool] = False
    directional: ClassVar[bool] = False

    batch: Count | None = None
    rank: Count | None = None
    radius: Positive | None = None
    step: Positive | None = None
    samples: Count | None = None
    tolerance: NonNegative | None = None
    gradients: Source | None = None
    published: bool = False

    def validate(self) -> None:
        require(
            (self.rank or 0) <= (self.batch or np.inf),
            f"{self.name}: rank={self.rank} is above the number of Arnoldi samples,"
            f" batch={self.batch}. Each sample gives one eigenpair: lower rank or raise batch.",
        )
        require(
            self.gradients != "mixed" or not (self.published or self.directional),
            f"{self.name}: gradients='mixed' gives no values at the Arnoldi samples, which the"
            " published and the directional variants need. Use 'high' or 'low'.",
        )

    @property
    def batch_size(self) -> int:
        return self.samples or 4

    def for_problem(self, problem: Problem) -> SAM:
        common, few = shares_samples(problem), problem.space.size <= 8
        usual = 8 if common and (few or not problem.random) else 4
        batch = self.batch or max(16 if self.published else usual, self.rank or 0)
        least = max(4 if problem.repeatable else 1, problem.risks[0].least_samples)
        # Coarse curvature pays where the gradient's noise, not the curvature, limits a step.
        coarse = common and problem.random and len(problem.costs) > 1 and not few
        source: Source = "mixed" if coarse and not (self.published or self.directional) else "high"
        return replace(
            self,
            batch=batch,
            rank=self.rank or (min(4, batch) if self.published else batch),
            samples=(self.samples or least) if problem.random else 1,
            gradients=self.gradients or source,
        )

    def check(self, problem: Problem) -> None:
        super().check(problem)
        require(
            self.gradients == "high" or len(problem.costs) > 1,
            f"{self.name}: gradients={self.gradients!r} needs a low fidelity, and the model has"
            " only one. Give it a coarse mesh, or use gradients='high'.",
        )
        if problem.random:
            problem.risks[0].require_samples(self.samples or 1)

    def directions(self, problem: Problem) -> int:
        """The most Arnoldi samples that an iteration takes."""
        return min(self.batch or 1, problem.space.size)

    def memory(self, problem: Problem) -> float:
        return 8.0 * problem.space.size * (7 * self.directions(problem) + 20)

    def start(self, problem: Problem) -> SAMState:
        space = problem.space
        scale = np.ones(space.size) if self.published else scale_of(space)
        return SAMState(
            design=space.start, scale=scale, centre=space.start / scale, bias=np.zeros(space.size)
        )

    def advance(self, state: SAMState, evaluator: Evaluator) -> SAMState:
        samples = (self.samples or 1) * min(1 + state.misled // 4, _MOST_GROWTH)
        observer = Observer(evaluator, samples, self.gradients or "high", state.scale)
        state.log = dict.fromkeys(self.columns, np.nan)
        if not state.gradient.size or state.pauses:
            state.move_to(*observer.observe(state.centre))
            if not state.gradient.size:  # it failed, and the policy allows another try
                return state
        if not (state.gradient * observer.free(state.centre, state.gradient)).any():
            # A random gradient must stay zero on fresh samples.
            state.pauses += 1
            if state.pauses == (_MOST_PAUSES if evaluator.problem.random else 1):
                state.design = state.centre * state.scale
                state.converges(0.0, 0.0)
            return state
        state.pauses = 0
        observer.reserve(1 + evaluator.problem.random, self.directions(evaluator.problem))
        (published_step if self.published else adaptive_step)(self, state, observer)
        state.iteration += 1
        state.log["trust_radius"] = state.trust_radius
        if state.trust_radius > 1e30 * max(observer.length, self.step or 0):
            raise RunError(f"{self.name} diverged: the objective falls without end. Give bounds.")
        least = 1e-14 * max(float(np.linalg.norm(state.centre)), 1e-6 * observer.length)
        if state.trust_radius < least:
            state.converged, state.message = True, "no step in the trust region gains any more"
        return state

    def diagnostics(self, state: SAMState, problem: Problem) -> list[Panel]:
        sizes = np.sort(np.abs(state.eigenvalues[state.eigenvalues != 0]))[::-1]
        if not sizes.size:
            return []
        series = (Series(np.arange(1.0, sizes.size + 1), sizes, style="points"),)
        title = "Curvatures of the last model"
        return [Panel(title, series, x_label="number", y_label="|eigenvalue|", log_y=True)]


@dataclass(frozen=True, kw_only=True)
class DirectionalSAM(SAM):
    """SAM with slopes from the sampled values, which no bias of the gradients can spoil.

    The settings are those of `SAM`.
    """

    name: ClassVar[str] = "sam-directional"
    directional: ClassVar[bool] = True
