"""A run's checks of itself: is the gradient right, and is the design stationary?"""

import logging
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from pdeopt.core.arrays import Matrix, Vector
from pdeopt.core.basis import Variables
from pdeopt.core.design_space import DesignSpace
from pdeopt.core.differences import LONGEST_STEP, compare_with_differences
from pdeopt.core.evaluator import Batch, Evaluator, Interrupted
from pdeopt.core.failures import Failures
from pdeopt.core.optimality import OPTIMAL, optimality, optimality_of_noise
from pdeopt.core.sampling import Stream
from pdeopt.core.scales import stated_lengths, usual_lengths
from pdeopt.driver.search import Search
from pdeopt.optimizers.batch_estimate import least_samples, risk_slopes, risk_values
from pdeopt.parallel.pool import Pool
from pdeopt.system.logs import timed

logger = logging.getLogger(__name__)

Entries = dict[str, Any]

_SHARES = 0.01 ** np.arange(4)  # of a move, tried in turn while the model cannot be solved there
_APART = 0.1  # of a variable's length: gradients this far off tell what a large slope is
_LEAST_SAMPLES, _MOST_SAMPLES = 8, 100  # to tell the noise at all; what a rough figure is worth
_MOST_NUMBERS = 2**24  # in the samples' gradients, so that the check takes little memory
_NOISE_DRAWS = 16
_DEVIATIONS = 3.0  # of the noise, beyond which a slope is real
_SKIP_ALL = Failures(skip=1.0)


