"""With several ranks to a solve only the first has a whole mesh or design, and results agree."""

import gc
from dataclasses import dataclass, replace

import meshio
import numpy as np
import pytest
from launch import python, script
from mpi4py import MPI
from pde_examples import YIELD, convection, near_start, triangles
from ufl import dot, grad

from pdeopt import DesignSpace, Request
from pdeopt.meshes import Mesh, MeshMaker, Rectangle
from pdeopt.models import PDE, Beam, Data, Field, Parameters, Plate, Shape, Unknown
from pdeopt.parallel.group import without_arrays
from pdeopt.uncertainty import GaussianField, LogNormalField, Sample


@dataclass(frozen=True)
class ReadOnce(MeshMaker):
    """Stands for a large file, which the other ranks must not read."""

    source: MeshMaker

    def make(self):
        assert MPI.COMM_WORLD.rank == 0, "another rank has made a whole mesh"
        return self.source.make()


def heat(rho, mesh, coarse, **more):
    def residual(u, v, rho, kappa, source, dx, ds):
        flux = (0.01 + rho**3) * kappa * dot(grad(u), grad(v))
        return (flux - source * v) * dx + u * v * ds("top") - v * dx("hot")

    table = np.array([(x, y, 1 + x * y) for x in (0, 0.5, 1) for y in (0, 0.5, 1)])
    settings = {
        "mesh": ReadOnce(mesh),
        "coarse_mesh": ReadOnce(coarse),
        "places": {"hot": lambda x: x[0] > 0.7},
        "state": Unknown(dirichlet={"left": 0.0}),
        "design": {"rho": rho},
        "inputs": {
            "kappa": LogNormalField(0.3, 0.5, 12, "exponential"),
            "source": Data(table, "xy", on="cells"),
        },
        "residual": residual,
        "objective": lambda u, at, dx, integral: integral(u * dx) + at(u, (0.9, 0.4)),
        "constraints": {"volume": lambda rho, dx: (rho - 0.4) * dx},
    }
    return PDE(**settings | more)


def printed():
    rules = {"least_member": 0.2, "least_hole": 0.2, "print_direction": "x", "mirror": {"y": 0.5}}
    rho = Field(0.5, 0.0, 1.0, fixed={"hot": 1.0}, etching=GaussianField(0.01, 0.5, 2), **rules)
    return heat(rho, Rectangle(cells=(12, 12)), Rectangle(cells=(6, 6)))


def nodal():
    etching = GaussianField(0.01, 0.5, 2, "gaussian")
    rho = Field(0.5, 0.0, 1.0, on="vertices", radius=0.2, etching=etching)
    return heat(rho, triangles(9, 8), triangles(5, 5))


def in_time():
    """One cell leaves two ranks without variables of the field."""
    return PDE(
        mesh=ReadOnce(Rectangle(cells=(1, 1))),
        coarse_mesh=ReadOnce(triangles(1, 1)),
        design={"q": Field(1.0, knots=2), "p": Parameters(1.0, knots=3)},
        inputs={"c": LogNormalField(0.3, 0.5, 3, "exponential")},
        duration=1.0,
        steps=4,
        residual=lambda u_t, u, v, q, p, c, dx: (c * u_t + p * u - q) * v * dx,
        objective=lambda u, dx: u**2 * dx,
    )


def free_form():
    """Its upper bound stretches the cells until the body is meshed anew."""
    return PDE(
        mesh=ReadOnce(triangles(6, 6)),
        state=Unknown(dirichlet={"bottom": 0.0}),
        design={"lid": Shape(boundary="top", sliding=("left", "right"), upper=(0.0, 7.0))},
        inputs={"kappa": LogNormalField(0.3, 0.5, 3)},
        residual=lambda u, v, kappa, dx: (kappa * dot(grad(u), grad(v)) - v) * dx,
        objective=lambda u, dx: u * dx,
    )


def beam():
    modulus = LogNormalField(0.3, 5.0, 4)
    return Beam(cells=(24, 8), modulus=modulus, volume=0.5, solver="multigrid", tolerance=1e-11)


def all_kinds():
    model = convection()
    return replace(
        model, mesh=ReadOnce(model.mesh), coarse_mesh=tuple(map(ReadOnce, model.coarse_mesh))
    )


def plate():
    return Plate((12, 6), (6, 3))


def findings(solver, model, comm, design, folder, arrays=lambda given: given):
    """All that a run asks of a solver, as arrays by name."""
    found, sample = {}, Sample(number=2)
    for level in range(len(solver.levels)):
        outcome = solver.evaluate(arrays(Request(design, sample, level)))
        found |= {f"values {level}": outcome.values, f"gradients {level}": outcome.gradients}
    if model.remeshes:
        found["anchor"] = solver.next_anchor(arrays(design), arrays(0 * design))
    densities = solver.densities(arrays(design))
    found |= {f"density {d.name}": d.values for d in densities}
    if comm.bcast(bool(densities)):
        part = np.arange(densities[0].values.size if densities else 0)[None] % 5 > 0
        request = Request(design, sample, len(solver.levels) - 1, False, part=part)
        found["part"] = solver.evaluate(arrays(request)).values
    for panel in (solver.sketch(arrays(design)), *solver.panels(arrays(design))):
        found[f"panel {panel.title}"] = getattr(panel.field, "values", 0.0)
    folder.mkdir(exist_ok=True)
    solver.save(arrays(design), folder)
    if comm.rank == 0:
        file = meshio.read(folder / "fields.xdmf")
        found |= {"cells": file.cells[0].data, **file.point_data, **file.cell_data}
    return found


