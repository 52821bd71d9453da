import numpy as np
import pytest
from harness import optimize

import pdeopt
from benchmarks.hock_schittkowski import PROBLEMS
from pdeopt import Case, InputError, SolveError
from pdeopt.models import Simulator
from pdeopt.optimizers import SNOWPAC
from pdeopt.parallel.group import Group
from pdeopt.parallel.pool import Pool
from pdeopt.uncertainty import CVaR, FailureProbability, MonteCarlo, Multifidelity, Normal


def iterates(case):
    search = case.search(Pool(case.model, Group(case.model.build())))
    designs = []
    while search.advance():
        designs.append(search.design)
    return designs, search


def noisy_disc(x, rng):
    """The least value in the disc is -2, at (-1, -1)."""
    return np.array([x.sum(), x @ x - 2]) + 0.05 * rng.standard_normal(2)


@pytest.mark.parametrize("number", PROBLEMS)
def test_hock_schittkowski_is_solved_by_feasible_iterates(number):
    problem = PROBLEMS[number]
    model = Simulator(problem.function, problem.start, constraints=problem.constraints)
    designs, search = iterates(Case(model, SNOWPAC(), 700))
    values = np.array([problem.function(design) for design in designs])
    assert search.state.converged and not search.state.infeasible
    assert values[-1, 0] == pytest.approx(problem.optimum, rel=1e-6)
    assert values[:, 1:].max() <= 0
    assert (np.diff(values[:, 0]) <= 0).all()


@pytest.mark.parametrize("published", [False, True])
def test_an_infeasible_start_is_restored_and_stays_feasible(published):
    problem = PROBLEMS[43]
    model = Simulator(problem.function, (5.0, 5.0, -5.0, 5.0), constraints=problem.constraints)
    designs, search = iterates(Case(model, SNOWPAC(published=published), 300))
    feasible = [max(problem.function(design)[1:]) <= 0 for design in designs]
    assert not feasible[0] and all(feasible[feasible.index(True) :])
    assert search.state.objective == pytest.approx(-44, rel=1e-4)


def test_constraints_that_cannot_be_met_end_with_the_least_violation():
    def apart(x):
        return [x[1], (x[0] - 2) ** 2 + x[1] ** 2 - 1, (x[0] + 2) ** 2 + x[1] ** 2 - 1]

    state = optimize(Case(Simulator(apart, (0.0, 3.0), constraints=("a", "b")), "snowpac")).state
    assert state.infeasible and state.stalled
    assert "cannot be met" in state.message and "least violation is 3" in state.message
    assert state.design == pytest.approx([0, 0], abs=1e-2)


def test_noise_does_not_hide_that_constraints_cannot_be_met():
    model = Simulator(lambda x, rng: noisy_disc(x, rng) + [0, 3], (1.0, 1.0), constraints=("c",))
    state = optimize(Case(model, "snowpac", 60)).state
    assert state.infeasible and np.abs(state.design).max() < 0.3


@pytest.mark.parametrize("noise", [0.0, 0.1])
def test_nothing_is_evaluated_outside_the_bounds(noise):
    seen = []

    def slope(x, rng):
        seen.append(x)
        return x @ [1.0, -2.0, 3.0] + noise * rng.standard_normal()

    lower, upper = (0.1, -0.3, 0.0), (0.7, 0.9, 1.0)
    search = optimize(Case(Simulator(slope, (0.7, -0.3, 0.5), lower, upper), "snowpac", 60))
    assert (np.array(seen) >= lower).all() and (np.array(seen) <= upper).all()
    assert search.design == pytest.approx([0.1, 0.9, 0.0], abs=1e-8 + noise)


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_the_units_of_the_outputs_do_not_matter(scale):
    def scaled(x, rng):
        return noisy_disc(x, rng) * [scale, 1 / scale]

    search = optimize(Case(Simulator(scaled, (0.5, 0.0), constraints=("c",)), "snowpac", 80))
    assert search.design.sum() == pytest.approx(-2, abs=0.04)


def test_smoothing_beats_the_noise_of_one_value():
    def error(seed, **settings):
        model = Simulator(noisy_disc, (2.0, 0.5), constraints=("c",))
        x = optimize(Case(model, SNOWPAC(**settings), 80, seed=seed)).design
        return max(abs(x.sum() + 2), x @ x - 2)

    plain, *smoothed = (
        np.mean([error(seed, smoothing=smoothing) for seed in range(4)])
        for smoothing in ("none", "heuristic", "near-optimal")
    )
    assert max(smoothed) < min(0.025, plain)
    assert np.mean([error(seed, published=True) for seed in range(4)]) < 0.25  # from 4.5 at first


def test_a_margin_keeps_the_design_inside_a_noisy_constraint():
    model = Simulator(noisy_disc, (0.5, 0.0), constraints=("c",))
    for seed in range(3):
        x = optimize(Case(model, SNOWPAC(margin=4.0), 60, seed=seed)).design
        assert -0.2 < x @ x - 2 < 0


