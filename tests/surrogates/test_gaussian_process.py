import numpy as np
import pytest
from scipy.stats import multivariate_normal

from pdeopt import taylor_test
from pdeopt.surrogates import GaussianProcess

HYPERPARAMETERS = np.log([0.5, 0.8, 1.3, 2.0, 0.01])


def wave(points):
    return np.sin(4 * points[:, 0]) + points[:, 1] ** 2


@pytest.fixture
def process():
    rng = np.random.default_rng(0)
    points = rng.random((25, 3))
    return GaussianProcess(points, wave(points), HYPERPARAMETERS, 0.02 * rng.random(25))


def test_the_posterior_is_that_of_the_dense_formulas(process):
    def kernel(a, b):
        return 2.0 * np.exp(-0.5 * np.sum(((a[:, None] - b) / [0.5, 0.8, 1.3]) ** 2, axis=2))

    new = np.random.default_rng(1).random((6, 3))
    matrix = kernel(process.points, process.points) + np.diag(process.variances + 0.01)
    weights = np.linalg.solve(matrix, kernel(process.points, new)).T
    covariance = kernel(new, new) - weights @ kernel(process.points, new)
    mean = process.level + weights @ (process.values - process.level)
    assert process.weights(new) == pytest.approx(weights, abs=1e-7)
    assert process.mean(new) == pytest.approx(mean, abs=1e-7)
    assert process.covariance(new) == pytest.approx(covariance, abs=1e-7)
    assert process.covariance(new, new[:2]) == pytest.approx(covariance[:, :2], abs=1e-7)
    assert process.variance(new) == pytest.approx(np.diag(covariance), abs=1e-7)
    assert process.residuals == pytest.approx(process.values - process.mean(process.points))
    density = multivariate_normal(np.full(25, process.level), matrix).logpdf(process.values)
    assert process.log_likelihood == pytest.approx(density, abs=1e-6)


def test_every_gradient_passes_the_taylor_test(process):
    rng = np.random.default_rng(2)
    point, direction = rng.random(3), rng.standard_normal(3)
    pairs = [(process.mean, process.gradient), (process.variance, process.variance_gradient)]
    for function, gradient in pairs:
        slope = gradient(point[None])[0]
        assert taylor_test(lambda x, f=function: f(x[None])[0], point, slope, direction).passed

    def likelihood(entries):
        data = process.points, process.values
        return GaussianProcess(*data, entries, process.variances).log_likelihood

    slope = process.likelihood_gradient()
    assert taylor_test(likelihood, HYPERPARAMETERS, slope, rng.standard_normal(5)).passed


def test_axes_turn_the_kernel(process):
    axes = np.linalg.qr(np.random.default_rng(5).standard_normal((3, 3)))[0]
    points, new = process.points, np.full((1, 3), 0.4)
    turned = GaussianProcess(
        points @ axes.T, process.values, HYPERPARAMETERS, process.variances, axes
    )
    assert turned.mean(new @ axes.T) == pytest.approx(process.mean(new))
    assert turned.gradient(new @ axes.T) == pytest.approx(process.gradient(new) @ axes.T)


def test_further_points_give_the_posterior_of_all(process):
    points, values, variances = process.points, process.values, process.variances
    first = GaussianProcess(points[:20], values[:20], HYPERPARAMETERS, variances[:20])
    joined = first.with_points(points[20:], values[20:], variances[20:])
    assert np.array_equal(joined.mean(points), process.mean(points))


@pytest.mark.parametrize(("width", "height"), [(1, 1), (1e-6, 1e8), (1e5, 1e-8)])
def test_a_fit_finds_the_noise_and_the_idle_input_at_any_scale(width, height):
    rng = np.random.default_rng(3)
    points, new = rng.random((80, 3)), rng.random((50, 3))
    values = wave(points) + 0.05 * rng.standard_normal(80)
    fit = GaussianProcess.fit(width * points, height * (values + 100))
    assert np.sqrt(fit.noise) / height == pytest.approx(0.05, rel=0.3)
    assert fit.lengths[2] > 5 * fit.lengths[0]
    assert np.std(fit.mean(width * new) / height - wave(new)) < 0.04


def test_a_point_of_known_large_noise_counts_for_little():
    points = np.random.default_rng(4).random((30, 2))
    values, variances = wave(points), np.zeros(30)
    values[0], variances[0] = values[0] + 3, 9.0
    fit = GaussianProcess.fit(points, values, variances)
    assert fit.mean(points) == pytest.approx(wave(points), abs=0.01)


@pytest.mark.parametrize("variances", [None, 0.0])
@pytest.mark.parametrize("level", [0.0, 7.0])
@pytest.mark.parametrize("count", [1, 6])
def test_a_constant_at_repeated_points_is_fitted(variances, level, count):
    fit = GaussianProcess.fit(np.ones((count, 2)), np.full(count, level), variances)
    assert fit.mean(np.eye(2)) == pytest.approx(level)
    assert np.isfinite(fit.variance(np.eye(2))).all()
