"""What the stochastic gradient methods share: sampled gradients, a step rule and the bounds."""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

import numpy as np

from pdeopt.core.arrays import Array, Indices, Mask, Matrix, Vector
from pdeopt.core.model import HIGH
from pdeopt.core.settings import Positive
from pdeopt.optimizers.base import Optimizer, State
from pdeopt.optimizers.batch_estimate import even_bins, risk_averse
from pdeopt.optimizers.stochastic.loss import (
    is_plain,
    loss_gradients,
    loss_weights,
    penalties,
    recent_risks,
)
from pdeopt.optimizers.stochastic.step_rules import RULES, Rule, spans
from pdeopt.system.errors import require

if TYPE_CHECKING:
    from pdeopt.core.evaluator import Batch, BatchSums, Evaluator
    from pdeopt.core.problem import Problem

logger = logging.getLogger(__name__)

B = TypeVar("B", "Batch", "BatchSums")

_FIRST_BINS = 16  # the first batch tells the gradients' sizes, from the means of so many runs


@dataclass(kw_only=True)
class StochasticState(State):
    """What the estimator, the step rule and the loss each remember."""

    estimator: dict[str, Any] = field(default_factory=dict)
    rule: dict[str, Any] = field(default_factory=dict)
    loss: dict[str, Any] = field(default_factory=dict)
    lost: bool = False
    """Whether every evaluation at the design has just failed."""
    last_sound: Vector | None = None

    def solved_design(self) -> Vector | None:
        return self.last_sound


@dataclass(frozen=True, kw_only=True)
class StochasticGradient(Optimizer[StochasticState]):
    """The base of the SGD family: an estimator of the gradient, times a step rule.

    Not collective. See docs/methods/stochastic-gradient.md.

    Args:
        step: The step size eta. Under the rule "fixed" it is a factor on the gradient, once that is
            divided by the design's weights. Under "adagrad", "adam" and "rmsprop" it is the length
            of a move, in the variables' units. Under "distance" it is the first move, as a share of
            each variable's range. Default: the first move is 5% of the range, or 10% under
            "adagrad".
        rule: How a direction becomes a move: "fixed", "adagrad", "adam", "rmsprop" or "distance".
            Default: "fixed" if a `step` is given, and otherwise "distance", which scales itself.
        penalty: The weight kappa of the constraints' squared violations, in the objective's units
            over a constraint's squared. Default: 10 F / G^2, where F and G are the changes of the
            objective and of each constraint across the design space, by the first gradients.
    """

    columns = ("violation",)
    batch_settings: ClassVar[tuple[str, ...]] = ("samples",)

    step: Positive | None = None
    rule: Rule | None = None
    penalty: Positive | None = None

    def usual_rule(self, problem: Problem) -> Rule:
        """Choose the step rule when `rule` names none.

        Args:
            problem: The problem to solve.

        Returns:
            The rule's name.
        """
        return "distance" if self.step is None else "fixed"

    def check(self, problem: Problem) -> None:
        super().check(problem)
        if not (problem.random and risk_averse(problem)):
            return
        require(
            problem.gradients == "exact",
            f"{self.name} needs each sample's own gradient to minimize a risk measure, and this"
            " model only estimates that of the mean. Use snowpac, which needs values alone.",
        )
        require(
            self.batch_size > 1,
            f"{self.name} needs batches of at least 2 samples for a risk measure, to tell their"
            " spread from the design's progress. Use larger batches, or auto.",
        )

    def start(self, problem: Problem) -> StochasticState:
        return StochasticState(design=problem.space.start)

    def _gradients(
        self,
        state: StochasticState,
        evaluator: Evaluator,
        design: Vector,
        samples: Indices,
        level: int = HIGH,
    ) -> tuple[Matrix, Batch]:
        """The loss gradient h of each sample, NaN where it failed, and the batch behind them."""
        problem = evaluator.problem
        batch = _tried(state, evaluator, evaluator.evaluate, design, samples, level=level)
        state.lost = not batch.ok.any()
        if state.last_sound is None and not state.lost:
            sizes = np.abs(batch.gradients[batch.ok]).mean(axis=0)
            state.rule["spans"] = spans(problem.space, sizes)
        return loss_gradients(batch, level, problem, self.penalty, state.loss), batch

    def _mean_gradient(
        self, state: StochasticState, evaluator: Evaluator, samples: Indices
    ) -> tuple[Vector, Matrix]:
        """The mean of h at the design, or 0 if all samples failed, and the samples' values."""
        problem, first = evaluator.problem, state.last_sound is None

        def weigh(values: Matrix) -> Array:
            """The first batch is also summed without weights, to tell the gradients' sizes."""
            weights = loss_weights(values, HIGH, problem, state.loss)
            return np.stack([weights, *[np.ones_like(weights)] * first], axis=1)

        bins = even_bins(len(samples), _FIRST_BINS if first else 1)
        options = {"bins": bins, "weigh": None if is_plain(problem) else weigh}
        batch = _tried(state, evaluator, evaluator.sums, state.design, samples, **options)
        counts, sizes = batch.counts, None
        state.lost = not counts.any()
        if state.lost:
            return np.zeros(problem.space.size), batch.values
        sums = batch.gradients.reshape(bins.size, -1, *batch.gradients.shape[-2:])
        if first:
            sizes = np.abs(sums[counts > 0, -1] / counts[counts > 0, None, None]).mean(axis=0)
            state.rule["spans"] = spans(problem.space, sizes)
        kappa = penalties(sizes, problem, self.penalty, state.loss)
        return kappa @ sums[:, 0].sum(axis=0) / counts.sum(), batch.values

    def _mean_change(
        self, state: StochasticState, evaluator: Evaluator, anchor: Vector, samples: Indices
    ) -> Vector:
        """The mean of h at the design less h at the anchor, over the samples that give both."""
        problem, count = evaluator.problem, len(samples)

        def paired(values: Matrix) -> Mask:
            return succeeded(values[:count]) & succeeded(values[count:])

        def weigh(values: Matrix) -> Matrix:
            weights = loss_weights(values, HIGH, problem, state.loss, anchored=True)
            return np.where(np.tile(paired(values), 2)[:, None], weights, 0.0)

        unweighted = is_plain(problem) and not evaluator.failures.skip
        options = {"bins": (count, count), "weigh": None if unweighted else weigh}
        designs = np.stack([state.design, anchor])
        batch = _tried(state, evaluator, evaluator.sums, designs, np.tile(samples, 2), **options)
        state.lost = not batch.ok[:count].any()
        if not (pairs := paired(batch.values).sum()):
            return np.zeros(problem.space.size)
        here, there = penalties(None, problem, self.penalty, state.loss) @ batch.gradients
        return (here - there) / pairs

    def _move(self, state: StochasticState, problem: Problem, direction: Vector) -> None:
        """Step against the direction by the rule, within the bounds; or back after a failure."""
        if state.lost:
            if state.last_sound is not None:
                logger.info("%s goes halfway back: the model failed at this design", self.name)
                state.design = (state.design + state.last_sound) / 2
            return
        name = self.rule or self.usual_rule(problem)
        if state.last_sound is None:
            length = f"step={self.step:g}" if self.step else "a step scaled to the variables' spans"
            logger.info("%s follows the rule %r, with %s", self.name, name, length)
        space, state.last_sound = problem.space, state.design
        move = RULES[name](direction / space.weights, state.design, self.step, space, state.rule)
        state.design = space.clip(state.design - move)
        if not problem.random and not direction.any():
            state.converged, state.message = True, "the gradient is zero"


