import numpy as np
import pytest

from pdeopt.surrogates import ecnoise, noise_of


@pytest.mark.parametrize("scale", [1e-200, 1e-8, 1.0, 1e8])
@pytest.mark.parametrize("deviation", [1e-9, 1e-2])
def test_the_noise_is_found_within_a_factor_of_two_at_any_scale(scale, deviation):
    rng = np.random.default_rng(0)

    def along(t):
        return scale * (np.exp(3 * t) + np.sin(20 * t) + deviation * rng.standard_normal(t.size))

    ratios = np.array([ecnoise(along).deviation for _ in range(100)]) / (scale * deviation)
    assert np.mean((ratios > 0.5) & (ratios < 2)) >= 0.8


def test_a_smooth_function_has_only_round_off():
    assert ecnoise(lambda t: np.exp(1 + 5 * t)).deviation < 1e-14


def test_rounded_output_widens_the_spacing():
    assert noise_of(np.ones(8)).verdict == "too close"
    noise = ecnoise(lambda t: np.round(np.sqrt(2 + t), 4), spacing=1e-7)
    assert noise.verdict == "found"
    assert 0.3 < noise.deviation / (1e-4 / 12**0.5) < 3


def test_a_line_that_fails_is_shortened():
    rng = np.random.default_rng(1)
    noise = ecnoise(lambda t: np.where(t < 1e-3, rng.standard_normal(t.size), np.nan))
    assert 0.3 < noise.deviation < 3
    assert np.isnan(ecnoise(lambda t: t * np.nan).deviation)