def test_the_radius_keeps_to_the_noise_floor_and_the_noise_is_learnt():
    model = Simulator(lambda x, rng: 50 * x @ x + rng.standard_normal(), (2.0, -2.0, 1.0))
    state = optimize(Case(model, "snowpac", 100)).state
    assert state.radius > 0.02 and not state.converged
    assert state.present_noise[0] == pytest.approx(1, rel=0.3)


def test_noise_that_is_a_share_of_the_value_does_not_stop_the_descent():
    rng = np.random.default_rng(0)

    def valley(x):
        return (1e6 * (x[0] - 2 * x[1]) ** 2 + (x[0] - 3) ** 2) * (1 + 1e-3 * rng.standard_normal())

    for name in ("snowpac", "stars"):
        found = pdeopt.minimize(valley, [1.0, 2.0], name, budget=200)
        assert found.x == pytest.approx([3, 1.5], abs=0.01)


def test_a_bent_valley_of_unlike_unknowns_is_followed_to_its_end():
    times = np.linspace(80, 760, 14)

    def misfit(x):
        return np.sum((x[0] * np.expm1(-x[1] * times) - 240 * np.expm1(-5.5e-4 * times)) ** 2)

    found = pdeopt.minimize(misfit, [500, 1e-4], "snowpac", budget=500)
    assert found.x == pytest.approx([240, 5.5e-4], rel=1e-3)


def test_restarts_under_noise_find_a_lower_basin_and_keep_the_best():
    def wells(x, rng):
        return (x[0] ** 2 - 1) ** 2 + 0.3 * x[0] + x[1] ** 2 + 1e-3 * rng.standard_normal()

    search = optimize(Case(Simulator(wells, (1.2, 0.5)), "snowpac", 120), restart_at=(20, 40))
    assert search.state.restarts > 1 and search.design == pytest.approx([-1.036, 0], abs=0.03)


def test_a_chance_constraint_is_met_with_multifidelity_estimates():
    model = Simulator(
        lambda x, load: [-x[0], x[0] * load - 1],
        start=2.0,
        lower=0.1,
        upper=3.0,
        constraints=("stress",),
        inputs={"load": Normal(1.0, 0.2)},
        low_function=lambda x, load: [-x[0], 0.8 * x[0] * load],
    )
    method = SNOWPAC(estimator=Multifidelity((20, 200)))
    case = Case(model, method, 1200, risk={"stress": FailureProbability(limit=0.2)})
    assert optimize(case).design[0] == pytest.approx(1 / (1 + 0.2 * 0.8416), abs=0.01)


def test_common_samples_grow_until_the_true_optimum_is_found():
    def bowl(x, z):
        return (x[0] - z) ** 2, 2 * (x - z)

    model = Simulator(bowl, 3.0, inputs={"z": Normal(1.0, 1.0)}, gradient=True)
    search = optimize(Case(model, "snowpac", 8000))
    assert search.state.effort >= 16 and search.design[0] == pytest.approx(1, abs=0.2)


def test_failed_evaluations_are_counted_and_survived():
    def brittle(x):
        if x[0] > 1.9 or np.sin(1e5 * x.sum()) > 0.9:
            raise SolveError("no answer")
        return (x[0] - 1) ** 2 + 3 * (x[1] + x[0]) ** 2

    search = optimize(Case(Simulator(brittle, (2.0, 2.0)), "snowpac", 200))
    assert search.evaluator.ledger.failed > 1
    assert search.design == pytest.approx([1, -1], abs=1e-3)


def test_a_constant_function_converges_where_it_starts():
    search = optimize(Case(Simulator(lambda x, rng: 1.0, (0.3, 0.4)), "snowpac"))
    assert search.state.converged and search.design.tolist() == [0.3, 0.4]


def test_a_restart_is_equal_to_the_bit():
    case = Case(Simulator(noisy_disc, (2.0, 0.5), constraints=("c",)), "snowpac", 50)
    whole, restarted = optimize(case), optimize(case, restart_at=(1, 2, 9, 15))
    assert np.array_equal(whole.state.values, restarted.state.values)
    assert np.array_equal(whole.design, restarted.design)


def test_minimize_takes_scipy_constraints():
    inside = {"type": "ineq", "fun": lambda x: 2 - x @ x}
    found = pdeopt.minimize(np.sum, [0.0, 0.0], "snowpac", constraints=inside, budget=100)
    assert found.success and found.x == pytest.approx([-1, -1], abs=1e-4)


def test_what_cannot_work_is_refused_with_a_way_out():
    model = Simulator(noisy_disc, (1.0, 1.0), constraints=("c",))
    with pytest.raises(InputError, match="at least 400 samples, not 50"):
        optimize(Case(model, SNOWPAC(estimator=MonteCarlo(50)), risk=CVaR(0.99)))
    with pytest.raises(InputError, match="above tolerance"):
        SNOWPAC(radius=0.01, tolerance=0.1)
