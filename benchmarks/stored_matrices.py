"""The default solvers for stored matrices, beside DOLFINx by hand. Each measurement is a process.

    python -m benchmarks stored_matrices [--size 0.1] [--only tetrahedra stokes ...]

`--size` is a share of the full number of unknowns.
"""

import argparse
import json
import logging
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

from mpi4py import MPI  # isort: skip

import numpy as np
import ufl
from ufl import div, dot, grad, inner, sym

from benchmarks.tools import table
from pdeopt import Request
from pdeopt.meshes import Box, GmshScript, Mesh
from pdeopt.models import PDE, Field, Unknown
from pdeopt.uncertainty import Sample

VOID = 1e-6
RIVALS: dict[str, dict[str, Any]] = {
    # The best of the thresholds and smoothers that were tried.
    # Its default smoother, Chebyshev-Jacobi, fails on sharp designs.
    "GAMG": {
        "ksp_type": "cg",
        "pc_type": "gamg",
        "pc_gamg_coarse_eq_limit": 500,
        "pc_gamg_threshold": 0.0,
        "mg_levels_ksp_type": "richardson",
        "mg_levels_ksp_max_it": 1,
        "mg_levels_pc_type": "sor",
    },
    "hypre": {
        "ksp_type": "cg",
        "pc_type": "hypre",
        "pc_hypre_boomeramg_strong_threshold": 0.5,
        "pc_hypre_boomeramg_coarsen_type": "HMIS",
        "pc_hypre_boomeramg_interp_type": "ext+i",
        "pc_hypre_boomeramg_P_max": 4,
    },
    "CHOLMOD": {
        "ksp_type": "preonly",
        "pc_type": "cholesky",
        "pc_factor_mat_solver_type": "cholmod",
        "pc_factor_mat_ordering_type": "metisnd",
    },
    "MUMPS": {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"},
}


def block(gmsh: Any, spacing: float) -> None:
    """2 x 1 x 1, with the face x = 0 called left."""
    gmsh.model.occ.addBox(0, 0, 0, 2, 1, 1)
    gmsh.model.occ.synchronize()
    gmsh.model.addPhysicalGroup(2, [1], name="left")
    gmsh.model.addPhysicalGroup(3, [1], name="body")
    gmsh.option.setNumber("Mesh.Algorithm3D", 10)  # HXT, the fastest
    gmsh.option.setNumber("Mesh.MeshSizeMin", spacing)
    gmsh.option.setNumber("Mesh.MeshSizeMax", spacing)


def gyroid(mesh: Mesh, sharp: bool) -> np.ndarray:
    """A density for each cell: a connected lattice that fills a third, or a gray one."""
    x, y, z = 3 * np.pi * mesh.points[mesh.cells].mean(axis=1).T
    level = np.sin(x) * np.cos(y) + np.sin(y) * np.cos(z) + np.sin(z) * np.cos(x)
    return 1.0 * (level > 0.5) if sharp else np.clip(0.5 + level / 3, 0, 1)


def hooke(u: Any, v: Any, rho: Any) -> Any:
    return (VOID + rho**3) * (0.77 * inner(sym(grad(u)), sym(grad(v))) + 0.58 * div(u) * div(v))


def solid(mesh: Mesh | Box, **formulas: Any) -> PDE:
    return PDE(
        mesh=mesh,
        state=Unknown(vector=True, dirichlet={"left": 0.0}),
        design={"rho": Field(start=0.5, lower=0.0, upper=1.0)},
        objective=lambda u, rho, dx: -rho * u[1] * dx,
        **formulas,
    )


def tetrahedra(size: float) -> PDE:
    mesh = GmshScript(block, {"spacing": 0.0201 / size ** (1 / 3)}).make()
    return solid(mesh, residual=lambda u, v, rho, dx: (hooke(u, v, rho) + rho * v[1]) * dx)


def hyperelastic(size: float) -> PDE:
    def residual(u: Any, v: Any, rho: Any, dx: Any) -> Any:
        stretch = ufl.variable(ufl.Identity(3) + grad(u))
        swelling = ufl.ln(ufl.det(stretch))
        energy = 0.19 * inner(stretch, stretch) - 0.38 * swelling + 0.29 * swelling**2
        return (
            (0.01 + rho**3) * inner(ufl.diff(energy, stretch), grad(v)) + 4e-3 * rho * v[1]
        ) * dx

    n = round(32 * size ** (1 / 3))
    return solid(Box((2, 1, 1), (2 * n, n, n), "tetrahedron"), residual=residual)


def stokes(size: float) -> PDE:
    def drag(u: Any, v: Any, rho: Any) -> Any:
        return inner(grad(u), grad(v)) + 2.5e4 * (1 - rho) / (1 + 10 * rho) * dot(u, v)

    def jet(x: Any) -> Any:
        return 16 * x[1] * (1 - x[1]) * x[2] * (1 - x[2]), 0, 0

    ports = {("top", "bottom", "front", "back"): 0.0, "left": jet}
    return PDE(
        mesh=Box(cells=(round(27 * size ** (1 / 3)),) * 3, cell_type="tetrahedron"),
        state=(Unknown("u", "v", degree=2, vector=True, dirichlet=ports), Unknown("p", "q")),
        design={"rho": Field(start=0.5, lower=0.0, upper=1.0)},
        residual=lambda u, p, v, q, rho, dx: (drag(u, v, rho) - p * div(v) - q * div(u)) * dx,
        objective=lambda u, rho, dx: drag(u, u, rho) * dx,
    )


def by_default(model: PDE) -> Callable[[np.ndarray], float]:
    solver = model.build(MPI.COMM_WORLD)
    return lambda design: float(solver.evaluate(Request(design, Sample())).values[0])


def by_hand(mesh: Mesh, options: dict[str, Any]) -> Callable[[np.ndarray], float]:
    """Compliance and its gradient with one solve, a kept KSP, and rigid modes."""
    import basix.ufl
    import dolfinx
    from dolfinx import fem
    from dolfinx.fem import petsc
    from petsc4py import PETSc

    from pdeopt.fem.solvers.fields import rigid_body_modes

    element = ufl.Mesh(basix.ufl.element("P", "tetrahedron", 1, shape=(3,)))
    domain = dolfinx.mesh.create_mesh(MPI.COMM_SELF, mesh.cells.astype(int), element, mesh.points)
    space, cells = fem.functionspace(domain, ("P", 1, (3,))), fem.functionspace(domain, ("DG", 0))
    u, rho, v = fem.Function(space), fem.Function(cells), ufl.TestFunction(space)
    left = fem.locate_dofs_geometrical(space, lambda x: x[0] < 1e-9)
    support = fem.dirichletbc(np.zeros(3), left, space)
    stiffness = fem.form(hooke(ufl.TrialFunction(space), v, rho) * ufl.dx)
    weight = fem.form(-rho * v[1] * ufl.dx)
    slope = fem.form(ufl.derivative((-2 * rho * u[1] - hooke(u, u, rho)) * ufl.dx, rho))
    matrix, ksp = petsc.create_matrix(stiffness), PETSc.KSP().create(MPI.COMM_SELF)
    matrix.setNearNullSpace(rigid_body_modes(space))
    for flag in (PETSc.Mat.Option.SPD, PETSc.Mat.Option.SYMMETRY_ETERNAL):
        matrix.setOption(flag, True)
    for key, value in {"ksp_rtol": 1e-8, **options}.items():
        PETSc.Options()[key] = value
    ksp.setOperators(matrix)
    ksp.setFromOptions()

    def evaluate(design: np.ndarray) -> float:
        rho.x.array[:] = design[domain.topology.original_cell_index]
        matrix.zeroEntries()
        petsc.assemble_matrix(matrix, stiffness, [support]).assemble()
        load = petsc.assemble_vector(weight)
        support.set(load.array_w)
        ksp.solve(load, u.x.petsc_vec)
        fem.assemble_vector(slope)
        logging.getLogger("pdeopt").debug("state solve: %d iterations", ksp.getIterationNumber())
        return load.dot(u.x.petsc_vec) if ksp.getConvergedReason() > 0 else np.nan

    return evaluate


class Iterations(logging.Handler):
    """Reads the solvers' work from the log."""

    def __init__(self) -> None:
        super().__init__()
        self.counts: list[Any] = []
        self.unknowns = ""

    def emit(self, record: logging.LogRecord) -> None:
        if "solve: %d iterations" in record.msg:
            self.counts.append(record.args[-1])  # type: ignore[index]
        elif "unknowns in" in record.msg:
            self.unknowns = record.args[3]  # type: ignore[index, assignment]
        elif "takes over" in record.msg:
            self.counts.append("fallback")


PROBLEMS = {"tetrahedra": tetrahedra, "stokes": stokes, "hyperelastic": hyperelastic}


def measure(problem: str, size: float, rival: str) -> list[list[object]]:
    """Value and gradient of each design. What is done once, such as an analysis, is not timed."""
    model, work = PROBLEMS[problem](size), Iterations()
    logging.getLogger("pdeopt").addHandler(work)
    logging.getLogger("pdeopt").setLevel(logging.DEBUG)
    mesh = model.mesh if isinstance(model.mesh, Mesh) else model.mesh.make()
    evaluate = by_default(model) if rival == "default" else by_hand(mesh, RIVALS[rival])
    if RIVALS.get(rival, {}).get("ksp_type") == "preonly":
        evaluate(np.ones(len(mesh.cells)))
    rows: list[list[object]] = []
    for design in ("gray", "sharp")[: 1 if problem == "hyperelastic" else 2]:
        density, work.counts = gyroid(mesh, design == "sharp"), []
        began = time.process_time()
        value = evaluate(density)
        seconds = time.process_time() - began
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        estimate = model.footprint().on_node(1, 1) / 1e9 if rival == "default" else ""
        counts = " ".join(map(str, work.counts))
        rows.append([work.unknowns, rival, design, seconds, counts, peak, estimate, f"{value:.9g}"])
    return rows


def measured(problem: str, size: float, rival: str) -> list[list[object]]:
    command = [sys.executable, "-m", "benchmarks.stored_matrices", "--one", problem, rival]
    done = subprocess.run([*command, "--size", str(size)], stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout.splitlines()[0])


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("--size", type=float, default=1.0)
    parser.add_argument("--only", nargs="+", default=list(PROBLEMS), choices=list(PROBLEMS))
    parser.add_argument("--one", nargs=2, metavar=("PROBLEM", "SOLVER"))
    given, _ = parser.parse_known_args()
    if given.one:
        print(json.dumps(measure(given.one[0], given.size, given.one[1])), flush=True)
        return
    runs = {
        "tetrahedra": [(given.size, rival) for rival in ("default", *RIVALS)],
        "stokes": [(given.size / 8, "default"), (given.size, "default")],
        "hyperelastic": [(given.size, "default")],
    }
    header = "Unknowns", "Solver", "Design", "CPU s", "Iterations", "GB", "Estimate", "Value"
    for problem in given.only:
        table(problem, header, (row for run in runs[problem] for row in measured(problem, *run)))


if __name__ == "__main__":
    main()
