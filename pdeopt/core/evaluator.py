"""The evaluator: it stands between optimizer and model, counts cost and applies the policy."""

from __future__ import annotations

import logging
import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Protocol

import numpy as np

from pdeopt.core.arrays import Array, Indices, Mask, Matrix, Vector
from pdeopt.core.basis import Variables
from pdeopt.core.failures import Failure, Failures, SampleError
from pdeopt.core.job import Answers, Job
from pdeopt.core.model import HIGH, Model, Request
from pdeopt.core.problem import Problem
from pdeopt.core.sampling import Sample, Scheme, Stream
from pdeopt.system.errors import InputError
from pdeopt.system.resources import require_memory
from pdeopt.system.words import counted

logger = logging.getLogger(__name__)

_SAMPLE_BYTES = 800  # at most what the Python objects for one sample and its result take
COST_ROUND_OFF = 1e-9  # a sum of fractional costs may miss the budget by this


class BudgetSpent(Exception):
    """The next batch does not fit in the budget. It ends the step; optimizers do not catch it."""


class Interrupted(Exception):
    """A signal came or the wall time ran out. It ends the step; optimizers do not catch it."""


@dataclass(frozen=True)
class Batch:
    """The outcomes of k samples, one to a row: the objective, then the m constraints.

    The rows of skipped failures are NaN.

    Args:
        values: Of shape (k, 1 + m).
        gradients: Of shape (k, 1 + m, n), by the n variables. If none were asked for, n is 0.
    """

    values: Matrix
    gradients: Array

    @property
    def ok(self) -> Mask:
        """Which rows were evaluated without a failure."""
        return np.isfinite(self.values[:, 0])


@dataclass(frozen=True)
class BatchSums:
    """The values of k samples, and the sums of their gradients over b *bins*: runs of samples.

    Args:
        values: Of shape (k, 1 + m): the objective, then the m constraints. NaN if skipped.
        gradients: Of shape (b, 1 + m, n): in each bin, the sum over the samples that succeeded.
        bins: The number of samples in each bin.
    """

    values: Matrix
    gradients: Array
    bins: Indices

    @property
    def ok(self) -> Mask:
        """Which samples were evaluated without a failure."""
        return np.isfinite(self.values[:, 0])

    @property
    def counts(self) -> Indices:
        """How many samples of each bin succeeded."""
        return np.add.reduceat(self.ok.astype(int), np.cumsum(self.bins) - self.bins)

    def between(self, first: int, end: int | None = None) -> BatchSums:
        """Some of the bins, with their samples.

        Args:
            first: The first bin to keep.
            end: The first bin after it to leave out. By default all later ones are kept.
        """
        bins, start = self.bins[first:end], self.bins[:first].sum()
        return BatchSums(self.values[start : start + bins.sum()], self.gradients[first:end], bins)


@dataclass
class Ledger:
    """What has been spent: evaluations at each level, failures, and sample numbers handed out."""

    evaluations: list[int] = field(default_factory=list)
    failed: int = 0
    retried: int = 0
    drawn: int = 0
    excused: int = 0
    """Those of the `failed` that were at trial designs, and count against no policy."""


class Workers(Protocol):
    """What the evaluator needs of the pool of MPI groups."""

    @property
    def model(self) -> Model: ...

    @property
    def groups(self) -> int: ...

    def call(self, method: str, *arguments: Any) -> Any:
        """What a method of the solver returns."""

    def solve(self, job: Job, should_stop: Callable[[], bool] | None = None) -> Answers:
        """The answers to all rows of a job, unless a request to stop or a failure cuts it short."""

    def add_up(self, weights: Array | None) -> list[Array | float]:
        """The sum of each bin of the last job."""


def never() -> bool:
    """The `should_stop` of an evaluator that finishes its batches, even after a signal."""
    return False


