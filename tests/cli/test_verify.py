"""`pdeopt verify` tells the mesh's error, as exact answers show, and names what is wrong."""

import re
import runpy
from dataclasses import replace

import numpy as np
import pytest
from launch import command
from mpi4py import MPI
from toy_cases import bowl_case

import pdeopt
from pdeopt.cli.main import main
from pdeopt.core.model import Request
from pdeopt.core.sampling import Sample
from pdeopt.models import Beam, Plate
from pdeopt.uncertainty import LogNormalField

MEMBRANE = """
from ufl import dot, grad, pi, sin
from pdeopt import Case
from pdeopt.meshes import Rectangle
from pdeopt.models import PDE, Parameters, Unknown
from pdeopt.uncertainty import Normal

def residual(u, v, a, q, x, dx, at):
    return dot(grad(u), grad(v)) * dx - {load}

case = Case(
    PDE(
        mesh=Rectangle(cells=(8, 8)),
        state=Unknown(dirichlet={{("left", "right", "bottom", "top"): 0.0}}),
        design={{"a": Parameters(1.0, 0.5, 2.0)}},
        inputs={{"q": {q}}},
        residual=residual,
        objective=lambda u, dx: -u * dx,
        constraints={{{constraints}}},
    ),
    budget=30,
    final_samples=4,
)
"""


def verified(folder, text):
    (folder / "case.py").write_text(text)
    run = pdeopt.run(folder / "case.py", folder / "run", quiet=True)
    assert main(["verify", str(run.folder)]) == 0
    return pdeopt.load(run.folder)


def test_the_change_tells_the_true_error_and_a_failing_constraint_is_named(tmp_path, capsys):
    """u = a sin(pi x) sin(pi y). A coarse mesh is too stiff, so the limit on u seems to hold."""
    load = "2 * pi**2 * a * q * sin(pi * x[0]) * sin(pi * x[1]) * v * dx"
    limit = '"sag": lambda u, dx, integral: integral(u * dx) - 0.5'
    run = verified(tmp_path, MEMBRANE.format(load=load, q=1.0, constraints=limit))
    found = run.checks.mesh.design
    change, error = found.changes[0], -4 / np.pi**2 * run.design[0] - run.objective.value
    assert change.own.value == pytest.approx(run.objective.value, rel=1e-12)
    assert change.ratio == pytest.approx(0.25, abs=0.01) and change.converges
    assert change.value / (1 - change.ratio) == pytest.approx(error, rel=0.01)
    assert run.feasible and not found.feasible
    assert run.checks.gradient_error < 1e-6 and run.checks.stationary
    for text in (capsys.readouterr().out, (run.folder / "report.html").read_text()):
        assert "THE DESIGN VIOLATES sag" in text and "converge:" not in text
        assert "A second refinement" not in text


def test_a_slow_convergence_is_told_with_the_whole_error(tmp_path, capsys):
    """Where a support ends on a straight side, the error only halves with the cells."""
    text = MEMBRANE.format(load="a * q * v * dx", q=1.0, constraints="").replace(
        'state=Unknown(dirichlet={("left", "right", "bottom", "top"): 0.0})',
        'places={"half": lambda x: (x[1] < 1e-9) & (x[0] < 0.501)},'
        ' state=Unknown(dirichlet={"half": 0.0})',
    )
    run = verified(tmp_path, text)
    whole = float(re.search(r"may be (\S+) in all", capsys.readouterr().out)[1])
    model = runpy.run_path(tmp_path / "case.py")["case"].model
    finest = outputs(replace(model, mesh=replace(model.mesh, cells=(256, 256))), 0, run.design)[0]
    assert whole == pytest.approx(abs(finest - run.objective.value), rel=0.08)


