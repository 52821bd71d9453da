"""Controls in time, observations at given times, and the scheme of second order."""

from dataclasses import replace
from functools import cache
from xml.etree import ElementTree

import h5py
import numpy as np
import pytest
from launch import script
from mpi4py import MPI
from pde_examples import near_start, taylor_orders
from ufl import cos, dot, grad, sin

from pdeopt import InputError, Request
from pdeopt.fem.state import schedule
from pdeopt.meshes import Interval
from pdeopt.models import PDE, Field, Parameters, Shape, Unknown
from pdeopt.uncertainty import LogNormal, Sample


def values(model, design=None):
    solver = model.build(MPI.COMM_SELF)
    design = solver.space.start if design is None else np.array(design, dtype=float)
    return solver.evaluate(Request(design, Sample(), gradient=False)).values


def filling(objective, knots=3, **settings):
    """u' = f, from 0."""
    settings = {"duration": 2.0, "steps": 4, "design": {"f": Parameters(knots=knots)}} | settings
    return PDE(
        mesh=Interval(cells=1),
        residual=lambda u_t, v, f, dx: (u_t - f) * v * dx,
        objective=objective,
        **settings,
    )


def total(u, dx):
    return u * dx


@pytest.mark.parametrize(
    ("knots", "design", "at_steps"),
    [
        ("steps", (1, 2, 4, 8), (1, 2, 4, 8)),
        (3, (0, 2, 8), (1, 2, 5, 8)),
        ((0.75, 1.75), (4, 8), (4, 5, 7, 8)),
    ],
)
def test_a_control_is_straight_between_its_knots_and_level_beyond(knots, design, at_steps):
    assert values(filling(total, knots), design)[0] == pytest.approx(0.5 * sum(at_steps))


def test_a_control_has_a_rate():
    model = filling(lambda f_t, dt, dx: f_t**2 * dt * dx)
    assert values(model, (0, 2, 8))[0] == pytest.approx(2**2 + 6**2)


def test_observations_lie_on_the_line_between_steps_and_see_their_own_time():
    def readings(u, t, f, dx, integral, at):
        square = at(u, 0.5, times=0.6) ** 2 + at(u, 0.5, times=2.0)
        return square + integral((u + t * f) * dx, times=(0.0, 0.25, 0.25, 1.5))

    # f = 1, 2, 5, 8 at the steps, so u = 0.5, 1.5, 4, 8.
    right = 0.7**2 + 8 + 0 + 2 * (0.25 + 0.25 * 0.5) + (4 + 1.5 * 5)
    assert values(filling(readings), (0, 2, 8))[0] == pytest.approx(right)


def test_the_time_outside_an_integral_is_the_end_in_the_gradient_too():
    design = {"f": Parameters(1.0)}
    model = filling(lambda u, f, t, dx, integral: integral(u * dx) + f * t, design=design)
    outcome = model.build(MPI.COMM_SELF).evaluate(Request(np.ones(1), Sample()))
    assert outcome.gradients[0, 0] == pytest.approx(4.0)


@pytest.mark.parametrize(("scheme", "order"), [("euler", 1), ("bdf2", 2)])
def test_errors_fall_with_the_order_of_the_scheme(scheme, order):
    """u = x cos(t) + sin(t) solves it, and lies in the elements' space at every time."""

    def residual(u, u_t, v, a, x, t, dx):
        source = cos(t) - x[0] * sin(t) + (x[0] * cos(t) + sin(t)) ** 2
        return ((u_t + u**2 - source) * v + a * dot(grad(u), grad(v))) * dx

    ends = {"left": lambda t: sin(t), "right": lambda t: cos(t) + sin(t)}
    model = PDE(
        mesh=Interval(cells=2),
        state=Unknown(dirichlet=ends, initial=lambda x: x[0]),
        design={"a": Parameters(0.1)},
        duration=1.0,
        scheme=scheme,
        residual=residual,
        objective=total,
        constraints={
            "sum": lambda u, u_t, dt, dx: (u + u_t) * dt * dx,
            "between": lambda u, dx, integral: integral(u * dx, times=1 / 3),
        },
    )
    end = np.cos(1) / 2 + np.sin(1)
    exact = [end, np.sin(1) / 2 + 1 - np.cos(1) + end - 0.5, np.cos(1 / 3) / 2 + np.sin(1 / 3)]
    coarse, fine = (values(replace(model, steps=steps)) - exact for steps in (40, 160))
    assert np.log(coarse / fine) / np.log(4) == pytest.approx([order] * 3, abs=0.1)


