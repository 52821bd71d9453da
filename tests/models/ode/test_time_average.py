import math
from dataclasses import replace

import numpy as np
import pytest
from harness import optimize
from launch import script
from scipy.integrate import solve_ivp

from pdeopt import InputError, Request, SolveError, taylor_test
from pdeopt.cases import lorenz_sam, lorenz_svrg
from pdeopt.models import Lorenz, TimeAverage
from pdeopt.models.ode.adjoints import solve_block_tridiagonal
from pdeopt.models.ode.lorenz import lorenz
from pdeopt.models.ode.tracing import FUNCTIONS, Tape, code_of
from pdeopt.uncertainty import Normal, Sample, Uniform

WITH_Z = Lorenz(constraints={"z": lambda u: u[2]})
HOPF = TimeAverage(
    # A limit cycle of radius sqrt(mu), whose period depends on mu too.
    rhs=lambda u, mu: (mu - u @ u) * u + (1 + u @ u) * np.array([-u[1], u[0]]),
    integrand=lambda u: u[0] ** 2,
    initial=(Uniform(0.5, 1.0), 0.0),
    parameters={"mu": 2.0},
    design="mu",
)
RICCATI = TimeAverage(
    rhs=lambda u, a: a + u**2,
    integrand=lambda u: u,
    initial=(-1.0,),
    parameters={"a": -4.0},
    bounds={"a": (-9.0, 1.0)},
    design="a",
    horizon=100,
)


def outcome(solver, design, number=0, **keywords):
    return solver.evaluate(Request(np.array(design, float, ndmin=1), Sample(number), **keywords))


@pytest.mark.parametrize(
    ("rho", "value", "mean_z", "slope"),
    [
        (28, 102.76, 23.55, -10.0),
        (34, 60.11, 29.59, -4.0),
        (38, 52.33, 33.58, 0.2),
        (42, 61.18, 37.51, 4.3),
    ],
)
def test_lorenz_averages_and_shadowing_slopes_match_those_of_long_runs(rho, value, mean_z, slope):
    outcomes = [outcome(WITH_Z.build(), rho, number) for number in range(10)]
    values = np.mean([each.values for each in outcomes], axis=0)
    assert values[0] == pytest.approx(value, abs=0.8) and values[1] == pytest.approx(
        mean_z, abs=0.05
    )
    slopes = np.array([each.gradients[:, 0] for each in outcomes])
    assert slopes[:, 0].mean() == pytest.approx(slope, abs=0.45) and slopes[:, 0].std() < 0.3
    assert np.allclose(slopes[:, 1], 1.0, rtol=0.05)


def test_the_ensemble_adjoint_has_the_right_slope_to_within_its_bias():
    slopes = outcome(WITH_Z.build(), 28, level=1).gradients[:, 0]
    assert -10 < slopes[0] < -5 and 0.75 < slopes[1] < 1


@pytest.mark.parametrize("level", [0, 1])
@pytest.mark.parametrize("row", [0, 1])
def test_the_exact_adjoint_passes_a_taylor_test(level, row):
    model = replace(WITH_Z, design=("sigma", "rho", "beta"), adjoint="exact", horizon=2)
    solver, point = model.build(), np.array([10.5, 29.0, 2.6])
    test = taylor_test(
        lambda design: outcome(solver, design, level=level, gradient=False).values[row],
        point,
        outcome(solver, point, level=level).gradients[row],
        np.array([1.0, -0.7, 0.3]),
    )
    assert model.gradients == "exact" and test.passed and test.order < 2.2


@pytest.mark.parametrize("horizon", [30, 400, 1000])
def test_the_exact_adjoint_reports_its_blow_up(horizon):
    with pytest.raises(SolveError, match="blew up.*shadowing"):
        outcome(Lorenz(adjoint="exact", horizon=horizon).build(), 28)


def test_states_and_averages_converge_at_fourth_order():
    def extended(time, u):
        return [*lorenz(u[:3], 10, 28, 8 / 3), (u[2] - 35) ** 2 / 2]

    true = solve_ivp(extended, (0, 1), [-5, -7, 20, 0], "DOP853", rtol=1e-13, atol=1e-13).y[:, -1]
    model, errors = Lorenz(initial=(-5, -7, 20), spin_up=0, horizon=1), []
    for step in (0.002, 0.001):
        path = (
            replace(model, time_step=step).build().trajectory(Request(np.array([28.0]), Sample()))
        )
        errors.append(np.linalg.norm(np.append(path.states[-1], path.averages) - true))
    assert 12 < errors[0] / errors[1] < 24 and not model.build().random


def test_shadowing_follows_a_limit_cycle_and_a_fixed_point():
    cycle, rest = outcome(HOPF.build(), 2.0), outcome(RICCATI.build(), -4.0)
    assert cycle.values == pytest.approx(1.0, abs=2e-3)
    assert cycle.gradients[0] == pytest.approx(0.5, abs=0.01)
    assert rest.values == pytest.approx(-2.0) and rest.gradients[0] == pytest.approx(0.25, rel=0.01)


def test_a_parameter_outside_the_design_may_be_random():
    solver = Lorenz(initial=(1, 1, 1), rho=Uniform(5, 15), design="beta", horizon=5).build()
    values = [outcome(solver, 2.5, number).values[0] for number in range(3)]
    assert solver.random_size == 1 and len(set(values)) == 3


def test_a_diverging_trajectory_is_reported_and_a_safe_retry_takes_shorter_steps():
    with pytest.raises(SolveError, match="diverged.*time_step"):
        outcome(RICCATI.build(), 1.0)
    unstable = Lorenz(time_step=0.2, horizon=20).build()
    with pytest.raises(SolveError, match="diverged"):
        outcome(unstable, 28)
    assert 80 < outcome(unstable, 28, safe=True).values[0] < 130


