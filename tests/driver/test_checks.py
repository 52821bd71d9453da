"""A run tells whether its gradient is right and its design stationary, and is honest in both."""

import numpy as np
import pytest

import pdeopt
from pdeopt import Case
from pdeopt.core.differences import compare_with_differences
from pdeopt.driver.checks import Checks
from pdeopt.models import Simulator
from pdeopt.optimizers import Adam
from pdeopt.parallel.group import Group
from pdeopt.parallel.pool import Pool
from pdeopt.results.verdict import check_lines
from pdeopt.uncertainty import Normal

START = (0.0, 0.5, 2.0)


def bowl(x, shift=1.0):
    return np.sum((x - shift) ** 2), 2 * (x - shift)


def checks_at(function, design, samples=32, seed=0, **settings):
    model = Simulator(function, design, gradient=True, **settings)
    pool = Pool(model, Group(model.build()))
    search = Case(model, Adam(), budget=10, seed=seed).search(pool)
    return Checks(search, pool, lambda: False).at_end(samples)


@pytest.mark.parametrize("factor", [0.5, 0.99, -1.0, 0.0])
@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_the_error_of_a_gradient_is_measured_in_any_units(factor, unit):
    def scaled(x):
        return np.sum(np.exp(x / unit)) / unit, factor * np.exp(x / unit) / unit**2

    checks = checks_at(scaled, (unit, 2 * unit))
    assert checks["gradient_error"] == pytest.approx(1 - factor, rel=0.01)
    assert checks["gradient"]["start"]["wrong"] == ["objective"]


def test_a_term_that_vanishes_at_the_start_is_missed_in_a_constraint():
    def outputs(x):
        return [x @ x, x[0] + x[1] ** 2 - 1], [2 * x, [1.0, 0.0]]

    start = checks_at(outputs, (0.0, 0.0), constraints=("limit",))["gradient"]["start"]
    assert start["wrong"] == ["limit"]


@pytest.mark.filterwarnings("ignore:divide by zero")
@pytest.mark.parametrize(
    "function",
    [
        lambda x: (np.abs(x).sum(), np.sign(x)),
        lambda x: (x.max(), np.eye(3)[x.argmax()]),
        lambda x: (np.sqrt(x).sum(), 0.5 / np.sqrt(x)),
        lambda x: (np.float32(100 + bowl(x)[0]), bowl(x)[1]),
        lambda x: (round(bowl(x)[0], 2), bowl(x)[1]),
        lambda x: (bowl(x)[0] + 1e-4 * np.sin(1e9 * x @ [1, 2, 3]), bowl(x)[1]),
        lambda x: (1 + np.tanh(30 + x).sum(), np.cosh(30 + x) ** -2),
    ],
    ids=["kink", "tie", "root", "single", "rounded", "rough", "saturated"],
)
def test_a_right_gradient_raises_no_alarm(function):
    checks = checks_at(function, (0.0, 0.0, 0.0), lower=0.0, upper=3.0)
    assert not checks["gradient"]["start"]["wrong"]
    assert "WRONG" not in " ".join(check_lines({"checks": checks, "status": "budget"}))


def test_differences_across_a_kink_tell_nothing():
    one = np.ones((1, 1))
    assert np.isnan(compare_with_differences(np.abs, np.zeros(1), np.zeros(1), one, one).errors)


def test_optimality_follows_the_distance_from_a_known_optimum():
    figures = [checks_at(bowl, (1 + gap,))["optimality"] for gap in (0.0, 1e-5, 1e-3)]
    assert figures[0] == 0
    assert figures[2] / figures[1] == pytest.approx(100, rel=0.05)


def tilted(x, shift, tilt):
    """With the mean inputs and sum(x) <= 1.5, the optimum is (0.75, 0.75, 0), on a bound."""
    centre = np.array([shift, 1 + tilt, -1.0])
    return [np.sum((x - centre) ** 2), x.sum() - 1.5], [2 * (x - centre), np.ones(3)]


