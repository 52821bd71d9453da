"""The Stochastic Arnoldi's Method (Hicken and Ashley): both variants' settings and loop."""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from pdeopt.core.arrays import Matrix, Vector
from pdeopt.core.optimality import optimality
from pdeopt.core.panels import Panel, Series
from pdeopt.core.settings import Count, NonNegative, Positive
from pdeopt.optimizers.base import SMALL_BATCH
from pdeopt.optimizers.multipliers import MultiplierMethod
from pdeopt.optimizers.probing import (
    FIRST_PROBE,
    Probe,
    conclude,
    doubtful_lengths,
    probed_lengths,
    shared_lengths,
)
from pdeopt.optimizers.restoration import Measurement
from pdeopt.optimizers.sam.adaptive import adaptive_step
from pdeopt.optimizers.sam.observer import Observer, Source, scale_of
from pdeopt.optimizers.sam.published import published_step
from pdeopt.optimizers.sam.state import SAMState, StepSettings
from pdeopt.system.errors import RunError, require

if TYPE_CHECKING:
    from pdeopt.core.evaluator import Evaluator
    from pdeopt.core.problem import Problem

logger = logging.getLogger(__name__)

_MOST_PAUSES = 10  # zero gradients on fresh samples, before a random one is believed
_MOST_GROWTH = 16  # of the samples, so that iterations stay affordable
_MISLED_PER_GROWTH = 4  # steps that gain on their own samples alone; fewer may be chance
_PUBLISHED_DIRECTIONS = 16  # m in the paper's trials
_PUBLISHED_RANK = 4  # r in the same
# Arnoldi samples where curvature is exact and cheap; these span few variables.
_EXACT_DIRECTIONS = 8
_NOISY_DIRECTIONS = 4  # otherwise more iterations pay better than more directions
_DIVERGED_RADIUS = 1e30  # in diagonals of the design space: only an unbounded objective gets there
_LEAST_RADIUS = 1e-14  # of the centre's length: round-off
_LEAST_LENGTH = 1e-6  # in diagonals; it stands for that length near the origin
_SPELL = 3  # iterations between two updates of the multipliers
_PROBE_CUTS = (1.0, 0.03, 1e-3)  # shares of the probe that tells a large slope, while it fails