def _tried(
    state: StochasticState,
    evaluator: Evaluator,
    evaluate: Callable[..., B],
    designs: Array,
    samples: Indices,
    **options: Any,
) -> B:
    """Evaluate as a trial, if there is a design to step back to."""
    # Where failures are skipped they need no excuse, and keep counting against the policy.
    sound = None if evaluator.failures.skip else state.last_sound
    batch = evaluate(designs, samples, trial=sound is not None and "whole", **options)
    if sound is not None and not batch.ok.all():
        # A sample that fails before the step too is no fault of the step, and ends the run.
        evaluator.sums(sound, samples, options.get("level", HIGH))
    return batch


def record(state: StochasticState, problem: Problem, values: Matrix) -> None:
    """Put the mean of this iteration's high-fidelity values, or the risks, into the history."""
    latest = recent_risks(problem, state.loss) if risk_averse(problem) else row_mean(values, np.nan)
    state.objective = float(latest[0])
    state.log = {"violation": problem.violation(latest)} if problem.constraints else {}


def succeeded(rows: Matrix) -> Mask:
    return np.isfinite(rows[:, 0])


def row_mean(rows: Matrix, otherwise: float = 0.0) -> Vector:
    """The mean of the rows that did not fail."""
    good = rows[succeeded(rows)]
    return good.mean(axis=0) if len(good) else np.full(rows.shape[1], otherwise)


def sized(setting: int | None, usual: int, problem: Problem, least: int = 1) -> int:
    """A number of samples: as set, or the usual one, or the least where all samples are equal."""
    return setting or (max(usual, problem.least_batch) if problem.random else least)
