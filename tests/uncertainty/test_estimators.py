import json
import math
from dataclasses import dataclass, replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from launch import command

from benchmarks import calibration
from pdeopt import Case, Failures, InputError, SolveError
from pdeopt.models import Simulator
from pdeopt.parallel.group import Group
from pdeopt.parallel.pool import Pool
from pdeopt.uncertainty import (
    CVaR,
    Mean,
    MeanPlusVariance,
    MonteCarlo,
    Multifidelity,
    Multilevel,
    Normal,
    Variance,
)

HERE = np.zeros((1, 1))
LEVELLED = [Multifidelity, Multilevel]


def fine(x, a, b):
    """At x = 0 the mean is 1 and the variance 1.01."""
    return 1 + x[0] + a + 0.1 * b


def judge(low=lambda x, a, b: a, high=fine, **case):
    inputs = {"a": Normal(), "b": Normal()}
    model = Simulator(high, 0.0, inputs=inputs, low_function=low, low_cost=0.02)
    return Case(model, "snowpac", **case).judge(Pool(model, Group(model.build())))


@pytest.mark.parametrize("name", ["antithetic", "multifidelity", "multilevel"])
def test_intervals_cover_the_truth(name):
    shares = calibration.coverage(calibration.ESTIMATORS[name], trials=120)
    assert shares.min() > 0.85 and 0.91 < shares.mean() < 0.98


def test_the_multilevel_mean_and_variance_are_unbiased_even_from_few_samples():
    estimator, rng, found = Multilevel((3, 12)), np.random.default_rng(0), []
    for _ in range(1500):
        a, b = rng.standard_normal((2, 15))
        table = np.array([np.where(np.arange(15) < 3, a + 0.1 * b, np.nan), 0.8 * a + 5])
        found.append(estimator.combine(MeanPlusVariance(1.0), table)[0])
    assert np.mean(found) == pytest.approx(1.01, abs=3 * np.std(found) / 1500**0.5)


@pytest.mark.parametrize("scheme", ["antithetic", "sobol", "lhs"])
def test_spread_samples_have_a_smaller_error_that_still_holds(scheme):
    def curved(x, a, b):
        return math.exp(0.3 * a) + 0.1 * b

    plain, spread = (
        MonteCarlo(512, scheme=s).estimate(judge(high=curved), HERE) for s in ("random", scheme)
    )
    assert spread.errors < 0.5 * plain.errors
    assert abs(spread.values - math.exp(0.045)) < 3 * spread.errors


def test_common_samples_give_a_sharp_difference():
    designs = np.array([[0.01], [0.0]])
    change, error = MonteCarlo(50, common=True).estimate(judge(), designs).difference(0, 1)
    assert change == pytest.approx(0.01) and error < 1e-12
    assert MonteCarlo(50).estimate(judge(), designs).difference(0, 1)[1] > 0.1


@pytest.mark.parametrize("kind", LEVELLED)
def test_a_good_coarse_model_cuts_the_error_at_equal_cost(kind):
    evaluator = judge()
    found = kind().allocate(evaluator, HERE[0], 200).estimate(evaluator, HERE)
    assert 197 < evaluator.cost <= 200
    assert found.errors < 0.35 * (1.01 / 200) ** 0.5 and abs(found.values - 1) < 3 * found.errors


def test_the_allocation_is_near_the_known_optimum():
    samples = Multifidelity().allocate(judge(), HERE[0], 5000, pilot=400).samples
    assert samples[1] / samples[0] == pytest.approx((100 / 0.02) ** 0.5, rel=0.15)


@pytest.mark.parametrize("kind", LEVELLED)
@pytest.mark.parametrize("low", [lambda x, a, b: math.cos(50 * b), lambda x, a, b: 7.0])
def test_a_useless_coarse_model_is_dropped_and_does_no_harm(kind, low):
    assert isinstance(kind().allocate(judge(low), HERE[0], 1000), MonteCarlo)
    found = kind((100, 400)).estimate(judge(low), HERE)
    assert abs(found.values - 1) < 3 * found.errors < 0.45


