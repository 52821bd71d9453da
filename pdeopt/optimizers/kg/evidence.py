"""What the knowledge gradient remembers, and the Gaussian processes that it fits to that."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pdeopt.arrays import Indices, Mask, Matrix, Vector
from pdeopt.optimizers.value_based import ValueState
from pdeopt.surrogates.belief import Belief, Limit, Warp
from pdeopt.surrogates.gaussian_process import GaussianProcess

if TYPE_CHECKING:
    from pdeopt.problem import Problem

MOST_POINTS = 250
# A design is likely feasible if its constraints hold by so many standard deviations.
LIKELY = 2.0
_FRESH_FIT_EVERY = 15
_WALL_FACTOR = 1e3
# The warp's scale, in medians of the values' distance from its centre.
_STRETCHES = (2.0, 30.0)
_UNWARPED = Warp()


class Fitted(NamedTuple):
    """A process for warped values, and the log likelihood that it gives the values themselves."""

    process: GaussianProcess
    warp: Warp
    likelihood: float


@dataclass(kw_only=True)
class KGState(ValueState):
    """Points lie in the unit box. The `values` and `errors` of a failed one are NaN."""

    points: Matrix
    values: Matrix
    errors: Matrix
    """The standard errors that are independent between points; 0 where unknown."""
    best: int = 0
    waiting: Matrix | None = None
    """The points of the initial design that are still to be evaluated."""
    steps: int = 0
    repeats: int = 0
    """The steps that only met the best value again: a sign that its basin is exhausted."""
    unmended: int = 0
    """The first row that has not been considered for a move onto the equalities."""
    reach: float = 0.0
    """While one such move follows another: how long the next may be."""
    radius: float
    """Half the side of the box about the best point in which local steps search."""
    hyperparameters: dict[str, Vector] = field(default_factory=dict)
    stretches: dict[str, float] = field(default_factory=dict)
    fits: dict[str, int] = field(default_factory=dict)
    gradients: Matrix | None = None
    """For active-kg: those that gave the latest subspace."""

    @property
    def failed(self) -> Mask:
        """Which points have no value, or one that dwarfs the rest, like a simulator's 1e30."""
        return ~(self.values[:, 0] < self._wall())

    @property
    def answered(self) -> Indices:
        return np.flatnonzero(~self.failed)

    def _wall(self) -> float:
        """The least value beyond a jump that no smooth process could fit."""
        rows = np.argsort(self.values[:, 0], kind="stable")
        values, points = self.values[rows, 0], self.points[rows]
        heights = values - values[:1]
        jumps = (heights[1:] > _WALL_FACTOR * heights[:-1]) & (heights[:-1] > 0)
        # Values that are few, or alike only as their points huddle, are no measure for the rest.
        reach = np.maximum.accumulate(np.abs(points - points[:1]).max(axis=1))
        jumps &= (np.arange(jumps.size) >= 4) & (reach[:-1] > 0.2)
        jumps &= (values[:-1] >= self.objective) & (not self.infeasible)
        return float(values[1:][jumps].min(initial=np.inf))

    def fit(
        self,
        key: str,
        points: Matrix,
        values: Vector,
        errors: Vector,
        unit: Warp = _UNWARPED,
        axes: Matrix | None = None,
    ) -> Fitted:
        """Refit from this key's last hyperparameters; now and then also afresh, with each warp.

        The warps are `unit` with its scale stretched.
        """
        count, start = self.fits.get(key, 0), self.hyperparameters.get(key)
        tries: list[tuple[float, Vector | None, int]] = []
        if start is not None:
            tries.append((self.stretches[key], start, 4))
        if count % _FRESH_FIT_EVERY == 0 or count in (2, 6):
            stretches = _STRETCHES if unit.scale < np.inf else _STRETCHES[:1]
            tries += [(stretch, None, 20) for stretch in stretches]
        found = []
        for stretch, first, most in tries:
            warp = Warp(unit.centre, stretch * unit.scale)
            slopes = warp.slope(values)
            data = points, warp(values), (errors * slopes) ** 2, first
            process = GaussianProcess.fit(*data, iterations=most, learn_noise=True, axes=axes)
            likelihood = process.log_likelihood + float(np.log(slopes).sum())
            found.append((Fitted(process, warp, likelihood), stretch))
        best, self.stretches[key] = max(found, key=lambda entry: entry[0].likelihood)
        self.fits[key], self.hyperparameters[key] = count + 1, best.process.hyperparameters
        return best


