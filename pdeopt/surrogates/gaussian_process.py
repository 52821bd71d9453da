"""Gaussian process regression with a squared-exponential kernel and a length for each input."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import lapack
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

from pdeopt.core.arrays import Matrix, Vector

# A share of the signal's variance on the diagonal, which lets points repeat without noise.
_JITTER = 1e-13
# The deviations of the log lengths' prior: of their mean, and of each about that mean.
_COMMON_DEVIATION, _OWN_DEVIATION = 1.5, 1.0

_JITTER_GROWTH = 100.0  # after each failed factorization,
_JITTER_ATTEMPTS = 7  # up to a tenth of the signal
_FARTHEST_SQUARED = 200.0  # in lengths: the kernel there is 4e-44
_USUAL_LENGTH = 0.3  # of the data's extent: a few features across it
_USUAL_NOISE = 0.03  # of the values' variance, where it is learnt
_NO_NOISE = 1e-14  # where it is not: below the jitter
_ROUND_OFF = 1e-12  # of the values; a smaller spread is none
_LEAST_SIGNAL = 1e-2  # of the known noise, where the values hardly vary
# Factors on the usual hyperparameters: wide, so that they only keep a fit from degenerating.
_LENGTH_RANGE, _SIGNAL_RANGE, _NOISE_RANGE = (0.02, 200.0), (1e-3, 1e6), (1e-9, 50.0)
# For L-BFGS-B: loose, since the likelihood is flat near its maximum.
_FIT_OPTIONS = {"maxls": 8, "ftol": 1e-5, "gtol": 1e-2}


class GaussianProcess:
    """Regression by a Gaussian process: the posterior for given data and hyperparameters.

    `fit` chooses the hyperparameters. The kernel is
    `k(x, x') = signal exp(-|(x - x') / lengths|^2 / 2)`, and the prior mean, `level`, is the most
    likely constant. Not collective.

    Args:
        points: The N inputs, (N, n), in any units.
        values: The N observations, in any units.
        hyperparameters: The logarithms of the n lengths, of the signal's variance and of a noise
            variance that all points share, each in the data's own units.
        variances: The known noise variance of each observation, in its units squared. It adds to
            the shared one. Default: 0.0.
        axes: An orthogonal matrix, dimensionless, along whose columns the lengths lie.
            Default: along the inputs.

    Example:
        >>> points = np.linspace(0, 3, 12)[:, None]
        >>> process = GaussianProcess.fit(points, np.sin(points[:, 0]))
        >>> process.mean(np.array([[np.pi / 6]])).round(2).tolist()
        [0.5]
    """

    def __init__(
        self,
        points: Matrix,
        values: Vector,
        hyperparameters: Vector,
        variances: ArrayLike = 0.0,
        axes: Matrix | None = None,
    ) -> None:
        self.axes = axes
        self.points, self.values, self.hyperparameters = points, values, hyperparameters
        self.lengths = np.exp(hyperparameters[:-2])
        self.signal, self.noise = (float(entry) for entry in np.exp(hyperparameters[-2:]))
        self.variances = np.broadcast_to(np.asarray(variances, dtype=float), values.shape)
        self._kernel = self.kernel(points, points)
        self._factor = _cholesky(self._kernel, self.variances + self.noise, self.signal)
        centre = values.mean()
        ones, centred = self._solve(np.column_stack([np.ones_like(values), values - centre])).T
        shift = centred.sum() / ones.sum()
        self.level = float(centre + shift)
        self._coefficients = centred - shift * ones

    @classmethod
    def fit(
        cls,
        points: Matrix,
        values: Vector,
        variances: ArrayLike | None = None,
        start: Vector | None = None,
        *,
        iterations: int = 40,
        learn_noise: bool | None = None,
        axes: Matrix | None = None,
    ) -> GaussianProcess:
        """Choose the hyperparameters by marginal likelihood, under a weak prior on the lengths.

        Args:
            points: The N inputs, (N, n), in any units.
            values: The N observations, in any units.
            variances: The known noise variance of each, in those units squared. Default: none is
                known.
            start: An earlier fit's `hyperparameters`, in the same units; from there a few
                iterations do. Default: a guess from the data's extent.
            iterations: The most of L-BFGS-B. Default: 40.
            learn_noise: Whether to fit the shared noise. Default: if no `variances` are given.
            axes: The dimensionless directions of the lengths, as columns. Default: along the
                inputs.

        Returns:
            The posterior.
        """
        learn = variances is None if learn_noise is None else learn_noise
        known = np.asarray(0.0 if variances is None else variances, dtype=float)
        turned = points if axes is None else points @ axes
        usual, lower, upper = _ranges(turned, values, known, learn)

        def loss(offsets: Vector) -> tuple[float, Vector]:
            process = cls(turned, values, usual + offsets, known)
            common = offsets[:-2].mean()
            own = (offsets[:-2] - common) / _OWN_DEVIATION
            prior = (own @ own + (common / _COMMON_DEVIATION) ** 2) / 2
            gradient = -process.likelihood_gradient()
            gradient[:-2] += own / _OWN_DEVIATION + common / _COMMON_DEVIATION**2 / own.size
            # Without the values' unit, so that the test for stopping sees the same at any scale.
            return prior - process.log_likelihood - values.size * usual[-2] / 2, gradient

        first = np.clip(np.zeros_like(usual) if start is None else start - usual, lower, upper)
        found = minimize(
            loss,
            first,
            jac=True,
            method="L-BFGS-B",
            bounds=np.column_stack([lower, upper]),
            options={"maxiter": iterations, **_FIT_OPTIONS},
        )
        return cls(points, values, usual + found.x, known, axes)

    def with_points(
        self, points: Matrix, values: Vector, variances: ArrayLike = 0.0
    ) -> GaussianProcess:
        """Add observations, and keep the hyperparameters.

        Args:
            points: The new inputs as rows, in the data's units.
            values: The new observations, in the data's units.
            variances: Their known noise variances, in those units squared. Default: 0.0.

        Returns:
            The new posterior.
        """
        return GaussianProcess(
            np.vstack([self.points, points]),
            np.concatenate([self.values, values]),
            self.hyperparameters,
            np.concatenate([self.variances, np.broadcast_to(variances, len(values))]),
            self.axes,
        )

    def kernel(self, first: Matrix, second: Matrix) -> Matrix:
        """Take the prior covariance between two sets of points.

        Args:
            first: Points as rows, in the data's units.
            second: Further points, in the same units.

        Returns:
            A row for each of the first, and a column for each of the second.
        """
        matrix = cdist(self._scaled(first), self._scaled(second), "sqeuclidean")
        # Far entries would be subnormal numbers, which slow every later product.
        np.minimum(matrix, _FARTHEST_SQUARED, out=matrix)
        matrix *= -0.5
        np.exp(matrix, out=matrix)
        matrix *= self.signal
        return matrix

    def mean(self, points: Matrix) -> Vector:
        """Predict the function.

        Args:
            points: Where, as rows in the data's units.

        Returns:
            The posterior mean at each.
        """
        return self.level + self.kernel(points, self.points) @ self._coefficients

    def variance(self, points: Matrix) -> Vector:
        """Tell how unsure the prediction is.

        Args:
            points: Where, as rows in the data's units.

        Returns:
            The posterior variance of the function at each, without an observation's noise.
        """
        return np.maximum(self.signal - np.sum(self._whitened(points) ** 2, axis=0), 0.0)

    def covariance(self, points: Matrix, others: Matrix | None = None) -> Matrix:
        """Take the posterior covariance between two sets of points.

        Args:
            points: As rows, in the data's units.
            others: Further points, in the same units. Default: the same.

        Returns:
            A row for each of the points, and a column for each of the others.
        """
        whitened = self._whitened(points)
        matrix = self.kernel(points, points if others is None else others)
        matrix -= whitened.T @ (whitened if others is None else self._whitened(others))
        return matrix

    def gradient(self, points: Matrix) -> Matrix:
        """Differentiate the posterior mean.

        Args:
            points: Where, as rows in the data's units.

        Returns:
            A gradient in each row.
        """
        terms = self.kernel(points, self.points) * self._coefficients
        return self._slopes(terms, points)

    def variance_gradient(self, points: Matrix) -> Matrix:
        """Differentiate the posterior variance.

        Args:
            points: Where, as rows in the data's units.

        Returns:
            A gradient in each row.
        """
        cross = self.kernel(points, self.points)
        return -2 * self._slopes(cross * self._solve(cross.T).T, points)

    def weights(self, points: Matrix) -> Matrix:
        """Tell how much each observation counts in a prediction.

        Args:
            points: Where, as rows in the data's units.

        Returns:
            Rows `w = (K + diag v)^-1 k(x)`, so that the mean is `level + w . (values - level)`.
        """
        return self._solve(self.kernel(self.points, points)).T

    @property
    def residuals(self) -> Vector:
        """The values less the posterior mean at their points."""
        return (self.variances + self.noise + _JITTER * self.signal) * self._coefficients

    @property
    def log_likelihood(self) -> float:
        """The logarithm of the marginal likelihood of the values."""
        misfit = (self.values - self.level) @ self._coefficients
        volume = 2 * np.log(np.diag(self._factor)).sum()
        return float(-(misfit + volume + self.values.size * np.log(2 * np.pi)) / 2)

    def likelihood_gradient(self) -> Vector:
        """Differentiate `log_likelihood`.

        Returns:
            Its derivative by each of the hyperparameters.
        """
        triangle = lapack.dpotri(self._factor, lower=True)[0]
        excess = np.outer(self._coefficients, self._coefficients) - triangle - triangle.T
        excess.flat[:: len(excess) + 1] += np.diag(triangle)
        trace = np.trace(excess)
        excess *= self._kernel
        scaled = self._scaled(self.points - self.points.mean(axis=0))
        sums = excess.sum(axis=1)
        by_length = sums @ scaled**2 - np.sum(scaled * (excess @ scaled), axis=0)
        by_signal = sums.sum() + _JITTER * self.signal * trace
        return np.concatenate([by_length, [by_signal / 2, self.noise * trace / 2]])

    def _solve(self, right: Matrix) -> Matrix:
        return lapack.dpotrs(self._factor, right, lower=True)[0]

    def _whitened(self, points: Matrix) -> Matrix:
        cross = self.kernel(points, self.points).T
        return lapack.dtrtrs(self._factor, cross, lower=True, overwrite_b=True)[0]

    def _slopes(self, terms: Matrix, points: Matrix) -> Matrix:
        """The gradient of each row's sum, where entry j is a multiple of k(x, x_j)."""
        pulls = terms @ self.points - terms.sum(axis=1)[:, None] * points
        slopes = self._scaled(pulls) / self.lengths
        return slopes if self.axes is None else slopes @ self.axes.T

    def _scaled(self, points: Matrix) -> Matrix:
        return (points if self.axes is None else points @ self.axes) / self.lengths