def compare(make, folder):
    comm, model = MPI.COMM_WORLD, make()
    solver, design = model.build_distributed(comm), np.zeros(0)
    if comm.rank == 0:
        design = solver.space.upper if model.remeshes else near_start(solver.space)
    if make is plate:  # its few variables go to every rank
        design = comm.bcast(design)
    light = without_arrays if solver.distributed and comm.rank else lambda given: given
    shared = findings(solver, model, comm, design, folder / f"{make.__name__} shared", light)
    if comm.rank:
        kinds = Mesh if make is plate else (Mesh, DesignSpace)
        held = [thing for thing in gc.get_objects() if isinstance(thing, kinds)]
        assert not [thing for thing in held if getattr(thing, "size", 1)]
    else:
        own = MPI.COMM_SELF
        alone = findings(model.build(own), model, own, design, folder / make.__name__)
        assert alone.keys() == shared.keys()
        assert not model.remeshes or alone["anchor"].any()
        for name, values in alone.items():
            size = np.abs(values).max()
            np.testing.assert_allclose(shared[name], values, 0, 1e-7 * size, err_msg=name)


@pytest.mark.parametrize("names", ["printed nodal in_time beam", "all_kinds free_form plate"])
def test_three_ranks_give_what_one_gives_and_two_hold_nothing_whole(names, tmp_path):
    source = f"""
    import pathlib, runpy, conftest
    from pdeopt.parallel.leader import world
    from pdeopt.system.agreement import together
    module = runpy.run_path({__file__!r})
    for name in {names.split()}:
        together(world(), lambda: module["compare"](module[name], pathlib.Path(".")))
    """
    script(source, ranks=3, cwd=tmp_path, env=YIELD, timeout=240)


def test_no_rank_holds_the_whole_modes_of_a_field_and_all_find_those_of_one_rank():
    """A square has double eigenvalues, and a Gaussian covariance soon exhausts its directions."""
    source = """
    import tracemalloc, numpy as np
    from mpi4py import MPI
    from pdeopt.fem.distribution.fields import DistributedField
    from pdeopt.fem.domain import Domain
    from pdeopt.meshes import Rectangle
    from pdeopt.uncertainty import GaussianField

    def traced(make):
        tracemalloc.start()
        return make(), tracemalloc.get_traced_memory()[1], tracemalloc.stop()

    fine, coarse = (Domain(Rectangle(cells=(n, n), cell_type="triangle"), MPI.COMM_WORLD)
                    for n in (70, 9))
    for covariance, length in (("separable", 0.4), ("exponential", 0.4), ("gaussian", 3.0)):
        field = GaussianField(1.0, length, 30, covariance)
        shared, peak, _ = traced(lambda: DistributedField(field, fine))
        alone, whole_peak, _ = traced(lambda: field.expand(fine.data))
        assert peak < 0.5 * whole_peak, (covariance, peak, whole_peak)
        normals = np.random.default_rng(0).standard_normal(30)
        for domain, whole in ((fine, alone), (coarse, alone.coarsened(coarse.data))):
            cells = domain.cell_numbers
            gap = shared.on(domain, cells).values(normals) - whole.values(normals)[cells]
            assert np.abs(gap).max() < 1e-6, (covariance, np.abs(gap).max())
    """
    script(source, ranks=3, env=YIELD, timeout=120)


@pytest.mark.long
def test_a_run_and_its_verification_leave_the_mesh_and_the_design_to_rank_0(tmp_path):
    case = f"import runpy, pdeopt\nmodel = runpy.run_path({__file__!r})['nodal']()\n"
    (tmp_path / "case.py").write_text(case + "case = pdeopt.Case(model, budget=4)\n")
    common = {"ranks": 2, "cwd": tmp_path, "timeout": 120}
    python("-m", "pdeopt", "case.py", "--out", "run", "--ranks-per-solve", "2", **common)
    said = python("-m", "pdeopt", "verify", "run", "--samples=2", "--ranks-per-solve=2", **common)
    assert "the mesh's error" in said.stdout


@pytest.mark.parametrize(
    "model", [Beam(cells=(60, 20, 20)), replace(in_time(), mesh=triangles(99, 99))]
)
def test_the_estimate_of_memory_counts_the_whole_mesh_once_for_each_group(model):
    size = model.footprint()
    alone, shared = size.on_node(1, 1), size.on_node(1, 1000)
    assert size.on_node(8, 8) == pytest.approx(alone) and size.on_node(8, 1) == 8 * alone
    assert 0.02 * alone < shared < 0.5 * alone