EVERYTHING = PDE(
    mesh=Interval(cells=8),
    coarse_mesh=Interval(cells=4),
    state=Unknown(dirichlet={"left": lambda g: g[0]}, initial=lambda g, x: g[1] * x[0]),
    design={
        "g": Parameters((1.0, 0.5), knots=(0.0, 0.4, 1.0)),
        "f": Field(1.0, on="vertices", radius=0.3, filter="helmholtz", knots="steps"),
    },
    inputs={"k": LogNormal(1.0, 0.2)},
    duration=1.0,
    steps=23,
    scheme="bdf2",
    residual=lambda u, u_t, v, f, k, dx: ((u_t + u**2 - f) * v + k * dot(grad(u), grad(v))) * dx,
    objective=lambda u, f_t, g_t, dt, dx: (u**2 + f_t**2 + g_t[0] ** 2) * dt * dx,
    constraints={"seen": lambda u, f, at: at(f * u**2, 0.7, times=(0.0, 0.01, 0.5, 0.51)) ** 2},
)


@cache
def everything():
    return EVERYTHING.build(MPI.COMM_SELF)


def outcome(solver):
    return solver.evaluate(Request(near_start(solver.space), Sample(3)))


@pytest.mark.parametrize("level", [0, 1])
def test_taylor_remainders_are_of_second_order(level):
    assert min(taylor_orders(everything(), level, halvings=2)) > 1.9


def test_checkpoints_change_no_bit(monkeypatch):
    kept = outcome(everything())
    monkeypatch.setattr(schedule, "_MEMORY", 0)
    solver = EVERYTHING.build(MPI.COMM_SELF)
    assert not solver.levels[0]._trajectory._schedule.keeps_all
    assert np.array_equal(outcome(solver).gradients, kept.gradients)


def test_two_ranks_give_the_outcome_of_one(tmp_path):
    one = outcome(everything())
    source = f"""
        import pathlib, runpy, numpy
        from mpi4py import MPI
        found = runpy.run_path({__file__!r})
        found["schedule"]._MEMORY = 0
        solver = found["EVERYTHING"].build(MPI.COMM_WORLD)
        two = found["outcome"](solver)
        assert numpy.allclose(two.values, {one.values.tolist()}, rtol=1e-9)
        assert numpy.allclose(two.gradients, {one.gradients.tolist()}, rtol=1e-7, atol=1e-11)
        solver.panels(solver.space.start)
        solver.save(solver.space.start, pathlib.Path({str(tmp_path)!r}))
    """
    script(source, ranks=2, timeout=120)


def test_pictures_and_files_show_the_controls_against_time(tmp_path):
    solver = everything()
    design = np.concatenate([np.arange(6.0), np.arange(23.0).repeat(9) / 10])
    g, f = solver.panels(design)[:2]
    assert [series.y.tolist() for series in g.series] == [[0, 2, 4], [1, 3, 5]]
    assert f.series[-1].label == "t = 1" and f.series[-1].y == pytest.approx(2.2)
    solver.save(design, tmp_path)
    assert (tmp_path / "g_in_time.csv").read_text().split()[::2] == ["t,g[0],g[1]", "0.4,2.0,3.0"]
    grid = ElementTree.parse(tmp_path / "f_in_time.xdmf").findall(".//Grid/Grid")[10]
    assert float(grid.find("Time").get("Value")) == pytest.approx(11 / 23)
    with h5py.File(tmp_path / "f_in_time.h5") as store:
        assert store[grid.find("Attribute")[0].text.split(":")[1]][:] == pytest.approx(1.0)


SLIPS = {
    "need a duration": lambda: filling(total, duration=None, steps=1),
    "two or more times in rising order": lambda: filling(total, (1.0, 0.5)),
    "between 0 and the duration 2": lambda: filling(total, (0.0, 3.0)),
    "takes no knots": lambda: Shape(modes=abs, knots=2),
    "must stand inside a form": lambda: filling(lambda u, f, at: at(u, 0.5) + f**2),
    "t = 2.5, outside": lambda: filling(lambda u, at: at(u, 0.5, times=(1.0, 2.5))),
    "t = nan, outside": lambda: filling(lambda u, at: at(u, 0.5, times=np.nan)),
    "sequence of numbers": lambda: filling(lambda u, at: at(u, 0.5, times=())),
    "cannot hold dt": lambda: filling(lambda u, dt, at: at(u * dt, 0.5, times=1.0)),
    "cannot hold a rate": lambda: filling(lambda u_t, at: at(u_t, 0.5, times=1.0)),
}


@pytest.mark.parametrize("message", SLIPS)
def test_a_slip_is_named(message):
    with pytest.raises(InputError, match=message):
        values(SLIPS[message]())


def test_a_knot_that_no_step_sees_and_a_lagging_term_are_warned_of():
    with pytest.warns(UserWarning, match="knot at t = 0,"):
        values(filling(total, knots=5))
    lagging = replace(
        filling(total, scheme="bdf2"),
        residual=lambda u_t, u_old, f, v, dx: (u_t - f * u_old) * v * dx,
    )
    with pytest.warns(UserWarning, match="first order after all"):
        values(lagging)
