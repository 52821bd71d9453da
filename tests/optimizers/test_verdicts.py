"""auto and tao are right in any units, and say "converged" only when it is true."""

import numpy as np
import pytest
from harness import optimize
from scipy.optimize import rosen, rosen_der

import pdeopt
from pdeopt import Case, SolveError
from pdeopt.core.design_space import DesignSpace
from pdeopt.core.model import Constraint
from pdeopt.core.scales import step_lengths
from pdeopt.models import Simulator
from pdeopt.optimizers import SGD

both = pytest.mark.parametrize("method", ["auto", "tao"])


def slope(function):
    """Exact, by the complex step."""
    return lambda x: np.array([function(x + 1e-30j * e).imag * 1e30 for e in np.eye(x.size)]).T


def solved(function, start, method, kind=None, limit=None, **more):
    given = [{"type": kind, "fun": limit, "jac": slope(limit)}] if kind else []
    return pdeopt.minimize(
        function, start, method, slope(function), constraints=given, budget=500, **more
    )


@both
@pytest.mark.parametrize("size", [1e-12, 1e12])
@pytest.mark.parametrize(
    ("start", "least", "far"),
    [((0, 0), (1, 2), 1e10), ((0, 0), (1e-6, 2e11), np.inf), ((1e-3, 7e10), (2e-3, 2e11), 1e15)],
)
def test_units_and_far_bounds_do_not_move_the_minimum(method, size, start, least, far):
    def bowl(x):
        return size * (1 + np.sum((x / least - 1) ** 2))

    result = solved(bowl, start, method, bounds=[(-5, 5), (-far, far)])
    assert result.status == 0 and result.x == pytest.approx(least, rel=1e-3)


@both
def test_a_fit_of_unknowns_of_unlike_sizes(method):
    times = np.linspace(80, 760, 14)

    def misfit(x):
        return np.sum((x[0] * np.expm1(-x[1] * times) - 240 * np.expm1(-5.5e-4 * times)) ** 2)

    result = solved(misfit, [500, 1e-4], method)
    assert result.status == 0 and result.x == pytest.approx([240, 5.5e-4], rel=1e-4)


def test_lengths_follow_a_unit_but_not_a_start_that_is_small_by_chance():
    def spread(start, gradient):
        lengths = step_lengths(DesignSpace.of(start), np.array([gradient]))
        return lengths / lengths[0]

    assert spread([1, 1, 1e-9], [1, 1, 1e9]) == pytest.approx([1, 1, 1e-9], rel=1e-9, abs=0)
    assert spread([1, 1, 1e-9], [1, 1, 1]) == pytest.approx([1, 1, 1])


def test_a_far_bound_does_not_loosen_a_constraint():
    steep = {"kind": "ineq", "limit": lambda x: 1 - x[0] ** 4}
    result = solved(lambda x: -x[0], [0.5], "auto", bounds=[(-1e6, 1e6)], **steep)
    assert result.status == 0 and result.x == pytest.approx([1.0], abs=1e-6)


def rosen_suzuki(z):
    a, b, c, d, height = z
    first = a**2 + b**2 + 2 * c**2 + d**2 - 5 * a - 5 * b - 21 * c + 7 * d
    others = [
        0,
        a**2 + b**2 + c**2 + d**2 + a - b + c - d - 8,
        a**2 + 2 * b**2 + c**2 + 2 * d**2 - a - d - 10,
        a**2 + b**2 + c**2 + 2 * a - b - d - 5,
    ]
    return height - first - 10 * np.array(others)


def polak_5(x):
    return x[2] - 3 * x[0] ** 2 - 50 * (x[0] - x[1] ** 4 + np.array([-1, 1])) ** 2


