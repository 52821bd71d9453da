from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from constrained_problems import (
    STIFFNESS,
    bowl,
    differentiated,
    excess,
    judged,
    noisy_bowl,
    random_beam,
)
from harness import optimize
from scipy.optimize import brentq, rosen, rosen_der

from pdeopt import Case
from pdeopt.core.design_space import DesignSpace
from pdeopt.core.model import Constraint
from pdeopt.core.problem import Problem
from pdeopt.models import Lorenz, Simulator
from pdeopt.optimizers import Auto
from pdeopt.optimizers.auto.level_check import LevelCheck
from pdeopt.optimizers.auto.sampler import Sampler
from pdeopt.parallel.leader import lead
from pdeopt.uncertainty import CVaR, Normal


def median_excess(model, budget):
    return np.median(
        [excess(optimize(Case(model, budget=budget, seed=s)).design) for s in range(3)]
    )


def test_a_smooth_valley_takes_few_evaluations():
    model = Simulator(lambda x: (rosen(x), rosen_der(x)), (-1.2, 1.0), gradient=True)
    search = optimize(Case(model))
    assert search.state.converged and search.evaluator.cost < 70
    assert search.design == pytest.approx([1.0, 1.0], abs=1e-8)


@pytest.mark.parametrize("distance", [1e-5, 1e6])
def test_it_finds_the_length_of_its_steps(distance):
    model = differentiated(lambda x: [STIFFNESS @ (x - distance) ** 2], (0.0,) * 6)
    assert optimize(Case(model, budget=60)).design == pytest.approx([distance] * 6, rel=1e-5)


def test_an_objective_without_a_minimum_just_falls():
    search = optimize(Case(differentiated(lambda x: [x[0] + 2 * x[1]], (0.0, 0.0)), budget=200))
    assert -np.inf < search.state.objective < -1e9


def test_batches_grow_and_the_error_falls_with_the_budget():
    assert optimize(Case(noisy_bowl(), budget=1000)).state.log["samples"] >= 32
    assert median_excess(noisy_bowl(), 1600) < 0.3 * median_excess(noisy_bowl(), 150)


def test_it_stops_when_the_gain_left_is_below_the_error():
    def weighed(x, weight):
        return weight * (1 + excess(x)), weight * STIFFNESS * (x - 1)

    search = optimize(Case(noisy_bowl(weighed, inputs={"weight": Normal(1, 0.2)}), budget=5000))
    assert search.state.converged and search.evaluator.cost < 500 and excess(search.design) < 1e-4


def test_a_good_coarse_model_helps_and_its_bias_does_not_remain():
    helped = noisy_bowl(low_function=partial(bowl, centre=1.1), low_cost=0.05)
    assert optimize(Case(helped, budget=200)).state.log["correlation"] > 0.99
    assert median_excess(helped, 400) < 0.6 * median_excess(noisy_bowl(), 400)


@pytest.mark.parametrize("centre", [-1.0, 3.0])
def test_a_coarse_model_that_misleads_is_dropped(centre):
    def liar(x, rng):
        rng.random()
        return bowl(x, rng, centre)

    search = optimize(Case(noisy_bowl(low_function=liar), budget=400))
    assert excess(search.design) < 0.1
    assert search.state.log["level"] == search.state.log["low_samples"] == 0
    assert 0.1 * search.evaluator.ledger.evaluations[1] < 0.05 * search.evaluator.cost


def test_without_noise_a_small_loss_after_a_large_gain_fails_the_level_check():
    def around(centre):
        return lambda x: (np.sum((x - centre) ** 2), 2 * (x - centre))

    model = Simulator(around(1.0), (100.0,), gradient=True, low_function=around(2.0))

    def statuses(pool):
        evaluator = Case(model).judge(pool)
        check, sampler = LevelCheck(np.array([100.0])), Sampler.start(evaluator.problem)
        return [check.check(evaluator, sampler, np.array([x]), np.zeros(0)) for x in (100, 1, 2.0)]

    assert lead(model, statuses) == ["helps", "helps", "misleads"]


def test_an_exact_constraint_is_met_exactly_under_noise():
    def on_sphere(x, rng):
        value, gradient = bowl(x, rng)
        return [value, x @ x - 4], [gradient, 2 * x]

    x = optimize(
        Case(noisy_bowl(on_sphere, constraints=(Constraint("r", True),)), budget=600)
    ).design
    assert x @ x == pytest.approx(4.0, abs=1e-6)
    price = brentq(lambda price: np.sum((STIFFNESS / (STIFFNESS + price)) ** 2) - 4, 0, 100)
    assert excess(x) - excess(STIFFNESS / (STIFFNESS + price)) < 0.1


def test_biased_gradients_are_handed_to_sam_and_that_restarts_too():
    def biased(x, rng):
        return excess(x) + 0.1 * rng.normal(), STIFFNESS * (x - 1) + 3 + 0.1 * rng.normal(size=6)

    case = Case(noisy_bowl(biased, noisy=True), budget=1000)
    search = optimize(case)
    assert "sam took over" in search.state.message
    assert excess(search.design) < 0.05 * excess(1 - 3 / STIFFNESS)
    assert np.array_equal(optimize(case, restart_at=range(1, 300, 4)).design, search.design)


def test_smooth_rounds_restart_to_the_bit():
    case = Case(noisy_bowl(low_function=partial(bowl, centre=1.1), upper=1.0), budget=150)
    assert np.array_equal(optimize(case).design, optimize(case, restart_at=range(99)).design)


def test_lorenz_from_its_estimated_gradients():
    assert optimize(Case(Lorenz(), budget=100)).design == pytest.approx([37.85], abs=0.5)


def test_the_random_beam_nears_a_long_run_of_mma_at_any_scale():
    model = random_beam(mass_weight=4.0, coarse_cost=0.1)
    search = optimize(Case(model, budget=60))
    assert judged(search)[0] < 1.03 * judged(optimize(Case(model, "mma", budget=600)))[0]
    for scale in (1e6, 1e-6):
        load = replace(model.load, low=scale**0.5, high=1.5 * scale**0.5)
        scaled = optimize(Case(replace(model, load=load, mass_weight=4.0 * scale), budget=60))
        assert judged(search, scaled.design) == pytest.approx(judged(search), rel=1e-4)


def test_three_levels_are_climbed_in_turn():
    model = random_beam(coarse_cells=((12, 4), (6, 2)), coarse_cost=(0.1, 0.01))
    search = optimize(Case(model, budget=100))
    assert search.state.log["level"] == 0 and min(search.evaluator.ledger.evaluations) > 8


@pytest.mark.parametrize(
    ("size", "settings", "name"),
    [
        (5, {"gradients": "none"}, "snowpac"),
        (200, {"gradients": "none"}, "active-stars"),
        (5, {"gradients": "estimate", "risks": (CVaR(0.9),)}, "snowpac"),
        (500, {"gradients": "estimate"}, "sam"),
        (500, {}, "auto"),
    ],
)
def test_it_picks_another_method_where_its_own_do_not_fit(size, settings, name):
    problem = Problem(DesignSpace.of(np.zeros(size)), **settings)
    method = Auto().for_problem(problem)
    method.check(problem)
    assert method.name == name
