"""Sound problems are solved, in any units, and only singular ones are called singular."""

from dataclasses import replace

import numpy as np
import pytest
from launch import script
from mpi4py import MPI
from pde_answers import answer, answer_of, slope
from pde_examples import YIELD, triangles
from ufl import (
    Identity,
    as_vector,
    conditional,
    div,
    dot,
    exp,
    grad,
    inner,
    inv,
    lt,
    max_value,
    sym,
)

from pdeopt import InputError, SolveError
from pdeopt.meshes import Interval, Rectangle
from pdeopt.models import PDE, Newton, Parameters, Unknown

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
ENDS = {"left": 0.0, "right": 0.0}


def rod(residual, objective=lambda u, dx: u * dx, state=None, cells=32, **more):
    return PDE(
        mesh=more.pop("mesh", Interval(cells=cells)),
        state=state or Unknown(dirichlet=ENDS),
        design={"a": Parameters(1.0)},
        residual=residual,
        objective=objective,
        **more,
    )


@pytest.mark.parametrize("matrix", ["auto", "positive"])
def test_a_matrix_may_lose_symmetry_and_definiteness_far_from_the_start(matrix):
    def residual(u, v, a, dx):
        wind, wave = max_value(a - 10, 0), 4 * max_value(-a, 0)
        return (dot(grad(u), grad(v)) + (wind * u.dx(0) - wave * u - 1) * v) * dx

    solver = rod(residual, lambda u, x, dx: x[0] ** 2 * u * dx, matrix=matrix).build(MPI.COMM_SELF)
    for a, kind in ((15.0, "general"), (-5.0, "symmetric"), (1.0, "positive")):
        for safe in (False, True):
            gradient = answer_of(solver, [a], safe=safe)[1]
            assert gradient[0] == pytest.approx(slope(solver, [a]), rel=1e-6)
        assert solver.levels[0].equation.operator.kind == kind


def test_an_output_that_the_state_does_not_move_has_the_gradient_zero():
    model = rod(
        lambda u, v, a, dx: (dot(grad(u), grad(v)) - a * v) * dx,
        lambda u, dx: max_value(u - 0.8, 0) ** 2 * dx,
    )
    solver = model.build(MPI.COMM_SELF)
    assert answer_of(solver, [9.0])[1] > 0
    assert answer_of(solver, [1.0]) == answer_of(solver, [0.0]) == (0, [0])


def strip(length, dirichlet):
    return rod(
        lambda u, v, a, dx, ds: a * inner(sym(grad(u)), grad(v)) * dx - v[1] * ds("right"),
        lambda u, ds: u[1] * ds("right"),
        Unknown(vector=True, degree=2, dirichlet=dirichlet),
        mesh=Rectangle((length, 1.0), (2 * length, 2)),
    )


@pytest.mark.parametrize("length", [300, 1500])
def test_a_slender_strip_bends_as_beam_theory_says(length):
    value, gradient = answer(strip(length, {"left": 0.0}))
    assert (value, -gradient[0]) == pytest.approx((4 * length**3,) * 2, rel=1e-4)


@pytest.mark.parametrize("length", [1, 30, 300])
@pytest.mark.parametrize("dirichlet", [{}, {"left": (0.0, None)}, {"left": (None, 0.0)}])
def test_a_strip_that_can_move_is_singular(length, dirichlet):
    with pytest.raises(InputError, match="singular"):
        answer(strip(length, dirichlet))


@pytest.mark.parametrize("contrast", [1e-9, 1e9])
def test_layers_in_series_add_their_resistances_at_a_contrast_of_1e9(contrast):
    def residual(u, v, a, k, x, dx, ds):
        return conditional(lt(x[0], 0.5), 1, k) * dot(grad(u), grad(v)) * dx - a * v * ds("right")

    state, mesh = Unknown(dirichlet={"left": 0.0}), Rectangle(cells=(40, 40))
    model = rod(residual, lambda u, ds: u * ds("right"), state, mesh=mesh, inputs={"k": contrast})
    assert answer(model)[0] == pytest.approx((1 + 1 / contrast) / 2, rel=1e-9)


def test_a_lack_of_memory_is_called_that():
    model = replace(strip(4, {"left": 0.0}), mesh=Rectangle(cells=(60, 60)))
    right = answer(model)[0]
    with pytest.raises(SolveError, match="ran out of memory"):
        answer(replace(model, petsc_options={"mat_mumps_icntl_23": 1}))
    short = replace(model, petsc_options={"mat_mumps_icntl_14": -90})
    assert answer(short)[0] == pytest.approx(right)


def reacting(heat=1.0, species=1.0, unit=1.0, length=1.0):
    """A temperature in kelvin feeds a concentration, whose unit is free, as are both equations'."""

    def residual(T, S, c, d, a, heat, species, unit, length, dx):
        flux = (1 + (c / unit) ** 2) * dot(grad(c), grad(d)) / unit
        source = 40 * a * (T / 300) ** 2 * d / length**2
        return (heat * dot(grad(T), grad(S)) + species * (flux - source)) * dx

    return rod(
        residual,
        lambda c, unit, length, dx: c / unit / length * dx,
        (
            Unknown("T", test="S", dirichlet={"left": 300.0, "right": 600.0}),
            Unknown("c", test="d", dirichlet=ENDS),
        ),
        mesh=Interval(length, 32),
        inputs={"heat": heat, "species": species, "unit": unit, "length": length},
    )