class Checks:
    """Has evaluators of its own, so nothing here enters a run's cost, samples or failures.

    A check that fails or is stopped gives no figure, and raises nothing.
    """

    def __init__(self, search: Search, pool: Pool, should_stop: Callable[[], bool]) -> None:
        self._search, self._pool, self._should_stop = search, pool, should_stop
        self._applies = search.evaluator.problem.gradients == "exact"
        self._start: Entries | None = None

    def at_start(self) -> Entries | None:
        """The gradient's check at the start. A resumed run repeats it, with the same outcome."""
        if self._applies and self._start is None:
            start = self._search.evaluator.variables.full.start
            self._start = self._attempt(lambda: self._gradient(start, stage=0))
        return self._start

    def at_end(self, samples: int) -> Entries:
        """The summary's `checks`, for a design that `samples` fresh samples have judged."""
        if not self._applies:
            return unchecked()
        search, last = self._search, self._pool.model.stages - 1
        gradient = {
            "start": self.at_start(),
            "end": self._attempt(lambda: self._gradient(search.design, last)),
        }
        errors = [each["error"] for each in gradient.values() if each and each["error"] is not None]
        entries = {"gradient_error": max(errors, default=None), "gradient": gradient}
        return unchecked() | entries | (self._attempt(lambda: self._stationarity(samples)) or {})

    @timed("the checks")
    def _attempt(self, check: Callable[[], Entries | None]) -> Entries | None:
        try:
            return check()
        except Interrupted:
            logger.info("a check is left out, as the run must stop")
        except Exception as error:
            logger.info("a check could not be made: %s: %s", type(error).__name__, error)
        return None

    def _evaluator(self, variables: Variables, stage: int) -> Evaluator:
        own = self._search.evaluator
        problem, stream = (
            replace(own.problem, space=variables.space),
            Stream(own.stream.seed, "judge"),
        )
        evaluator = Evaluator(self._pool, problem, variables, stream, failures=_SKIP_ALL)
        evaluator.stage, evaluator.should_stop = stage, self._should_stop
        evaluator.anchor = own.anchor
        return evaluator

    def _gradient(self, design: Vector, stage: int) -> Entries | None:
        """A little aside: zeros and symmetry hide errors, and optima lie on kinks and bounds."""
        space = self._search.evaluator.variables.full
        evaluator = self._evaluator(Variables.whole(space), stage)
        evaluator.anchor = design  # the start may be far from the run's last meshes
        rng = np.random.default_rng(0)
        if (aside := _aside(evaluator, space, design, LONGEST_STEP, rng)) is None:
            return None
        point, lengths, batch = aside
        values, gradients = batch.values[0], batch.gradients[0]
        # Along its own signs an error in the gradient's size shows; at random, one in its pattern.
        signs = rng.choice([-1.0, 1.0], (2, space.size))
        signs[0] = np.where(gradients[0] == 0, signs[0], np.sign(gradients[0]))
        directions = signs * lengths * rng.uniform(0.2, 1, signs.shape)

        def function(points: Matrix) -> Matrix:
            return evaluator.evaluate(points, [0] * len(points), gradient=False, trial=True).values

        found = compare_with_differences(function, point, values, gradients, directions)
        outputs, told = np.array(evaluator.problem.outputs), np.isfinite(found.errors)
        return {
            "error": float(found.errors[told].max()) if told.any() else None,
            "wrong": outputs[found.wrong].tolist(),
            "untold": outputs[~told].tolist(),
            "solves": evaluator.ledger.evaluations[0],
        }

    def _stationarity(self, judged: int) -> Entries | None:
        """In the optimizer's variables, since no budget takes a design out of its basis."""
        search, rng = self._search, np.random.default_rng(0)
        evaluator = self._evaluator(search.evaluator.variables, self._pool.model.stages - 1)
        problem, design = evaluator.problem, search.state.design
        most = min(judged, _MOST_SAMPLES, _MOST_NUMBERS // (len(problem.risks) * design.size))
        count = max(most, _LEAST_SAMPLES, least_samples(problem)) if problem.random else 1
        batch = evaluator.evaluate(design, range(count))
        if 2 * batch.ok.sum() <= count:
            return None
        batch = Batch(batch.values[batch.ok], batch.gradients[batch.ok])
        if (aside := _aside(evaluator, problem.space, design, _APART, rng)) is None:
            return None
        values, errors = risk_values(batch.values, problem)
        shares = batch.gradients * risk_slopes(batch.values, problem)[:, :, None]
        gradients, count = shares.mean(axis=0), len(shares)
        pairs = zip(problem.risks, batch.values.T, strict=True)
        factors = np.array([np.abs(risk.slopes(own, own)).mean() for risk, own in pairs])
        reference = factors[:, None] * aside[2].gradients[0]
        # These few samples cannot tell such a constraint from an active one.
        values[1:] *= np.abs(values[1:]) > _DEVIATIONS * errors[1:]
        found = optimality(problem, design, values, gradients, reference)
        noise = np.zeros(1)
        if count > 1:
            shares -= gradients
            mixes = rng.standard_normal((_NOISE_DRAWS, count)) / np.sqrt(count * (count - 1))
            draws = (np.tensordot(mix, shares, 1) for mix in mixes)
            noise = optimality_of_noise(problem, design, values, gradients, reference, draws)
        return {
            "optimality": found,
            "optimality_noise": float(np.sqrt(np.mean(noise**2))),
            "optimality_samples": count,
            "stationary": bool(found <= OPTIMAL + noise.mean() + _DEVIATIONS * noise.std()),
        }


def unchecked() -> Entries:
    """The summary's `checks` where none was made."""
    names = ("gradient_error", "gradient", "optimality", "optimality_noise", "optimality_samples")
    return dict.fromkeys((*names, "stationary"))


def _aside(
    evaluator: Evaluator, space: DesignSpace, design: Vector, reach: float, rng: np.random.Generator
) -> tuple[Vector, Vector, Batch] | None:
    """A point nearby that can be solved, the variables' lengths, and the first sample there.

    The point lies up to `reach` lengths from the design, and leaves room for steps in the bounds.
    """
    lengths = np.maximum(usual_lengths(space), stated_lengths(space, design))
    lengths = np.minimum(lengths, space.upper - space.lower)
    shift = reach * rng.uniform(0.5, 1, space.size) * rng.choice([-1, 1], space.size)
    for share in _SHARES:
        margin = LONGEST_STEP * share * lengths
        lower, upper = space.lower + margin, space.upper - margin
        point = np.clip(design + share * shift * lengths, lower, upper)
        if (batch := evaluator.evaluate(point, [0], trial=True)).ok.all():
            return point, share * lengths, batch
    return None
