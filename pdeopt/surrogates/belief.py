"""What Gaussian processes believe of an objective and its constraints, and where to look next."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_ndtr

from pdeopt.arrays import Mask, Matrix, Vector
from pdeopt.surrogates.gaussian_process import GaussianProcess
from pdeopt.surrogates.knowledge import log_knowledge_gradient

# What a violation of one standard deviation of the data costs, in the objective's deviations.
_PENALTY = 1e3


@dataclass(frozen=True)
class Warp:
    """y -> scale asinh((y - centre) / scale): the identity near `centre`, a logarithm far away.

    A few huge values would otherwise decide the whole fit.
    """

    centre: float = 0.0
    scale: float = np.inf

    def __call__(self, values: Vector) -> Vector:
        shifted = values - self.centre
        return self.scale * np.arcsinh(shifted / self.scale) if self.scale < np.inf else shifted

    def slope(self, values: Vector) -> Vector:
        return 1 / np.hypot(1, (values - self.centre) / self.scale)

    def undo(self, warped: Vector) -> Vector:
        finite = self.scale < np.inf
        return self.centre + (self.scale * np.sinh(warped / self.scale) if finite else warped)


@dataclass(frozen=True)
class Limit:
    """An output that must be at most 0, or equal to 0, to within `tolerance`."""

    process: GaussianProcess
    equality: bool = False
    tolerance: float = 0.0
    offset: float = 0.0
    """Added to the mean: a margin against noise, or what it misses an exact value by."""

    def deviation(self, points: Matrix) -> Vector:
        return np.sqrt(self.process.variance(points) + 1e-16 * self.process.signal)

    def excess(self, points: Matrix) -> Vector:
        """By how many standard deviations the mean violates the limit; negative if it holds."""
        mean = self.process.mean(points) + self.offset
        return ((np.abs(mean) if self.equality else mean) - self.tolerance) / self.deviation(points)


@dataclass(frozen=True)
class Belief:
    """The objective and its limits. `best` is the best design so far, and perhaps `feasible`."""

    objective: GaussianProcess
    limits: tuple[Limit, ...]
    best: Vector
    feasible: bool = True

    def plausible(self, points: Matrix, confidence: float) -> Mask:
        """Where mu - confidence sigma <= 0 for every limit."""
        return (self._excesses(points) <= confidence).all(axis=0)

    def choose(self, alternatives: Matrix, confidence: float, plain: bool) -> Vector:
        """The largest knowledge gradient's alternative, where mu - confidence sigma <= 0.

        Unless `plain`, the answer must be an evaluated design: so an alternative also earns what
        its mean promises over the best one, and all it earns counts by its chance to be feasible.
        """
        excesses, chances = self._excesses(alternatives), np.zeros(len(alternatives))
        for limit, excess in zip(self.limits, excesses, strict=True):
            # An equality almost never holds; what counts is whether it is plausible.
            chances += -(np.maximum(excess, 0) ** 2) / 2 if limit.equality else log_ndtr(-excess)
        kept = (excesses <= confidence).all(axis=0)
        if not kept.any():
            return alternatives[np.argmax(chances)]
        alternatives, chances = alternatives[kept], chances[kept]
        if not self.feasible and not plain:
            for limit in (limit for limit in self.limits if limit.equality):
                chances -= np.log(np.maximum(limit.deviation(alternatives), limit.tolerance))
            means = self.objective.mean(alternatives)
            return alternatives[np.argmin(np.where(chances > chances.max() - 1, means, np.inf))]
        gains, promises = knowledge_gradients(self.objective, alternatives, self.best)
        if not plain:
            with np.errstate(divide="ignore"):
                gains = np.logaddexp(gains, np.log(np.maximum(promises, 0.0))) + chances
        return alternatives[np.argmax(gains)]

    def _excesses(self, points: Matrix) -> Matrix:
        return np.reshape([limit.excess(points) for limit in self.limits], (-1, len(points)))

    def expecting(self, point: Vector) -> Belief:
        """The belief if the point turned out as predicted, so that a batch spreads out."""

        def told(process: GaussianProcess) -> GaussianProcess:
            noise = np.median(process.variances)
            return process.with_points(point[None], process.mean(point[None]), noise)

        limits = tuple(replace(limit, process=told(limit.process)) for limit in self.limits)
        before, after = self.objective.mean(np.array([self.best, point]))
        best = point if after < before else self.best
        return Belief(told(self.objective), limits, best, self.feasible)

    def predicted_optimum(self, start: Vector, lower: Vector, upper: Vector) -> Vector:
        """A local minimum of the objective's mean in a box, where the limits' means allow it.

        One slack variable bounds all violations, so that there is an answer even if none holds.
        """
        width = upper - lower
        sides = [(limit, 1.0) for limit in self.limits]
        sides += [(limit, -1.0) for limit in self.limits if limit.equality]
        processes = [self.objective, *(limit.process for limit, _ in sides)]
        factors = np.array([1.0, *(sign for _, sign in sides)])
        factors /= [process.values.std() or 1.0 for process in processes]
        offsets = np.array([0.0, *(limit.offset for limit, _ in sides)])
        slack = np.array([_PENALTY, *[-1.0] * len(sides)])

        def values(z: Vector, rows: slice) -> Vector:
            means = [process.mean((lower + width * z[:-1])[None])[0] for process in processes[rows]]
            return factors[rows] * (means + offsets[rows]) + slack[rows] * z[-1]

        def slopes(z: Vector, rows: slice) -> Matrix:
            rises = [p.gradient((lower + width * z[:-1])[None])[0] for p in processes[rows]]
            return np.column_stack([factors[rows, None] * np.array(rises) * width, slack[rows]])

        first, rest = slice(0, 1), slice(1, None)
        holds = {
            "type": "ineq",
            "fun": lambda z: -values(z, rest),
            "jac": lambda z: -slopes(z, rest),
        }
        guess = np.append(np.clip((start - lower) / width, 0, 1), 0.0)
        guess[-1] = values(guess, rest).max(initial=0.0) if sides else 0.0
        found = minimize(
            lambda z: values(z, first)[0],
            guess,
            jac=lambda z: slopes(z, first)[0],
            method="SLSQP",
            bounds=[(0, 1)] * start.size + [(0, None)],
            constraints=[holds] if sides else [],
            options={"maxiter": 30, "ftol": 1e-7},
        )
        return lower + width * np.clip(np.nan_to_num(found.x[:-1]), 0, 1)


def knowledge_gradients(
    process: GaussianProcess, alternatives: Matrix, best: Vector
) -> tuple[Vector, Vector]:
    """The log knowledge gradient of each alternative, and how far its mean lies below `best`'s."""
    points = np.vstack([alternatives, best])
    means, shifts = process.mean(points), process.covariance(points)[:-1]
    # The last term stands for round-off, which would make a point known exactly look promising.
    noise = process.noise + np.median(process.variances) + 1e-13 * process.signal
    shifts /= np.sqrt(np.maximum(np.diag(shifts), 0.0) + noise)[:, None]
    return log_knowledge_gradient(means, shifts), means[-1] - means[:-1]


def latin_hypercube(rng: np.random.Generator, count: int, lower: Vector, upper: Vector) -> Matrix:
    """Points of a box, one in each of `count` slices of every variable."""
    slices = rng.permuted(np.tile(np.arange(count), (lower.size, 1)), axis=1).T
    return lower + (upper - lower) * (slices + rng.random(slices.shape)) / count
