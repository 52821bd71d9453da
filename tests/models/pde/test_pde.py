import json
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from launch import script
from mpi4py import MPI
from pde_examples import EXAMPLES as PLAIN
from pde_examples import YIELD, near_start, taylor_orders, triangles
from spectral_examples import EXAMPLES as SPECTRAL
from ufl import dot, exp, grad, pi, sin

from pdeopt import Request
from pdeopt.meshes import Box, Interval, MeshFile
from pdeopt.models import PDE, Field, Parameters, Stages, Unknown
from pdeopt.uncertainty import Sample

EXAMPLES = PLAIN | SPECTRAL


@cache
def built(name):
    return EXAMPLES[name]().build(MPI.COMM_SELF)


def value(model, design=None):
    solver = model.build(MPI.COMM_SELF)
    design = solver.space.start if design is None else np.array(design, dtype=float)
    return solver.evaluate(Request(design, Sample(), gradient=False)).values[0]


@pytest.mark.parametrize("name", EXAMPLES)
def test_taylor_remainders_are_of_second_order(name):
    for level in range(len(EXAMPLES[name]().costs)):
        orders = taylor_orders(built(name), level)
        assert min(orders) > 1.9 and np.isfinite(orders if name in SPECTRAL else orders[0]).all()


@pytest.mark.parametrize("name", EXAMPLES)
def test_an_outcome_does_not_depend_on_earlier_ones(name):
    request = Request(near_start(built(name).space, seed=5), Sample(1))
    first = EXAMPLES[name]().build(MPI.COMM_SELF).evaluate(request)
    built(name).evaluate(replace(request, design=near_start(built(name).space), safe=True))
    built(name).evaluate(replace(request, sample=Sample(2)))
    for _ in range(2):  # the second time from the factors and modes that the first has left
        again = built(name).evaluate(request)
        assert np.array_equal(first.values, again.values)
        assert np.array_equal(first.gradients, again.gradients)


def test_three_ranks_give_the_outcomes_of_one(tmp_path):
    source = f"""
        import json
        from pathlib import Path
        from mpi4py import MPI
        from pde_examples import *
        from spectral_examples import EXAMPLES as SPECTRAL

        found = {{}}
        for name, make in (EXAMPLES | SPECTRAL).items():
            solver, levels = make().build(MPI.COMM_WORLD), range(len(make().costs))
            design = near_start(solver.space)
            outcomes = [solver.evaluate(Request(design, Sample(3), level)) for level in levels]
            rows = [np.c_[outcome.values, outcome.gradients].tolist() for outcome in outcomes]
            moved = Request(near_start(solver.space, seed=1), Sample(3), gradient=False)
            found[name] = rows, solver.evaluate(moved).values.tolist()
            if name in ("convection", "plate", *SPECTRAL):
                solver.panels(design)
                solver.save(design, Path({str(tmp_path)!r}))
        if MPI.COMM_WORLD.rank == 0:
            print(json.dumps(found))
    """
    found = json.loads(script(source, ranks=3, env=YIELD, timeout=1100).stdout)
    assert list(found) == list(EXAMPLES)
    for name, (levels, values) in found.items():
        moved = Request(near_start(built(name).space, seed=1), Sample(3), gradient=False)
        np.testing.assert_allclose(values, built(name).evaluate(moved).values, 1e-8, err_msg=name)
        for level, rows in enumerate(np.array(levels)):
            serial = built(name).evaluate(Request(near_start(built(name).space), Sample(3), level))
            np.testing.assert_allclose(rows[:, 0], serial.values, rtol=1e-8, err_msg=name)
            scale = np.abs(serial.gradients).max()
            np.testing.assert_allclose(rows[:, 1:], serial.gradients, atol=1e-7 * scale)


@pytest.mark.parametrize("degree", [1, 2])
def test_the_error_falls_at_the_rate_of_the_elements(degree):
    def exact(x):
        return exp(x[0]) * sin(x[1])

    def error(cells):
        model = PDE(
            mesh=triangles(cells, cells),
            state=Unknown(degree=degree, dirichlet={("left", "right", "bottom", "top"): exact}),
            design={"f": Parameters(0.0)},
            residual=lambda u, v, f, dx: (dot(grad(u), grad(v)) - f * v) * dx,
            objective=lambda u, x, dx: (u - exact(x)) ** 2 * dx,
        )
        return np.sqrt(value(model))

    assert np.log2(error(4) / error(8)) == pytest.approx(degree + 1, abs=0.1)


def test_a_stretched_block_contracts_by_poissons_ratio():
    assert value(EXAMPLES["block"]()) == pytest.approx((0.1**2 + 2 * 0.025**2) / 3)


def test_terms_with_dt_are_summed_over_time_and_the_others_count_at_the_end():
    model = PDE(
        mesh=Interval(cells=200),
        state=Unknown(initial=lambda x, a: a * sin(pi * x[0]), dirichlet={("left", "right"): 0.0}),
        design={"a": Parameters(2.0)},
        duration=0.1,
        steps=5,
        residual=lambda u, u_t, v, dx: (u_t * v + dot(grad(u), grad(v))) * dx,
        objective=lambda u, dt, dx: 0.5 * (u + 7 * u * dt) * dx,
    )
    means = 4 / np.pi / (1 + 0.02 * np.pi**2) ** np.arange(1, 6)
    assert value(model) == pytest.approx(0.5 * (means[-1] + 7 * 0.02 * means.sum()), rel=1e-4)


