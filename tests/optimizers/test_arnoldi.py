import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.imperfect import quadratic
from pdeopt import InputError
from pdeopt.optimizers import arnoldi_sampling
from pdeopt.optimizers.sam.trust_region import Quadratic, trust_region_step


def form(matrix):
    return lambda x: (0.5 * x @ matrix @ x, matrix @ x)


def symmetric(size, seed=0):
    matrix = np.random.default_rng(seed).standard_normal((size, size))
    return matrix + matrix.T


def test_more_samples_than_variables_give_the_whole_spectrum_by_falling_magnitude():
    matrix = symmetric(6)
    sampled = arnoldi_sampling(form(matrix), np.ones(6), samples=16, radius=0.3)
    assert np.allclose(sampled.eigenvalues, sorted(np.linalg.eigvalsh(matrix), key=abs)[::-1])
    vectors = sampled.eigenvectors
    assert np.allclose(vectors @ matrix, sampled.eigenvalues[:, None] * vectors)
    assert np.allclose(np.linalg.norm(sampled.points[1:] - 1, axis=1), 0.3)


def test_leading_eigenvalues_survive_noise_and_ignore_a_constant_bias():
    function = quadratic(1)
    plain = arnoldi_sampling(function.noisy(0, noise=0.005), function.start)
    assert np.allclose(plain.eigenvalues[:3], [2, 1, 2 / 3], rtol=0.02)
    biased = arnoldi_sampling(function.noisy(0, "common", noise=0.005), function.start)
    assert np.allclose(biased.eigenvalues[:3], [2, 1, 2 / 3], rtol=0.02)


def test_sampling_ends_at_a_breakdown():
    sampled = arnoldi_sampling(form(np.diag([5.0, 5, 2, 2, 2])), np.ones(5))
    assert np.allclose(sampled.eigenvalues, [5, 2]) and len(sampled.points) == 3
    assert arnoldi_sampling(lambda x: (x.sum(), np.ones(4)), np.zeros(4)).eigenvalues == [0]


def test_a_stationary_point_has_its_spectrum_too():
    sampled = arnoldi_sampling(form(np.diag([3.0, -2, 1])), np.zeros(3))
    assert np.allclose(sampled.eigenvalues, [3, -2, 1])


def test_bounds_and_unequal_radii_leave_the_eigenvalues_exact():
    matrix, centre = symmetric(4, seed=1), np.array([0.02, 0.5, 0.95, 0.3])
    radii = np.array([0.1, 0.6, 0.2, 0.4])
    sampled = arnoldi_sampling(form(matrix), centre, 4, radii, bounds=(0, 1))
    assert sampled.points.min() >= 0 and sampled.points.max() <= 1
    assert np.isin(sampled.points, [0, 1]).any()
    assert np.allclose(np.sort(sampled.eigenvalues), np.linalg.eigvalsh(matrix))


def test_a_failed_sample_is_taken_on_the_other_side():
    def function(x):
        return (x @ x, 2 * x) if x[0] >= 1 else (np.nan, x)

    sampled = arnoldi_sampling(function, [1.0])
    assert sampled.points[1] == 2 and sampled.eigenvalues == 2


@pytest.mark.parametrize(
    ("function", "keywords", "cause"),
    [
        (lambda x: (0.0, np.ones(2)), {}, r"shape \(2,\)"),
        (lambda x: (np.nan, x), {}, "NaN"),
        (lambda x: 1.0, {}, "needs gradients"),
        (lambda x: (0.0, x), {"samples": 0}, "samples"),
        (lambda x: (0.0, x), {"radius": 0.0}, "radius"),
    ],
)
def test_bad_input_names_its_cause(function, keywords, cause):
    with pytest.raises(InputError, match=cause):
        arnoldi_sampling(function, np.ones(3), **keywords)


entries = st.sampled_from([0.0, 1e-18, 1e-9, 1.0, -1.0]) | st.floats(-10, 10)


@given(st.lists(st.tuples(entries, entries), min_size=1, max_size=6), st.floats(1e-3, 1e3))
def test_the_trust_region_step_meets_the_conditions_of_a_global_minimum(pairs, radius):
    gradient, eigenvalues = np.transpose(pairs)
    y = trust_region_step(gradient, eigenvalues, radius)
    length, slack = np.linalg.norm(y), 1e-9 * (10 + 10 / radius)
    shift = -(gradient + eigenvalues * y) @ y / length**2 if length > 0.999 * radius else 0.0
    assert length <= radius * (1 + 1e-12)
    assert shift >= max(0, -eigenvalues.min()) - slack
    assert np.allclose((eigenvalues + shift) * y, -gradient, atol=slack * radius)


def test_the_hard_case_goes_to_the_boundary_along_the_negative_curvature():
    y = trust_region_step(np.array([0.0, 3.0]), np.array([-1.0, 2.0]), 2.0)
    assert np.allclose(np.abs(y), [np.sqrt(3), 1])


def test_the_model_steps_outside_its_eigenvectors_too():
    model = Quadratic(np.array([2.0, 4.0]), np.array([[1.0, 0.0]]), np.array([1.0]), 8.0)
    far = np.full(2, np.inf)
    assert np.allclose(model.minimize(np.zeros(2), 10.0, (-far, far)), [-2, -0.5])
    assert np.allclose(model.minimize(np.zeros(2), 10.0, (-np.ones(2), far)), [-1, -0.5])
