"""What the knowledge gradient remembers, and the Gaussian processes that it fits to that."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pdeopt.arrays import Indices, Matrix, Vector
from pdeopt.optimizers.value_based import ValueState
from pdeopt.surrogates.belief import Belief, Limit, Warp
from pdeopt.surrogates.gaussian_process import GaussianProcess

if TYPE_CHECKING:
    from pdeopt.problem import Problem

MOST_POINTS = 250
# A design is likely feasible if its constraints hold by so many standard deviations.
LIKELY = 2.0
_FRESH_FIT_EVERY = 15
# The warp's scale, in medians of the values' distance from its centre.
_STRETCHES = (2.0, 30.0)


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
    radius: float
    """Half the side of the box about the best point in which local steps search."""
    hyperparameters: dict[str, Vector] = field(default_factory=dict)
    stretches: dict[str, float] = field(default_factory=dict)
    fits: dict[str, int] = field(default_factory=dict)
    gradients: Matrix | None = None
    """For active-kg: those that gave the latest subspace."""

    @property
    def answered(self) -> Indices:
        return np.flatnonzero(np.isfinite(self.values[:, 0]))

    def fit(
        self,
        key: str,
        points: Matrix,
        values: Vector,
        errors: Vector,
        centre: float | None = None,
        axes: Matrix | None = None,
    ) -> Fitted:
        """Refit from this key's last hyperparameters; now and then also afresh, with each warp.

        The values are warped about `centre`, if that is given.
        """
        count, start = self.fits.get(key, 0), self.hyperparameters.get(key)
        usual = 0.0 if centre is None else float(np.median(np.abs(values - centre)))
        tries: list[tuple[float, Vector | None, int]] = []
        if start is not None:
            tries.append((self.stretches[key], start, 4))
        if count % _FRESH_FIT_EVERY == 0 or count in (2, 6):
            tries += [(stretch, None, 20) for stretch in _STRETCHES[: 2 if usual else 1]]
        found = []
        for stretch, first, most in tries:
            warp = Warp(centre or 0.0, stretch * usual or np.inf)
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
        failed = np.isnan(state.values[rows, 0])
        good = rows[~failed]
        processes, warps = [], []
        for output, (values, errors) in enumerate(
            zip(state.values[good].T, state.errors[good].T, strict=True)
        ):
            centre = None if not warped else 0.0 if output else float(values.min())
            data = state.points[good], values, errors, centre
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
        for constraint, process in zip(problem.constraints, self.processes[1:], strict=True):
            doubt = np.sqrt(process.variance(best[None])[0]) if problem.random else 0.0
            margin = 0.0 if constraint.equality else LIKELY * float(doubt)
            limits.append(Limit(process, constraint.equality, constraint.tolerance, margin))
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


def nearby_rows(state: KGState) -> Indices:
    """The points for a local fit: those about the box, and enough answered ones in any case."""
    distances = np.linalg.norm(state.points - state.points[state.best], axis=1)
    order = np.argsort(distances, kind="stable")
    size = state.points.shape[1]
    enough = np.searchsorted(np.cumsum(np.isfinite(state.values[order, 0])), 12 * size) + 1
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


def _at_most(state: KGState, rows: Indices) -> Indices:
    failed = np.isnan(state.values[rows, 0])
    return np.concatenate([rows[~failed][:MOST_POINTS], rows[failed][: MOST_POINTS // 4]])