@pytest.mark.parametrize("kind", LEVELLED)
def test_zero_variance_gives_the_value_and_no_error(kind):
    evaluator = judge(high=lambda x, a, b: 3.0, risk=CVaR(0.5))
    found = kind().allocate(evaluator, HERE[0], 50).estimate(evaluator, HERE)
    assert (found.values, found.errors) == (3, 0)


@pytest.mark.parametrize("estimator", [MonteCarlo(100), *(kind((100, 400)) for kind in LEVELLED)])
def test_failed_samples_are_counted_and_leave_a_sound_estimate(estimator):
    def brittle(x, a, b):
        if abs(b) > 1.5:
            raise SolveError("no answer")
        return fine(x, a, b)

    evaluator = judge(high=brittle, failures=Failures(skip=0.5))
    found = estimator.estimate(evaluator, HERE)
    assert found.samples == 100 - evaluator.ledger.failed < 100
    assert abs(found.values - 1) < 3 * found.errors


@dataclass(frozen=True)
class ThreeLevels(Simulator):
    """Levels 1 and 2 are the same function, so the dearer one is of no use."""

    costs = (1.0, 0.5, 0.02)

    def build(self, comm=None):
        solver = super().build(comm)
        evaluate = solver.evaluate
        solver.evaluate = lambda request: evaluate(replace(request, level=min(request.level, 1)))
        return solver


@pytest.mark.parametrize("kind", LEVELLED)
def test_a_level_that_does_not_pay_is_skipped(kind):
    inputs = {"a": Normal(), "b": Normal()}
    model = ThreeLevels(fine, 0.0, inputs=inputs, low_function=lambda x, a, b: a)
    evaluator = Case(model, "snowpac", risk=Variance()).judge(Pool(model, Group(model.build())))
    estimator = kind().allocate(evaluator, HERE[0], 200)
    found = estimator.estimate(evaluator, HERE)
    assert estimator.levels == [0, 2] and abs(found.values - 1.01) < 3 * found.errors


@settings(max_examples=20)
@given(
    st.sampled_from(LEVELLED),
    st.integers(2, 20),
    st.integers(20, 40),
    st.sampled_from(["random", "antithetic", "lhs"]),
)
def test_an_estimate_costs_what_it_says_and_ignores_the_coarse_bias(kind, few, many, scheme):
    estimator = kind((few, many), scheme=scheme)
    plain, biased = judge(), judge(lambda x, a, b: a + 100)
    assert estimator.estimate(biased, HERE).values == pytest.approx(
        estimator.estimate(plain, HERE).values
    )
    assert plain.cost == pytest.approx(estimator.cost(plain.problem))


@pytest.mark.parametrize(
    ("mistake", "cure"),
    [
        (lambda: Multifidelity((100, 10)), "must grow"),
        (lambda: Multilevel((0, 10)), "cannot be 0"),
        (lambda: Multilevel((5, 10, 20)).check(judge().problem), "has 2 levels, not 3"),
        (lambda: Multilevel((100, 5)).check(judge(risk=CVaR()).problem), "at least 80 samples"),
        (lambda: Multifidelity().allocate(judge(None, risk=Mean()), HERE[0], 99), "no low fidel"),
        (lambda: Multifidelity().allocate(judge(risk=CVaR()), HERE[0], 99), "at least 162"),
    ],
)
def test_mistakes_name_their_cure(mistake, cure):
    with pytest.raises(InputError, match=cure):
        mistake()


def test_evaluate_offers_the_estimators_alike_on_any_number_of_ranks(tmp_path):
    np.save(tmp_path / "other.npy", np.full(5, 0.5))
    flags = ["--estimator", "multifidelity", "--sampling", "lhs", "--budget", 100, "--json"]
    words = ["evaluate", "polynomial", *flags, "--baseline", tmp_path / "other.npy"]
    serial, parallel = (json.loads(command(*words, ranks=n).stdout) for n in (1, 2))
    assert serial == parallel and serial["estimator"].startswith("Multifidelity")
    assert {"value", "standard_error", "samples", "constraints"} < serial.keys()
    assert serial["change"]["objective"]["standard_error"] > 0
    few = command("evaluate", "polynomial", "--set", "risk=CVaR(0.99)", "--samples", 50, status=2)
    assert "at least 400 samples" in few.stderr