def channel(momentum=1.0, mass=1.0, unit=1.0, length=1.0):
    """Couette flow of Navier and Stokes, whose pressure is exactly 0."""

    def residual(u, v, p, q, a, momentum, mass, unit, length, dx):
        stress = a * length * grad(u) - p / unit * Identity(2)
        return (momentum * (inner(stress, grad(v)) + dot(grad(u) * u, v)) - mass * div(u) * q) * dx

    def shear(x, length):
        return as_vector([x[1] / length, 0])

    return rod(
        residual,
        lambda u, a, length, dx: a * dot(u, u) / length**2 * dx,
        (
            Unknown(degree=2, vector=True, dirichlet={("left", "top", "bottom"): shear}),
            Unknown("p", test="q"),
        ),
        mesh=Rectangle((length, length), (4, 4), "triangle"),
        inputs={"momentum": momentum, "mass": mass, "unit": unit, "length": length},
    )


@pytest.mark.parametrize("make", [reacting, channel])
def test_a_mixed_nonlinear_problem_has_one_answer_in_any_units(make):
    right = answer(make())
    assert make is reacting or right == (pytest.approx(1 / 3), pytest.approx([1 / 3]))
    for powers in np.random.default_rng(0).choice([-12, -5, 0, 7, 12], (12, 4)):
        value, gradient = answer(make(*(10.0**powers).tolist()))
        assert (value, *gradient) == pytest.approx((right[0], *right[1]), rel=1e-9), powers


def cantilever(load, **more):
    """20 long and 1 thick, of modulus 1; `load` is P L^2 / EI."""

    def residual(u, v, a, load, dx, ds):
        F = Identity(2) + grad(u)
        return a / 2 * inner(F - inv(F).T, grad(v)) * dx + load / 12 / 400 * v[1] * ds("right")

    state, mesh = (
        Unknown(vector=True, degree=2, dirichlet={"left": 0.0}),
        Rectangle((20, 1), (20, 1)),
    )
    tip = lambda u, ds: -u[1] / 20 * ds("right")  # noqa: E731
    return rod(residual, tip, state, mesh=mesh, inputs={"load": load}, **more)


@pytest.mark.parametrize("load, fall", [(1e-7, 1e-7 / 3), (1, 0.3017), (10, 0.8106), (50, 0.9172)])
def test_the_elastica_is_found_at_any_load(load, fall):
    assert answer(cantilever(load))[0] == pytest.approx(fall, rel=0.025)


def test_newtons_settings_are_those_of_the_case():
    right = answer(cantilever(10))[0]
    for settings in (Newton(line_search=False), Newton(load_steps=8)):
        assert answer(cantilever(10, newton=settings))[0] == pytest.approx(right, rel=1e-9)
    assert (
        1e-12 < abs(answer(cantilever(1, newton=Newton(1e-3)))[0] - answer(cantilever(1))[0]) < 0.02
    )
    with pytest.raises(SolveError, match=r"not in 1 iteration\b"):
        answer(cantilever(10, newton=Newton(iterations=1)))


def test_newton_copes_with_a_steep_source_and_with_a_singular_first_guess():
    steep = rod(
        lambda u, v, a, dx: (dot(grad(u), grad(v)) + (exp(u) - 1e6 * a) * v) * dx, state=Unknown()
    )
    assert answer(steep) == (pytest.approx(np.log(1e6)), pytest.approx([1.0]))
    # -(u'^3)' = 1 with a free end: u' = (1 - x)^(1/3).
    power = rod(
        lambda u, v, a, dx: (u.dx(0) ** 3 * v.dx(0) - a * v) * dx,
        state=Unknown(dirichlet={"left": 0.0}),
    )
    assert answer(power)[0] == pytest.approx(3 / 7, rel=1e-3)


def test_a_nonlinear_problem_without_a_support_is_not_solved():
    free = rod(
        lambda u, v, a, dx: ((1 + u.dx(0) ** 2) * dot(grad(u), grad(v)) - a * v) * dx,
        state=Unknown(),
        mesh=triangles(3, 3),
    )
    with pytest.raises(SolveError, match="singular"):
        answer(free)


def test_three_ranks_solve_and_refuse_what_one_does():
    script(
        f"""
        import runpy, pytest
        from mpi4py import MPI
        globals().update(runpy.run_path({__file__!r}))
        for model in reacting(1e12, 1e-12, 1e-12), channel(1e-12, 1e7, 1e12, 1e-5), cantilever(10):
            value, gradient = answer(model)
            shared = answer(model, comm=MPI.COMM_WORLD)
            assert shared == (pytest.approx(value), pytest.approx(gradient))
        tip = answer(strip(300, {{"left": 0.0}}), comm=MPI.COMM_WORLD)[0]
        assert tip == pytest.approx(1.08e8, 1e-2)
        with pytest.raises(InputError, match="singular"):
            answer(strip(30, {{}}), comm=MPI.COMM_WORLD)
        """,
        ranks=3,
        env=YIELD,
    )