def _cholesky(kernel: Matrix, noise: Vector, signal: float) -> Matrix:
    for jitter in _JITTER * _JITTER_GROWTH ** np.arange(_JITTER_ATTEMPTS):
        matrix = kernel.copy()
        matrix.flat[:: len(matrix) + 1] += noise + jitter * signal
        factor, failed = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
        if not failed and np.isfinite(factor[-1, -1]):
            return factor
    raise ValueError("a Gaussian process needs finite points and finite variances of 0 or more.")


def _ranges(
    points: Matrix, values: Vector, known: Vector, learn_noise: bool
) -> tuple[Vector, Vector, Vector]:
    """The usual hyperparameters for data of this extent, and the bounds on offsets from them."""
    size = points.shape[1]
    extent = np.ptp(points, axis=0)
    extent = np.where(extent > 0, extent, extent.max() or 1.0)
    # Distances in a box grow as the root of its dimension, and so do useful lengths.
    lengths = _USUAL_LENGTH * np.sqrt(size) * extent
    least = (_ROUND_OFF * np.abs(values).max()) ** 2 or 1e-60
    spread = max(values.var(), least, _LEAST_SIGNAL * float(known.min()))
    usual = np.log(
        np.concatenate([lengths, [spread, spread * (_USUAL_NOISE if learn_noise else _NO_NOISE)]])
    )
    noise = _NOISE_RANGE if learn_noise else (1.0, 1.0)
    lower, upper = (
        np.log([*[_LENGTH_RANGE[end]] * size, _SIGNAL_RANGE[end], noise[end]]) for end in (0, 1)
    )
    return usual, lower, upper