@dataclass(frozen=True, kw_only=True)
class SAM(MultiplierMethod[SAMState]):
    """Trust-region steps on Arnoldi samples, for noisy or biased gradients in many variables.

    Hicken and Ashley's Stochastic Arnoldi's Method. An *Arnoldi sample* is a gradient at a short
    distance from the design, which shows the curvature in one direction. Below, L is the diagonal
    of the box of the variables' lengths. Not collective. See docs/methods/sam.md.

    Args:
        batch: The number m of Arnoldi samples in an iteration. Default: 8; or 4 under noise, unless
            common samples serve at most 8 variables; 16 if `published`.
        rank: The number r of eigenpairs that are kept, at most m. Default: m; at most 4 if
            `published`.
        radius: The distance alpha of the Arnoldi samples, in the units of a variable of median
            length. Default: from the noise, for each sample; L / 32 if `published`.
        step: The first trust radius Delta, in the same units. If `published` it is also the
            largest. Default: L / 10; 7 L if `published`.
        samples: The number of samples whose mean is taken at each point. They go out as one batch,
            so take a multiple of the ranks. It grows up to 16-fold once steps stop gaining on fresh
            ones. Default: 4, or 1 for a model with noise of its own, or what the risk measures
            need.
        tolerance: The gradient tau at which it stops and tests the design, as a share of the first
            gradient; if `published`, in the gradient's own units. Default: 1e-10 without noise; 0
            under noise or if `published`.
        gradients: Which fidelity gives them: "high" or "low", while values are always of high
            fidelity. "mixed" takes only the curvature from the low one. Default: "mixed" for a
            random model with exact gradients, a coarse level and over 8 variables; else "high", as
            always if `published` or directional.
        published: Whether to run the paper's Algorithm 3. Default: False.

    Example:
        >>> from pdeopt import minimize
        >>> rng = np.random.default_rng(0)
        >>> def measured(x):
        ...     return np.sum((x - 1) ** 2), 2 * (x - 1) + rng.normal(0, 0.1, x.size)
        >>> found = minimize(measured, np.zeros(20), SAM(), jac=True, budget=100)
        >>> bool(np.abs(found.x - 1).max() < 0.2)
        True
    """

    name: ClassVar[str] = "sam"
    columns: ClassVar[tuple[str, ...]] = ("trust_radius", "gradient_norm", "ratio")
    batch_settings = ("samples",)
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
        return self.samples or SMALL_BATCH

    def for_problem(self, problem: Problem) -> SAM:
        common, few = problem.smooth_on_common_samples, problem.space.size <= _EXACT_DIRECTIONS
        usual = _EXACT_DIRECTIONS if common and (few or not problem.random) else _NOISY_DIRECTIONS
        batch = self.batch or max(
            _PUBLISHED_DIRECTIONS if self.published else usual, self.rank or 0
        )
        least = max(
            problem.least_batch,
            SMALL_BATCH if problem.repeatable else 1,
            *(r.least_samples for r in problem.risks),
        )
        # Coarse curvature pays where the gradient's noise, not the curvature, limits a step.
        coarse = common and problem.random and len(problem.costs) > 1 and not few
        source: Source = "mixed" if coarse and not (self.published or self.directional) else "high"
        return replace(
            self,
            batch=batch,
            rank=self.rank or (min(_PUBLISHED_RANK, batch) if self.published else batch),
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
            for risk in problem.risks:
                risk.require_samples(self.samples or 1)

    def directions(self, problem: Problem) -> int:
        """Count the Arnoldi samples of an iteration.

        Args:
            problem: The problem to solve.

        Returns:
            The most that it takes: `batch`, or the number of variables if that is less.
        """
        return min(self.batch or 1, problem.space.size)

    def memory(self, problem: Problem) -> float:
        vectors = 7 * self.directions(problem) + 20 + 10 * len(problem.constraints)
        return 8.0 * problem.space.size * vectors

    def start(self, problem: Problem) -> SAMState:
        space = problem.space
        scale = np.ones(space.size) if self.published else scale_of(space, shared_lengths(space))
        return SAMState(
            design=space.start, scale=scale, centre=space.start / scale, bias=np.zeros(space.size)
        )

    def _step(self, state: SAMState, evaluator: Evaluator) -> None:
        samples, observer = self._samples(state), self._observer(state, evaluator)
        state.log = dict.fromkeys(self.columns, np.nan)
        if not state.gradient.size or state.pauses:
            state.move_to(*observer.observe(state.centre, trial=False))
            if not state.gradient.size:  # it failed, and the policy allows another try
                return
        if not (state.gradient * observer.free(state.centre, state.gradient)).any():
            # A random gradient must stay zero on fresh samples.
            state.pauses += 1
            if state.pauses >= (_MOST_PAUSES if evaluator.problem.random else 1):
                state.design = state.centre * state.scale
                state.converges(0.0, 0.0)
            return
        state.pauses, coasting = 0, state.coasting
        directions = self.directions(evaluator.problem)
        observer.reserve(*((1, 0) if coasting else (1 + evaluator.problem.random, directions)))
        settings = StepSettings(
            directions, self.rank, self.radius, self.step, self.tolerance, self.directional
        )
        (published_step if self.published else adaptive_step)(settings, state, observer)
        if (grown := self._samples(state)) > samples:
            logger.info("batches grow to %d samples: steps gain on their own samples alone", grown)
        state.iteration += not coasting
        state.log["trust_radius"] = state.trust_radius
        if state.trust_radius > _DIVERGED_RADIUS * max(observer.length, self.step or 0):
            raise RunError(f"{self.name} diverged: the objective falls without end. Give bounds.")
        least = _LEAST_RADIUS * max(
            float(np.linalg.norm(state.centre)), _LEAST_LENGTH * observer.length
        )
        collapsed = state.trust_radius < least
        if collapsed:
            state.converged, state.message = True, "no step in the trust region gains any more"
        if state.converged and state.outer is None:
            self._test_claim(state, evaluator, collapsed)

    def _test_claim(self, state: SAMState, evaluator: Evaluator, collapsed: bool) -> None:
        """The method's own reasons to stop are no proof: a steep start makes any gradient small."""
        found = self._optimality(state, evaluator)
        conclude(state, found, self.tolerance or 0.0, state.message)
        if state.stalled and not (collapsed or self.published or self.tolerance is not None):
            state.stalled, state.message, state.first_norm = False, "", 0.0

    def _observer(self, state: SAMState, evaluator: Evaluator) -> Observer:
        problem = evaluator.problem
        lengths = state.lengths if state.lengths.size else shared_lengths(problem.space)
        return Observer(
            evaluator,
            self._samples(state),
            self.gradients or "high",
            state.scale,
            float(np.linalg.norm(lengths / state.scale)),
            state.lagrangian(problem),
        )

    def _fit_lengths(self, state: SAMState, evaluator: Evaluator) -> Vector:
        space = evaluator.problem.space
        if not state.lengths.size:
            state.lengths = shared_lengths(space)
            if doubtful_lengths(space).any() and not self.published:

                def values(designs: Matrix) -> Matrix:
                    return np.array([self._measure(state, evaluator, x).values for x in designs])

                here = values(state.design[None])[0]
                if np.isfinite(here).all():
                    state.lengths = probed_lengths(
                        space, Probe.at(state.design, here, space, values)
                    )
                    state.scale = scale_of(space, state.lengths)
                    state.centre = state.design / state.scale
        return state.lengths

    def _spell_is_over(self, state: SAMState, steps: int) -> bool:
        return steps >= _SPELL and not state.coasting

    def _follow_update(self, state: SAMState, merit: float, move: Vector) -> None:
        state.gradient, state.pauses = np.zeros(0), 0
        if state.trust_radius:
            state.trust_radius = max(
                state.trust_radius, 2 * float(np.linalg.norm(move / state.scale))
            )

    def _measure(self, state: SAMState, evaluator: Evaluator, design: Vector) -> Measurement:
        return Measurement(design, *self._observer(state, evaluator).outputs(design, False)[:2])

    def _gradients(self, state: SAMState, evaluator: Evaluator, at: Measurement) -> Matrix:
        return self._observer(state, evaluator).outputs(at.design, True)[2]

    def _optimality(self, state: SAMState, evaluator: Evaluator) -> float:
        """With the gradients a short way off to tell what a large slope is."""
        problem, observer = evaluator.problem, self._observer(state, evaluator)
        space, design = problem.space, state.design
        values, _, gradients = observer.outputs(design, True)
        lengths = state.lengths if state.lengths.size else shared_lengths(space)
        lengths = np.maximum(lengths, FIRST_PROBE * np.abs(design - space.start))
        move = FIRST_PROBE * lengths * evaluator.rng.choice([-1.0, 1.0], design.size)
        move = np.where(space.clip(design + move) == design + move, move, -move)
        for cut in _PROBE_CUTS:
            reference = observer.outputs(space.clip(design + cut * move), True)[2]
            if np.isfinite(reference).all():
                break
        return optimality(problem, design, values, gradients, reference)

    def _samples(self, state: SAMState) -> int:
        return (self.samples or 1) * min(1 + state.misled // _MISLED_PER_GROWTH, _MOST_GROWTH)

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

    It does not take `gradients="mixed"`. Not collective. See docs/methods/sam.md.

    Example:
        >>> from pdeopt import minimize
        >>> def biased(x):
        ...     return [1, 3] @ (x - 1) ** 2, [2, 6] * (x - 1) + 0.5
        >>> minimize(biased, [0.0, 3.0], DirectionalSAM(), jac=True, budget=100).x.round(2)
        array([1., 1.])
    """

    name: ClassVar[str] = "sam-directional"
    directional: ClassVar[bool] = True