@dataclass(frozen=True)
class Evidence:
    """A process for each output, fitted to some of the points and to warped values."""

    processes: list[GaussianProcess]
    warps: list[Warp]
    failure: GaussianProcess | None
    """Above 0 where evaluations tend to fail."""

    @classmethod
    def fit(
        cls, state: KGState, rows: Indices, scope: str, warped: bool, axes: Matrix | None
    ) -> Evidence:
        """With `axes`, the objective's lengths lie along these if that explains it better."""
        failed = state.failed[rows]
        good = rows[~failed]
        processes, warps = [], []
        for output, (values, errors) in enumerate(
            zip(state.values[good].T, state.errors[good].T, strict=True)
        ):
            unit = _unit_warp(values, errors, constraint=output > 0) if warped else _UNWARPED
            data = state.points[good], values, errors, unit
            fitted = state.fit(f"{scope} {output}", *data)
            if axes is not None and not output:
                turned = state.fit(f"{scope} turned", *data, axes)
                # The axes were drawn from the same data, so they have to win by a margin.
                fitted = turned if turned.likelihood > fitted.likelihood + 2 * len(axes) else fitted
            processes.append(fitted.process)
            warps.append(fitted.warp)
        if not failed.any():
            return cls(processes, warps, None)
        # Trying a failed point again teaches nothing, so the objective counts as known there.
        lost = state.points[rows[failed]]
        processes[0] = processes[0].with_points(lost, processes[0].mean(lost))
        signs = state.points[rows], np.where(failed, 1.0, -1.0), np.zeros(rows.size)
        return cls(processes, warps, state.fit(f"{scope} failure", *signs).process)

    def belief(self, state: KGState, problem: Problem) -> Belief:
        best = state.points[state.best]
        limits = []
        for output, constraint in enumerate(problem.constraints, start=1):
            process, warp = self.processes[output], self.warps[output]
            if not problem.random:
                # The process keeps a little noise, which can exceed a tight tolerance.
                offset = warp(state.values[[state.best], output]) - process.mean(best[None])
            else:
                offset = LIKELY * np.sqrt(process.variance(best[None])) * (not constraint.equality)
            limits.append(Limit(process, constraint.equality, constraint.tolerance, offset.item()))
        limits += [] if self.failure is None else [Limit(self.failure)]
        return Belief(self.processes[0], tuple(limits), best, not state.infeasible)

    def smoothed(self, state: KGState, new: Indices, rows: Indices) -> tuple[Matrix, Matrix]:
        """The outputs at `rows` and their standard deviations, once the `new` rows are known."""
        values, deviations = np.empty((2, rows.size, len(self.processes)))
        for output, (process, warp) in enumerate(zip(self.processes, self.warps, strict=True)):
            seen = state.values[new, output]
            noise = (state.errors[new, output] * warp.slope(seen)) ** 2
            process = process.with_points(state.points[new], warp(seen), noise)
            values[:, output] = warp.undo(process.mean(state.points[rows]))
            deviations[:, output] = np.sqrt(process.variance(state.points[rows]))
            deviations[:, output] /= warp.slope(values[:, output])
        return values, deviations


def violations(values: Matrix, deviations: Matrix, problem: Problem) -> Matrix:
    """By how much each constraint misses being likely to hold, a row for each row of outputs."""
    equality = np.array([constraint.equality for constraint in problem.constraints], dtype=bool)
    tolerances = [constraint.tolerance for constraint in problem.constraints]
    outputs, doubts = values[:, 1:], LIKELY * deviations[:, 1:]
    return np.maximum(
        np.where(equality, np.abs(outputs) - doubts, outputs + doubts) - tolerances, 0
    )


def nearby_rows(state: KGState, centre: int, noisy: bool = False) -> Indices:
    """The points for a local fit: those in the box about a row, and enough answered ones anyway.

    Under noise those near the centre do not count as enough, for they show no shape.
    """
    distances = np.linalg.norm(state.points - state.points[centre], axis=1)
    order = np.argsort(distances, kind="stable")
    size = state.points.shape[1]
    telling = ~state.failed & (distances >= noisy * state.radius / 2)
    enough = np.searchsorted(np.cumsum(telling[order]), 12 * size) + 1
    inside = np.sum(distances <= state.radius * np.sqrt(size))
    return _at_most(state, order[: max(enough, inside)])


def spread_rows(state: KGState) -> Indices:
    """The points for a global fit: all, or each time the one farthest from those taken."""
    if len(state.points) <= MOST_POINTS:
        return np.arange(len(state.points))
    rows, gaps = [state.best], np.full(len(state.points), np.inf)
    while len(rows) < MOST_POINTS:
        gaps = np.minimum(gaps, np.sum((state.points - state.points[rows[-1]]) ** 2, axis=1))
        gaps[rows[-1]] = -1.0
        rows.append(int(gaps.argmax()))
    return np.array(rows)


def _unit_warp(values: Vector, errors: Vector, constraint: bool) -> Warp:
    """About the least value, or a constraint's 0, on the scale of the usual distance from that."""
    centre = 0.0 if constraint else float(values.min())
    usual, far = np.quantile(np.abs(values - centre), [0.5, 0.95])
    # Points gather where a constraint is 0. So sharp a bend would make a step of a plane.
    usual = max(usual, 0.03 * far * constraint)
    # A warp that bent within the noise would pass chance differences off as exact.
    return Warp(centre, float(max(usual, 3 * np.median(errors))) or np.inf)


def _at_most(state: KGState, rows: Indices) -> Indices:
    failed = state.failed[rows]
    return np.concatenate([rows[~failed][:MOST_POINTS], rows[failed][: MOST_POINTS // 4]])