def test_the_noise_is_what_a_stationary_design_shows_and_a_real_slope_exceeds_it():
    inputs = {"shift": Normal(1, 0.2), "tilt": Normal(0, 0.2)}
    settings = {"inputs": inputs, "lower": 0.0, "upper": 2.0, "constraints": ("sum",)}
    best = [checks_at(tilted, (0.75, 0.75, 0.0), seed=seed, **settings) for seed in range(20)]
    figures, noises = np.array([(c["optimality"], c["optimality_noise"]) for c in best]).T
    assert np.sqrt(np.mean(figures**2)) == pytest.approx(noises.mean(), rel=0.4)
    assert sum(checks["stationary"] for checks in best) >= 18
    off = [checks_at(tilted, (0.95, 0.55, 0.0), seed=seed, **settings) for seed in range(5)]
    assert not any(checks["stationary"] for checks in off)


@pytest.mark.parametrize(
    ("found", "noise", "status", "advice"),
    [
        (1e-5, 0.0, "budget", "is stationary: more budget would not help"),
        (5e-4, 0.0, "budget", "would gain little"),
        (0.1, 0.01, "budget", "more budget should help"),
        (0.1, 0.01, "stalled", "has ended: more budget would not help"),
        (0.1, 0.01, "failed", "has failed: more budget would not help"),
        (0.0, 0.0, "stalled", "may be no minimum"),
        (0.1, 0.1, "budget", "No slope stands out"),
        (0.5, 0.5, "budget", "too large to tell"),
    ],
)
def test_the_advice_follows_the_figures(found, noise, status, advice):
    figures = {"optimality": found, "optimality_noise": noise, "stationary": found <= noise}
    checks = checks_at(bowl, START) | figures
    assert advice in check_lines({"checks": checks, "status": status})[-1]


def test_a_wrong_gradient_is_announced_before_the_first_step(tmp_path, capsys):
    def wrong(x):
        return bowl(x)[0], bowl(x)[1] * (1, 1, 2)

    pdeopt.run(Case(Simulator(wrong, START, gradient=True), Adam(), 5), tmp_path / "run")
    said = capsys.readouterr()
    assert "GRADIENT IS WRONG" in said.err and "The run goes on" in said.err
    assert "at the end" in said.out
    report = (tmp_path / "run/report.html").read_text()
    assert "GRADIENT IS WRONG" in report and 'class="status bad"' in report


def test_a_check_that_is_stopped_solves_nothing_and_says_so():
    model = Simulator(lambda x: pytest.fail("solved"), START, gradient=True)
    pool = Pool(model, Group(model.build()))
    checks = Checks(Case(model, budget=50).search(pool), pool, lambda: True).at_end(1)
    (line,) = check_lines({"checks": checks, "status": "budget"})
    assert "not checked" in line


def test_checks_cost_nothing_and_their_failure_changes_nothing(tmp_path):
    seen = []

    def only_where_the_run_went(x):
        if len(seen) > 5 and not any(np.array_equal(x, point) for point in path):
            raise RuntimeError("not here")
        return bowl(x)

    def noting(x):
        seen.append(x)
        return bowl(x)

    def run(function, name):
        case = Case(Simulator(function, START, gradient=True), Adam(step=0.05), 6)
        return pdeopt.run(case, tmp_path / name, quiet=True)

    whole = run(noting, "whole")
    path = [*seen[5:11], whole.design]
    assert whole.cost == 6 and whole.checks.gradient.start.solves == 5
    assert whole.checks.gradient_error < 1e-8 and not whole.checks.stationary
    failing = run(only_where_the_run_went, "failing")
    assert failing.checks.gradient_error is None and failing.checks.optimality is None
    assert np.array_equal(failing.design, whole.design)
    assert (failing.status, failing.failed_samples) == ("budget", 0)


def test_a_model_without_gradients_is_not_checked():
    model = Simulator(lambda x: x @ x, START)
    pool = Pool(model, Group(model.build()))
    checks = Checks(Case(model, budget=50).search(pool), pool, lambda: False).at_end(1)
    assert checks["gradient_error"] is None and checks["optimality"] is None