def test_only_the_figures_that_a_point_load_spoils_are_named(tmp_path, capsys):
    limits = """
        "under": lambda u, at: at(u, (0.5, 0.5)) - 9,
        "beside": lambda u, at: at(u, (0.25, 0.25)) - 9,
        "energy": lambda u, dx, integral: integral(dot(grad(u), grad(u)) * dx) - 9"""
    text = MEMBRANE.format(load="at(a * q * v, (0.5, 0.5))", q="Normal(1, 0.1)", constraints=limits)
    run = verified(tmp_path, text)
    changes = run.checks.mesh.design.changes
    assert [change.converges for change in changes] == [True, False, True, False]
    assert [change.singular for change in changes] == [False, True, False, False]
    # Green's function grows by log(2) / (2 pi) with each halving, on the run's own samples.
    strength = -run.objective.value / 0.0737
    assert changes[1].value == pytest.approx(strength * np.log(2) / (2 * np.pi), rel=0.03)
    assert changes[0].own.value == pytest.approx(run.objective.value, rel=1e-12)
    said = capsys.readouterr().out
    assert "under cannot converge" in said and "energy does not converge" in said


def outputs(model, level, design):
    request = Request(design, Sample(3), level, gradient=False)
    return model.build(MPI.COMM_SELF).evaluate(request).values


def test_a_refined_beam_is_the_finer_beam_with_the_same_material():
    settings = {"coarse_cells": None, "height": 1.0, "filter_radius": 1e-3, "volume": 0.5}
    design = np.random.default_rng(0).uniform(0.2, 1, (6, 2))
    finer = Beam(cells=(6, 2), **settings).refined(2)
    expected = outputs(Beam(cells=(12, 4), **settings), 0, np.kron(design, np.ones((2, 2))).ravel())
    assert outputs(finer.model, finer.level, design.ravel()) == pytest.approx(expected)


def test_a_refined_beam_has_the_same_random_field():
    modulus = LogNormalField(1.0, 3.0, terms=5, covariance="exponential")
    solver = Beam(cells=(6, 2), modulus=modulus).refined(2).model.build(MPI.COMM_SELF)
    fields = []
    for level in range(2):
        solver.evaluate(Request(solver.space.start, Sample(3), level))
        state = solver.levels[level].state
        fields.append(state.domain.values(state.modulus).reshape(state.shape))
    assert fields[1] == pytest.approx(np.kron(fields[0], np.ones((2, 2))))


def test_a_refined_plate_is_nearer_to_the_stress_round_a_circle():
    plate = Plate((12, 9), None, load=1.0, exponent=np.inf)
    circle = np.zeros(plate.build(MPI.COMM_SELF).space.size)
    own, finer = (outputs(model, 0, circle)[0] for model in (plate, plate.refined(2).model))
    assert abs(finer - 3.09) < abs(own - 3.09) / 2  # Kirsch's 3, and 3% for the finite width


def test_ranks_that_share_a_mesh_verify_a_design_and_its_part_alike(tmp_path):
    folder = tmp_path / "run"
    flags = ["--set", "model.cells=12,4", "--set", "model.coarse_cells=None", "--budget", "20"]
    assert main(["beam_volume", "--out", str(folder), *flags]) == 0
    assert main(["verify", str(folder)]) == 0
    alone = pdeopt.load(folder)
    done = command("verify", folder, "--ranks-per-solve", 2, ranks=2, cwd=tmp_path)
    assert done.returncode == 0 and done.stdout.count("objective cannot converge") == 1
    for name, judged in {"design": alone, "part": alone.part}.items():
        first, second = alone.checks.mesh[name], pdeopt.load(folder).checks.mesh[name]
        assert first.changes[0].own.value == pytest.approx(judged.objective.value)
        assert second.objective.value == pytest.approx(first.objective.value)
        assert second.changes[1].unchanged


def test_what_cannot_be_verified_is_told_so(tmp_path, capsys):
    run = pdeopt.run(bowl_case(tmp_path), tmp_path / "run", budget=10, quiet=True)
    before = (run.folder / "summary.json").read_bytes()
    assert main(["verify", str(run.folder)]) == 2
    assert "a Simulator has no mesh" in capsys.readouterr().err
    assert (run.folder / "summary.json").read_bytes() == before
    assert main(["verify", str(tmp_path / "none")]) == 2
    assert "no run folder" in capsys.readouterr().err and not (tmp_path / "none").exists()