@pytest.mark.parametrize(
    ("function", "kind", "limit", "start", "least"),
    [
        (lambda z: z[4], "ineq", rosen_suzuki, [0] * 5, -44),
        (lambda x: x[2], "ineq", polak_5, [0.1, 0.1, 0], 50),
        (lambda x: 100 * (x @ x - 1) - x[0], "eq", lambda x: x @ x - 1, [0.08, 0.06], -1),
    ],
)
def test_curved_constraints_cause_neither_a_runaway_nor_a_crawl(
    function, kind, limit, start, least
):
    result = solved(function, start, "auto", kind, limit)
    assert result.status == 0 and result.fun == pytest.approx(least) and result.nfev < 100


def test_tao_stiffens_a_penalty_that_does_not_bound_its_subproblem():
    def sides(x):  # Hock and Schittkowski's problem 56
        girth = x[0] + 2 * x[1] + 2 * x[2] - 7.2 * np.sin(x[6]) ** 2
        return np.append(x[:3] - 4.2 * np.sin(x[3:6]) ** 2, girth)

    start = [1, 1, 1, 0.50973968, 0.50973968, 0.50973968, 0.98511078]
    result = solved(lambda x: -x[:3].prod(), start, "tao", "eq", sides)
    assert result.status == 0 and result.fun == pytest.approx(-3.456, abs=1e-4)


@both
def test_a_wrong_gradient_is_a_stall_that_says_so_first(method, tmp_path, capsys):
    model = Simulator(lambda x: (x @ x, -2 * x), (1.0, 2.0), gradient=True)
    result = pdeopt.run(Case(model, method), tmp_path / "run")
    assert result.status == "stalled" and result.returned_start and "optimality" in result.message
    assert "\nStalled and returned its start after" in capsys.readouterr().out
    assert "Stalled and returned its start" in (result.folder / "report.html").read_text()
    found = pdeopt.minimize(lambda x: (x @ x, -2 * x), [1.0, 2.0], method, jac=True)
    assert (found.status, found.success) == (5, False)


@both
def test_a_start_at_the_minimum_has_converged(method):
    found = pdeopt.minimize(rosen, [1 + 1e-15, 1.0], method, jac=rosen_der)
    assert found.status == 0 and "x is the start" in found.message


def narrow(x):
    if x[0] > 1.0005:
        raise SolveError("a cell is inverted")
    return 1 + (x[0] - 1) ** 2, 2 * (x - 1)


@pytest.mark.parametrize("method", ["auto", "tao", "sgd", "svrg"])
def test_a_trial_that_cannot_be_solved_shortens_the_step(method):
    search = optimize(Case(Simulator(narrow, (0.99,), gradient=True), method, budget=300))
    search.take_back()
    assert search.evaluator.ledger.excused and search.design == pytest.approx([1.0], abs=2e-3)


def test_a_last_step_that_cannot_be_solved_is_taken_back(tmp_path):
    case = Case(Simulator(narrow, (0.99,), gradient=True), SGD(step=2.0), budget=1)
    result = pdeopt.run(case, tmp_path / "run", quiet=True)
    assert result.design == [0.99] and result.objective.value == pytest.approx(1.0001)


def test_a_budget_that_ends_beside_a_curved_equality_keeps_its_gain():
    weights = np.geomspace(1, 1e3, 40)

    def on_sphere(x):
        return [weights @ x**2, x @ x - 1], [2 * weights * x, 2 * x]

    sphere = (Constraint("radius", equality=True),)
    model = Simulator(on_sphere, (40**-0.5,) * 40, constraints=sphere, gradient=True)
    search = optimize(Case(model, budget=30))
    assert search.status == "budget" and not search.state.infeasible
    assert search.state.objective < 0.1 * weights.mean()


@pytest.mark.parametrize("method", ["auto", "adam"])
def test_under_noise_a_far_bound_does_not_matter_either(method):
    def bowl(x, rng):
        error = x - [1, 2] + 0.1 * rng.normal(size=2)
        return error @ error, 2 * error

    model = Simulator(bowl, (0.0, 0.0), (-5, -1e10), (5, 1e10), gradient=True)
    assert optimize(Case(model, method, budget=800)).design == pytest.approx([1, 2], abs=0.15)