def test_newton_reaches_in_steps_what_it_misses_at_once():
    from petsc4py import PETSc

    model = replace(EXAMPLES["reaction"](), coarse_mesh=None, steps=1)
    design = [*np.full(13, 0.7), 12.0]
    expected = value(model, design)
    PETSc.Options()["snes_max_it"] = 5
    try:
        assert value(model, design) == pytest.approx(expected, rel=1e-8)
    finally:
        PETSc.Options().delValue("snes_max_it")


def test_the_operator_is_assembled_only_when_it_changes():
    def assemblies(name, samples):
        solver = built(name)
        operator, design = solver.levels[0].equation.operator, near_start(solver.space, seed=9)
        before = operator.assemblies
        for number in range(samples):
            solver.evaluate(Request(design, Sample(number)))
        return operator.assemblies - before

    assert assemblies("heat_sink", 3) == 1  # only the load is random
    assert assemblies("poisson_control", 3) == 3
    assert assemblies("transient_heat", 1) == 1


@pytest.mark.parametrize(
    ("name", "kind"),
    [("poisson_control", "positive"), ("convection", "general"), ("reaction", "positive")],
)
def test_the_kind_of_matrix_is_found(name, kind):
    built(name).evaluate(Request(near_start(built(name).space), Sample()))
    assert built(name).levels[0].equation.operator.kind == kind


def test_a_gradient_over_the_weights_does_not_depend_on_the_mesh():
    def steepest(cells):
        model = replace(
            EXAMPLES["poisson_control"](), mesh=triangles(cells, cells), inputs={"kappa": 1.0}
        )
        solver = model.build(MPI.COMM_SELF)
        gradient = solver.evaluate(Request(solver.space.start, Sample())).gradients[0]
        return np.abs(gradient / solver.space.weights).max()

    assert [steepest(16), steepest(32)] == pytest.approx([1 / np.pi**2] * 2, rel=0.03)


def test_coarse_levels_keep_integrals_and_follow_the_fine_gradient():
    solver = built("poisson_control")
    fine, coarse = (solver.evaluate(Request(solver.space.start, Sample(1), n)) for n in (0, 1))
    a, b = fine.gradients[0], coarse.gradients[0]
    assert a @ b > 0.9 * np.linalg.norm(a) * np.linalg.norm(b)
    solver = built("heat_sink")
    design = np.random.default_rng(0).random(solver.space.size)
    volumes = [solver.evaluate(Request(design, Sample(), level)).values[1] for level in (0, 1)]
    assert volumes == pytest.approx([design.mean() - 0.3] * 2, abs=1e-12)


def test_stages_set_an_input_in_turn():
    model = EXAMPLES["heat_sink"]()
    assert model.stages == 2
    last = replace(model, inputs={**model.inputs, "penalty": Stages((3.0,))}).build(MPI.COMM_SELF)
    request = Request(last.space.start, Sample())
    first, second = (built("heat_sink").evaluate(replace(request, stage=n)) for n in (0, 1))
    assert first.values[0] < second.values[0] == last.evaluate(request).values[0]


def test_fixed_parts_of_a_field_have_equal_bounds():
    design = {"first": Field(0.7, on="vertices", fixed={"right": 2.0}), "heat": Parameters(0.5)}
    space = replace(EXAMPLES["reaction"](), design=design).build(MPI.COMM_SELF).space
    assert np.flatnonzero(space.lower == space.upper).tolist() == [12] and space.start[12] == 2.0


def test_a_shape_moves_its_boundary_and_slides_along_the_others():
    solver = built("convection")
    design = solver.space.start.copy()
    design[solver.design.places["lid"]] = 1.0, 0.0
    level = solver.levels[0]
    level.set_design(design)
    mesh, moves = level.domain.data, level.points - level.domain.data.points
    np.testing.assert_allclose(moves[mesh.vertices("top")], [[0, 0.5]] * 8)
    assert not moves[:, 0].any() and not moves[mesh.vertices("bottom")].any()
    assert (np.diff(moves[mesh.vertices("left"), 1]) > 0).all()


@pytest.mark.parametrize(
    ("name", "fields"),
    [
        ("convection", ["u", "source", "rho", "lid"]),
        ("porous_flow", ["u", "p", "solid"]),
        ("block", ["u", "modulus", "stress"]),
        ("reaction", ["u", "first"]),
    ],
)
def test_every_field_is_drawn_and_saved(name, fields, tmp_path):
    solver = built(name)
    design = near_start(solver.space)
    titles = {panel.title.replace(":", ",").split(",")[0] for panel in solver.panels(design)}
    assert titles >= set(fields)
    solver.save(design, tmp_path)
    text = (tmp_path / "fields.xdmf").read_text()
    assert all(f'"{field}"' in text for field in fields)
    points = MeshFile(tmp_path / "fields.xdmf").make().points
    np.testing.assert_allclose(points, solver.levels[0].points)


def test_the_picture_of_a_solid_holds_the_points_of_its_slice_alone():
    solver = PDE(
        mesh=Box((2, 1, 5), (2, 3, 9)),
        design={"q": Field(lambda x: x[2])},
        residual=lambda u, v, q, dx: (u - q) * v * dx,
        objective=lambda u, dx: u * dx,
    ).build(MPI.COMM_SELF)
    drawn = solver.sketch(solver.space.start).field
    assert len(drawn.points) == 2 * 3 * 4 + 2 and np.allclose(drawn.values, 2.5)
    assert np.ptp(drawn.points[drawn.corners.ravel()], axis=0).tolist() == [2, 1]


def test_the_size_of_a_grid_is_told_without_making_it():
    model = replace(EXAMPLES["poisson_control"](), mesh=triangles(10**5, 10**5))
    assert model.footprint().unknowns == (10**5 + 1) ** 2 and model.footprint().memory > 1e13
    assert EXAMPLES["convection"]().costs == (1.0, 320 / 356, 304 / 356)
