"""Active subspaces: the directions along which a function changes most."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np

from pdeopt.core.arrays import Matrix, Vector
from pdeopt.core.panels import Panel, Series
from pdeopt.surrogates.gaussian_process import GaussianProcess
from pdeopt.surrogates.regression import (
    QuadraticFit,
    linear_gradient,
    local_linear_gradients,
    quadratic_terms,
)
from pdeopt.system.errors import require, unknown
from pdeopt.system.words import counted

Fit = Literal["quadratic", "linear", "local-linear", "gaussian-process"]

_ROUND_OFF = 1e-14  # of the first eigenvalue; a gap between smaller ones means nothing
_MOST_BOOTSTRAPPED = 20  # directions; an active subspace is of use only if it has few
_PLOT_FLOOR = 1e-16  # of the first eigenvalue, so that a zero fits on a log scale
_LOG_PLOT_RANGE = 20  # values that span a larger factor are drawn on a log scale


def least_points(fit: Fit, size: int) -> int:
    """The values that a fit in so many variables needs."""
    if fit not in get_args(Fit):
        raise unknown("fit", fit, get_args(Fit))
    return {"quadratic": quadratic_terms(size), "local-linear": 2 * size + 3}.get(fit, size + 1)


def fitted_gradients(points: Matrix, values: Vector, fit: Fit, noise: float = 0.0) -> Matrix:
    """Gradients, as rows, of a surrogate for `values` at `points`."""
    if fit == "quadratic":
        return QuadraticFit.of(points, values, noise).gradient(points)
    if fit == "linear":
        return linear_gradient(points, values)[None]
    if fit == "local-linear":
        return local_linear_gradients(points, values)
    return GaussianProcess.fit(points, values).gradient(points)


@dataclass(frozen=True)
class Intervals:
    """Bootstrap intervals, each (2, k): the lower and the upper ends.

    `distances[:, j - 1]` bounds the sine of the angle by which the first j directions may be off.
    """

    eigenvalues: Matrix
    distances: Matrix


@dataclass(frozen=True)
class ActiveSubspace:
    """The directions along which a function changes most: the eigenvectors of the mean of g g^T.

    Make one by `from_gradients` or `from_values`. M gradients g in n variables give min(M, n)
    directions, and no n by n matrix is formed. Scale the variables to like ranges first. Not
    collective. See docs/methods/active-subspaces.md.

    Args:
        eigenvalues: In descending order, in the gradients' units squared.
        vectors: The eigenvectors, as dimensionless columns of length 1.
        gradients: The rows that they come from, in the function's units over the variables'.
        points: Where the function was sampled, as rows in the variables' units. Default: not known.
        values: The function there, in its units. Default: not known.
        fit: The surrogate whose gradients these are. Default: none.

    Example:
        >>> points = np.random.default_rng(0).uniform(-1, 1, (30, 3))
        >>> subspace = ActiveSubspace.from_values(points, (points[:, 0] + 2 * points[:, 1]) ** 2)
        >>> subspace.dimension(), subspace.basis()[:2, 0].round(2).tolist()
        (1, [0.45, 0.89])
    """

    eigenvalues: Vector
    vectors: Matrix
    gradients: Matrix
    points: Matrix | None = None
    values: Vector | None = None
    fit: Fit | None = None

    @classmethod
    def from_gradients(
        cls, gradients: Matrix, points: Matrix | None = None, values: Vector | None = None
    ) -> ActiveSubspace:
        """Find the subspace from gradients.

        Args:
            gradients: One in each row, in the function's units over the variables'.
            points: Where they were taken, in the variables' units, for the summary plot alone.
                Default: no such plot.
            values: The function there, in its units, for that plot. Default: none.

        Returns:
            The subspace.
        """
        gradients = np.array(gradients, dtype=float, ndmin=2)
        require(
            gradients.size and np.isfinite(gradients).all(),
            "an active subspace needs at least one gradient, and all must be finite.",
        )
        return cls(*_spectrum(gradients), gradients, points, values)

    @classmethod
    def from_values(cls, points: Matrix, values: Vector, fit: Fit = "quadratic") -> ActiveSubspace:
        """Find the subspace from values, by the gradients of a surrogate.

        Args:
            points: One in each row, in the variables' units.
            values: The function there, in its units. Points whose value is NaN are left out.
            fit: The surrogate. In n variables "linear" and "gaussian-process" need n + 1 values,
                "local-linear" 2 n + 3, and "quadratic" (n + 1)(n + 2) / 2. Default: "quadratic".

        Returns:
            The subspace.
        """
        points, values = np.asarray(points, dtype=float), np.asarray(values, dtype=float)
        require(
            points.ndim == 2 and values.shape == points.shape[:1],
            f"points of shape {points.shape} do not fit values of shape {values.shape}: give one"
            " row for each value.",
        )
        points, values = points[np.isfinite(values)], values[np.isfinite(values)]
        needed = least_points(fit, points.shape[1])
        require(
            len(points) >= needed,
            f"a {fit} fit in {counted(points.shape[1], 'variable')} needs {needed} values, not"
            f" {len(points)}.",
        )
        gradients = fitted_gradients(points, values, fit)
        return cls(*_spectrum(gradients), gradients, points, values, fit)

    def dimension(self, share: float = 0.99, *, threshold: float | None = None) -> int:
        """Count the active directions.

        Args:
            share: The share of the eigenvalues' sum that they must hold together. Default: 0.99.
            threshold: Count instead those whose own share exceeds this. Default: go by `share`.

        Returns:
            The fewest that do, at least 1. For a constant function, all.
        """
        if not self.eigenvalues.any():
            return self.eigenvalues.size
        shares = self.eigenvalues / self.eigenvalues.sum()
        if threshold is not None:
            return max(1, int(np.sum(shares > threshold)))
        return 1 + int(np.sum(np.cumsum(shares)[:-1] < share))

    def largest_gap(self) -> int:
        """Count the active directions by the gap in the spectrum.

        Returns:
            The dimension after which the eigenvalues fall by the largest factor.
        """
        levels = np.maximum(self.eigenvalues, _ROUND_OFF * self.eigenvalues[0] or 1.0)
        return 1 + int(np.argmax(levels[:-1] / levels[1:])) if levels.size > 1 else 1

    def basis(self, dimension: int | None = None) -> Matrix:
        """Give the active directions.

        Args:
            dimension: How many. Default: those that hold 99% of the eigenvalues' sum.

        Returns:
            Orthonormal columns, (n, dimension).
        """
        return self.vectors[:, : dimension or self.dimension()]

    def bootstrap(self, replicates: int = 100, level: float = 0.95, seed: int = 0) -> Intervals:
        """Tell how sure the first 20 eigenvalues and directions are.

        A linear or quadratic fit is made anew on resampled values. Otherwise the gradients are
        resampled, which leaves out a surrogate's own error.

        Args:
            replicates: How often to resample. Default: 100.
            level: The probability that each interval covers. Default: 0.95.
            seed: What fixes the resampling. Default: 0.

        Returns:
            The lower and upper ends, each (2, k), for the `eigenvalues` and for the `distances`:
            the sine of the largest angle by which each leading subspace may be off.
        """
        rng, count = np.random.default_rng(seed), min(self.eigenvalues.size, _MOST_BOOTSTRAPPED)
        eigenvalues, distances = np.zeros((2, replicates, count))
        for replicate in range(replicates):
            found, vectors = _spectrum(self._resampled(rng))
            eigenvalues[replicate] = found[:count]
            overlap = self.vectors[:, :count].T @ vectors[:, :count]
            cosines = [np.linalg.norm(overlap[:j, :j], -2) for j in range(1, count + 1)]
            distances[replicate] = np.sqrt(np.maximum(1 - np.square(cosines), 0.0))
        ends = [(1 - level) / 2, (1 + level) / 2]
        return Intervals(np.quantile(eigenvalues, ends, 0), np.quantile(distances, ends, 0))

    def panels(self, replicates: int = 100) -> list[Panel]:
        """Draw the eigenvalues, and the values against the first active variable.

        Args:
            replicates: How often to resample for the eigenvalues' intervals. Default: 100.

        Returns:
            The first picture, and the second if there are `points` and `values`.
        """
        floor = _PLOT_FLOOR * self.eigenvalues[0] or 1e-300
        lower, upper = np.maximum(self.bootstrap(replicates).eigenvalues, floor)
        shown = np.maximum(self.eigenvalues[: lower.size], floor)
        lower, upper = np.minimum(lower, shown), np.maximum(upper, shown)
        spectrum = Series(np.arange(1.0, shown.size + 1), shown, "", "points", lower, upper)
        title = "Eigenvalues, with 95% bootstrap intervals"
        panels = [Panel(title, (spectrum,), x_label="index", y_label="eigenvalue", log_y=True)]
        if self.points is not None and self.values is not None:
            cloud = (Series(self.points @ self.vectors[:, 0], self.values, style="points"),)
            labels = "first active variable", "objective"
            wide = bool(0 < _LOG_PLOT_RANGE * self.values.min() < self.values.max())
            panels.append(Panel("Sufficient summary", cloud, None, *labels, log_y=wide))
        return panels

    def _resampled(self, rng: np.random.Generator) -> Matrix:
        if self.fit in ("linear", "quadratic") and self.points is not None:
            assert self.values is not None
            rows = rng.integers(len(self.points), size=len(self.points))
            return fitted_gradients(self.points[rows], self.values[rows], self.fit)
        return self.gradients[rng.integers(len(self.gradients), size=len(self.gradients))]


def _spectrum(gradients: Matrix) -> tuple[Vector, Matrix]:
    _, singular, rows = np.linalg.svd(gradients, full_matrices=False)
    signs = np.sign(rows[np.arange(len(rows)), np.abs(rows).argmax(axis=1)])
    return singular**2 / len(gradients), rows.T * signs