class Evaluator:
    """Evaluates batches of samples on all ranks, counts their cost, and applies the policy.

    An optimizer gets one in each call of `advance`. Not collective: it lives on the optimizer's
    rank alone. No result depends on the number of ranks, or on who solved what.

    Args:
        pool: The groups of ranks that solve.
        problem: What the optimizer knows of the problem.
        variables: The map from the optimizer's variables to the model's design.
        stream: The endless list of samples that sample numbers refer to.
        budget: The most to spend, in fine solves. Default: no limit.
        failures: The policy for failed evaluations. Default: the first one ends the run.

    Attributes:
        rng: For a method's own random choices; seeded anew from the iteration before each step.
        ledger: What has been spent.
    """

    def __init__(
        self,
        pool: Workers,
        problem: Problem,
        variables: Variables,
        stream: Stream,
        budget: float = math.inf,
        failures: Failures = Failures(),  # noqa: B008
    ) -> None:
        self.problem = problem
        self.variables = variables
        self.stream = stream
        self.budget = budget
        self.failures = failures
        self.ledger = Ledger([0] * len(problem.costs))
        self.stage = pool.model.stages - 1
        self.move_share = pool.model.move_share
        self.part: Mask | None = None
        """Solid cells that stand in place of the densities: see `Request`."""
        self.anchor: Vector | None = None
        """The design at which the model makes its meshes: see `Request`."""
        self.rng = Stream(stream.seed, "method").rng()
        self.should_stop: Callable[[], bool] = never
        self.on_failure: Callable[[Failure], None] = lambda failure: None
        self._pool = pool

    @property
    def cost(self) -> float:
        """All that was spent, in high-fidelity evaluations."""
        return float(np.dot(self.ledger.evaluations, self.problem.costs))

    @property
    def remaining(self) -> float:
        """What is left of the budget, in high-fidelity evaluations."""
        return self.budget - self.cost

    def reserve(self, cost: float) -> None:
        """End the run now unless a step fits, so that none is begun only to be dropped.

        Args:
            cost: That of the whole step, in fine solves.
        """
        if cost > self.remaining + COST_ROUND_OFF:
            raise BudgetSpent(cost)

    def follow(self, variables: Vector) -> bool:
        """Move the anchor to a design if that needs new meshes.

        Args:
            variables: The design, in the optimizer's variables and their units.

        Returns:
            Whether the anchor has moved.
        """
        if not self._pool.model.remeshes:
            return False
        design = self.variables.design(variables)
        before = design if self.anchor is None else self.anchor
        self.anchor = self._pool.call("next_anchor", design, before)
        return not np.array_equal(self.anchor, before)

    @contextmanager
    def unanchored(self) -> Iterator[None]:
        """Meanwhile each design has its own meshes, as one far from the anchor needs.

        Returns:
            A context manager.
        """
        anchor, self.anchor = self.anchor, None
        try:
            yield
        finally:
            self.anchor = anchor

    def draw(self, count: int, block: int = 1) -> Indices:
        """The numbers of samples that were not handed out before.

        Args:
            count: How many.
            block: The first number is a multiple of this. Default: 1.

        Returns:
            Consecutive numbers. A number is the same draw at every design and level.
        """
        self._require_room(count, 0)
        first = -(-self.ledger.drawn // block) * block
        self.ledger.drawn = first + count
        return np.arange(first, first + count)

    def evaluate(
        self,
        designs: Array,
        samples: Sequence[int] | Indices,
        level: int | Sequence[int] | Indices = HIGH,
        *,
        gradient: bool = True,
        scheme: Scheme = "random",
        block: int = 1,
        trial: bool | Literal["whole"] = False,
    ) -> Batch:
        """The values and gradients of each sample. For their mean, `sums` is cheaper.

        Args:
            designs: One design (n,) for all samples, or a row (k, n) for each, in the units of
                the optimizer's variables.
            samples: The numbers of the k samples, as from `draw`.
            level: One fidelity for all, or one for each sample. Default: 0, the finest.
            gradient: Whether to compute gradients. Default: True.
            scheme: How the samples are spread: see `Stream`. Default: "random".
            block: The number of samples that the scheme spreads together. Default: 1.
            trial: Whether the method can step back from these designs. If the
                model cannot solve one (`SolveError`, or a NaN) for more samples than the policy
                skips, all rows of that design are NaN and the run goes on. With "whole", so are
                those of a design at which only some samples fail. Bad input and other exceptions
                are treated as ever. Default: False.

        Returns:
            A `Batch`, with `values` (k, 1 + m) and `gradients` (k, 1 + m, n): the objective, then
            the m constraints. The rows of skipped failures are NaN, and `ok` marks the others.
        """
        count = len(samples)
        self._require_room(count, count * gradient)
        points, design_of = _distinct(designs, count)
        job = self._job(points, design_of, samples, level, gradient, scheme, block, trial)
        values, found = self._solve(job, trial == "whole")
        size = self.problem.space.size if gradient else 0
        batch = Batch(values, np.full((*values.shape, size), np.nan))
        for row in np.flatnonzero(batch.ok).tolist() if gradient else ():
            batch.gradients[row] = self.variables.pull_back(points[design_of[row]], found.pop(row))
        return batch

    def sums(
        self,
        designs: Array,
        samples: Sequence[int] | Indices,
        level: int | Sequence[int] | Indices = HIGH,
        *,
        bins: Sequence[int] | Indices | None = None,
        weigh: Callable[[Matrix], Array] | None = None,
        scheme: Scheme = "random",
        block: int = 1,
        trial: bool | Literal["whole"] = False,
    ) -> BatchSums:
        """The values of each sample, and the sum of their gradients.

        The sums are formed where the samples are solved, so the work and memory of the optimizer's
        rank do not grow with the batch. Their bits do not depend on the ranks.

        Args:
            designs: One design (n,) for all samples, or a row (b, n) for each bin, in the units of
                the optimizer's variables.
            samples: The numbers of the k samples, as from `draw`.
            level: One fidelity for all, or one for each bin. Default: 0, the finest.
            bins: Cuts the samples into b runs of these lengths, each with a sum of its own.
                Default: one bin.
            weigh: From all values (k, 1 + m), NaN where a sample failed, to a factor for each of
                their gradients. Further axes between those two give further sums. Gradients are
                then kept where they were solved until the batch ends. Default: all count alike.
            scheme: How the samples are spread, as in `evaluate`. Default: "random".
            block: The number of samples that the scheme spreads together. Default: 1.
            trial: Whether the method can step back, as in `evaluate`. Default: False.

        Returns:
            A `BatchSums`, with `values` (k, 1 + m) and `gradients` (b, 1 + m, n): each bin's sum
            over the samples that succeeded. Its `counts` tell how many those are.
        """
        count = len(samples)
        sizes = np.array([count] if bins is None else bins, int)
        if sizes.sum() != count or sizes.min() < 1:
            raise ValueError(f"bins of {sizes.tolist()} do not share out {count} samples.")
        kept = count.bit_length() if weigh is None else -(-count // self._pool.groups)
        self._require_room(count, min(count, sizes.size + kept))
        points, design_of = _distinct(designs, sizes.size)
        rows, levels = design_of.repeat(sizes), np.broadcast_to(level, sizes.size).repeat(sizes)
        job = self._job(points, rows, samples, levels, True, scheme, block, trial)
        job = replace(job, bins=sizes, weighted=weigh is not None)
        values, _ = self._solve(job, trial == "whole")
        weights = None if weigh is None else np.asarray(weigh(values), float)
        shape = (values if weights is None else weights).shape[1:]
        found = BatchSums(values, np.zeros((sizes.size, *shape, self.problem.space.size)), sizes)
        totals = self._pool.add_up(weights)
        for number in np.flatnonzero(found.counts):
            total, totals[number] = np.asarray(totals[number]), 0.0
            found.gradients[number] = self.variables.pull_back(points[design_of[number]], total)
        return found

    def _require_room(self, samples: int, gradients: int) -> None:
        numbers = len(self.problem.risks) * self.variables.full.size
        size = samples * _SAMPLE_BYTES + 16.0 * gradients * numbers
        require_memory(size, f"a batch of {samples:,} samples", "Use a smaller batch.")

    def _job(
        self,
        points: Matrix,
        design_of: Indices,
        samples: Sequence[int] | Indices,
        level: int | Sequence[int] | Indices,
        gradient: bool,
        scheme: Scheme,
        block: int,
        trial: bool | str,
    ) -> Job:
        count, ledger = len(samples), self.ledger
        levels = np.full(count, level, int)
        self.reserve(float(np.take(self.problem.costs, levels).sum()))
        common = Request(
            np.zeros(0),
            Sample(0, replace(self.stream, scheme=scheme, block=block)),
            gradient=gradient,
            stage=self.stage,
            trial=bool(trial),
            part=self.part,
            anchor=self.anchor,
        )
        allowed = self.failures.most(sum(ledger.evaluations) + count)
        return Job(
            common,
            dict(enumerate(map(self.variables.design, points))),
            design_of,
            np.array(samples, int),
            levels,
            retry=self.failures.retry,
            tolerated=allowed - ledger.failed + ledger.excused,
        )

    def _solve(self, job: Job, whole: bool) -> tuple[Matrix, dict[int, Matrix]]:
        """The values, and the gradients by row. A design without an answer has NaN throughout."""
        values = np.full((job.size, len(self.problem.risks)), np.nan)
        if not job.size:
            return values, {}
        if self.should_stop():
            raise Interrupted
        began = time.perf_counter()
        answers = self._pool.solve(job, None if self.should_stop is never else self.should_stop)
        self._book(job, answers)
        values[answers.rows] = answers.values
        for design in self._unsolved(job, answers, values, whole) if answers.failures else ():
            values[job.design_of == design] = np.nan
        if logger.isEnabledFor(logging.DEBUG):
            logger.debug(
                "%s batch: %s solves by level, %s gradients, %d failed, %.3g s; cost so far %.6g",
                self.stream.purpose,
                np.bincount(job.levels).tolist(),
                "with" if job.common.gradient else "without",
                np.isnan(values[:, 0]).sum(),
                time.perf_counter() - began,
                self.cost,
            )
        return values, answers.gradients

    def _book(self, job: Job, answers: Answers) -> None:
        """Count evaluations and failures as one rank meets them, whoever has solved them."""
        retried = np.zeros(job.size, bool)
        retried[answers.rows] = answers.retried

        def spend(rows: Indices) -> None:
            for level, count in enumerate(np.bincount(job.levels[rows]).tolist()):
                self.ledger.evaluations[level] += count
            self.ledger.retried += int(retried[rows].sum())

        if answers.rows.size < job.size and not answers.fatal:
            spend(answers.rows)
            raise Interrupted
        counted = [row for row, failure in answers.failures.items() if not failure.excusable]
        rows, first = job.sequence(), 0
        for place in np.flatnonzero(np.isin(rows, counted)) if counted else ():
            spend(rows[first : place + 1])
            self._count(answers.failures[int(rows[place])])
            first = int(place) + 1
        spend(rows[first:])

    def _unsolved(self, job: Job, answers: Answers, values: Matrix, whole: bool) -> set[int]:
        """Count the failures at trial designs, and return the designs without an answer."""
        failures: dict[int, list[Failure]] = {}
        for row, failure in sorted(answers.failures.items()):
            if failure.excusable:
                failures.setdefault(int(job.design_of[row]), []).append(failure)
        solved = set(job.design_of[np.isfinite(values[:, 0])].tolist())
        ledger, unsolved = self.ledger, set()
        for design, found in failures.items():
            skipped = ledger.failed - ledger.excused + len(found)
            if design not in solved or not (
                whole or self.failures.allows(skipped, sum(ledger.evaluations))
            ):
                logger.info("a trial design has no answer: %s", found[0].cause)
                unsolved.add(design)
            for failure in found:
                self._count(failure, excused=design in unsolved)
        return unsolved

    def _count(self, failure: Failure, excused: bool = False) -> None:
        if failure.bad_input:
            raise InputError(failure.cause)
        self.ledger.failed += 1
        self.on_failure(failure)
        if excused:
            self.ledger.excused += 1
            return
        failed, total = self.ledger.failed - self.ledger.excused, sum(self.ledger.evaluations)
        if not self.failures.allows(failed, total):
            share = f"{failed} of {counted(total, 'evaluation')}"
            share = f" ({share} failed, more than failures.skip allows)"
            raise SampleError(failure, share if self.failures.skip else "")


def _distinct(designs: Array, count: int) -> tuple[Matrix, Indices]:
    """The designs less those that equal the one before, and which of them each of `count` is."""
    points = np.atleast_2d(np.asarray(designs, float))
    if len(points) == 1:
        return points, np.zeros(count, int)
    if len(points) != count:
        raise ValueError(f"{len(points)} designs were given, where 1 or {count} are needed.")
    new = np.append(True, (points[1:] != points[:-1]).any(axis=1))[:count]
    return points if new.all() else points[new], np.cumsum(new) - 1