@pytest.mark.parametrize("blocks", [1, 2, 7])
def test_the_block_tridiagonal_solver_agrees_with_a_dense_one(blocks):
    rng = np.random.default_rng(0)
    below, right = rng.normal(size=(blocks - 1, 3, 3)), rng.normal(size=(blocks, 3, 2))
    factors = rng.normal(size=(blocks, 3, 3))
    diagonal = 10 * np.eye(3) + factors @ factors.swapaxes(1, 2)
    dense = np.zeros((blocks, 3, blocks, 3))
    k = np.arange(blocks)
    dense[k, :, k], dense[k[1:], :, k[:-1]], dense[k[:-1], :, k[1:]] = (
        diagonal,
        below,
        below.swapaxes(1, 2),
    )
    solution = solve_block_tridiagonal(diagonal, below, right)
    assert np.allclose(np.einsum("aibj,bjr->air", dense, solution), right)


@pytest.mark.parametrize(
    "function",
    [
        *(lambda u, name=name: getattr(np, name)(u * u[::-1]).sum() for name in FUNCTIONS),
        lambda u: (1 - u[0]) / u[1] + 2 / u[0] - (-u[1]) ** 3 + 0 * u[0] + u[1] / 1 - 0,
        lambda u: u[0] ** u[1] + 2 ** u[0] + u[1] ** -1.5 + u[0] ** 0 + u[0] ** 1 + abs(u[0] - 1),
        lambda u: np.linalg.norm(np.array([[1.0, 2.0], [0.0, -1.0]]) @ np.roll(u, 1)),
        lambda u: np.float64(2.0) * np.sin(u[0]) + np.mean(np.square(u)) + (0 - u[1]),
    ],
)
def test_traced_code_gives_a_formulas_value_and_gradient(function):
    tape, point = Tape(), np.array([0.4, 0.7])
    symbols = tape.inputs(["u[0]", "u[1]"])
    value = function(symbols)
    results = [value, *tape.pull_back([value], [1.0], symbols)]
    names = {"np": np, "u": point}
    exec("\n".join(tape.lines(results)), names)
    traced, *gradient = (eval(code_of(result), names) for result in results)
    assert traced == pytest.approx(function(point), rel=1e-14)
    assert taylor_test(function, point, np.array(gradient), np.array([1.0, 0.6])).passed


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"rhs": lambda u, mu: [u[0]]}, "rhs returned 1 value, and must return 2"),
        ({"rhs": lambda u, nu: u}, "rhs cannot be compiled.*nu"),
        ({"rhs": lambda u: [u[0], u[2]]}, "rhs cannot be compiled.*2 states"),
        ({"rhs": lambda u: [math.sin(u[0]), 1]}, "no math module"),
        ({"rhs": lambda u: u * np.inf}, "holds the number inf"),
        ({"rhs": lambda u: [np.nan, u[0]]}, "holds the number nan"),
        ({"integrand": lambda u: u[0] if u[0] > 0 else 0}, "integrand cannot be compiled"),
        ({"design": "nu"}, "unknown parameter 'nu'"),
        ({"design": ()}, "design must name"),
        ({"parameters": {"mu": Normal()}}, "must start at a number"),
        ({"parameters": {"mu": "2"}}, "finite number or a distribution"),
        ({"bounds": {"mu": (3, 4)}}, "outside its bounds"),
        ({"bounds": {"mu": 3}}, "must be a pair"),
        ({"time_step": 500}, "longer than horizon"),
        ({"adjoint": "shadow"}, "one of 'shadowing'"),
    ],
)
def test_bad_input_names_its_cause(changes, cause):
    with pytest.raises(InputError, match=cause):
        replace(HOPF, **changes).build()


@pytest.mark.parametrize("case", [lorenz_sam.case, lorenz_svrg.case], ids=["sam", "svrg"])
@pytest.mark.long
def test_the_cases_find_the_best_rho(case):
    assert optimize(case).design[0] == pytest.approx(37.85, abs=0.5)


def test_the_pictures_show_the_attractor_and_the_slopes():
    attractor, sweep = Lorenz(horizon=100).build().panels(np.array([38.0]))
    assert attractor.series[0].x.min() < -10 < 10 < attractor.series[0].x.max()
    curve, tangents = sweep.series[:2]
    assert abs(curve.x[np.argmin(curve.y)] - 37.85) < 2
    assert (tangents.y[1] - tangents.y[0]) / (tangents.x[1] - tangents.x[0]) < -9


def test_pictures_leave_gaps_where_the_trajectory_diverges():
    attractor, sweep = RICCATI.build().panels(np.array([0.5]))
    curve = sweep.series[0]
    assert "diverged" in attractor.title and np.array_equal(np.isnan(curve.y), curve.x > 0)


def test_one_compilation_serves_all_and_a_damaged_cache_heals(tmp_path):
    source = """
        from pdeopt.models import Lorenz

        kernel = Lorenz().build().flow._kernels.integrate
        assert kernel.stats.cache_hits and not kernel.stats.cache_misses
    """
    env = {"XDG_CACHE_HOME": str(tmp_path), "NUMBA_CACHE_DIR": str(tmp_path / "unused")}
    script(source, ranks=2, env=env)
    (index,) = tmp_path.glob("pdeopt/*/__pycache__/*integrate*.nbi")
    index.write_bytes(index.read_bytes()[:20])
    script(source, env=env)
    assert len(list(tmp_path.rglob("*integrate*.nbi"))) == 2
