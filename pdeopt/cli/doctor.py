"""`doctor`: the health of the installation, with a cure for each problem."""

from __future__ import annotations

import os
import platform
import shutil
import subprocess
import sys
import textwrap
import time
from collections.abc import Callable, Iterator
from importlib import import_module, metadata
from pathlib import Path
from typing import TYPE_CHECKING

import pdeopt
from pdeopt.system import health
from pdeopt.system.errors import InputError
from pdeopt.system.health import Finding
from pdeopt.system.resources import machine_memory, use_one_thread
from pdeopt.system.words import counted

if TYPE_CHECKING:
    from mpi4py import MPI

_PACKAGES = ("numpy", "scipy", "matplotlib", "numba", "h5py", "rich", "threadpoolctl")
_GET_PACKAGES = "Install pdeopt's dependencies: ./run does, and so does pip install ."
_GET_MPI = "Load the module of your MPI, or install one: pip install mpi4py mpich"
_GET_DOLFINX = (
    "Models on a mesh need DOLFINx 0.11 with PETSc. Use ./run, or install pdeopt[solver] (Linux"
    " x86-64, Python 3.12 or newer), or conda install -c conda-forge fenics-dolfinx."
)
_GET_HYPRE = (
    "conda-forge's build has it. ./run installs that where no DOLFINx is active; remove a .venv"
    " that holds the DOLFINx wheel first."
)
_CURE_SOLVE = "Check PETSC_OPTIONS, and that mpi4py, PETSc and DOLFINx were built with one MPI."
_CURE_LAUNCH = (
    "Put the mpirun of the MPI library above first on PATH. If UCX aborts on a network device,"
    " export UCX_TLS=self,sm,tcp."
)
_LAUNCH_SECONDS = 120


def doctor() -> int:
    """Print the findings once. The exit status is 1 if one of them makes runs fail."""
    health.prepare_process()
    mpi = _attempt("MPI", lambda: Finding("MPI", health.mpi_library()), _GET_MPI)
    comm = None if mpi.fatal else import_module("mpi4py.MPI").COMM_WORLD
    speaks = health.launcher().rank == 0 and (comm is None or comm.rank == 0)
    problems = 0
    for finding in _findings(mpi, comm):
        problems += finding.fatal
        if speaks:
            _print(finding)
    if speaks:
        print(f"\nProblems to cure: {problems}." if problems else "\nReady to run.", flush=True)
    elif problems:
        time.sleep(3)  # the first failing exit ends the job, and with it the report
    return int(problems > 0)


def _findings(mpi: Finding, comm: MPI.Comm | None) -> Iterator[Finding]:
    python = f"Python {platform.python_version()} ({sys.executable})"
    yield Finding("pdeopt", f"{pdeopt.__version__}, on {python}")
    yield _worst(comm, _attempt("packages", _packages, _GET_PACKAGES))
    yield mpi
    ranks = health.ranks_on_node(comm) if comm else 1
    needed = [
        _worst(comm, _attempt("DOLFINx", _dolfinx, _GET_DOLFINX)),
        _worst(comm, health.check_compiler()),
        _worst(comm, health.check_caches()),
    ]
    yield from needed
    yield health.check_gmsh() if comm is None or comm.rank == 0 else Finding("gmsh", "")
    yield _worst(comm, health.check_threads(ranks))
    yield _worst(comm, health.check_shared_memory(max(ranks, 2)))
    yield Finding("memory", f"{machine_memory(ranks) / 1e9:,.1f} GB may be used on this node")
    if comm is None:
        return
    solvable = not any(finding.fatal for finding in needed)
    if solvable:
        yield _worst(comm, _attempt("solve", lambda: _solve(comm), _CURE_SOLVE))
    if comm.size > 1 or health.launcher().size > 1:
        yield health.check_launcher()
    else:
        yield _attempt("launcher", lambda: _launch(solvable), _CURE_LAUNCH)


def _attempt(subject: str, check: Callable[[], Finding], cure: str) -> Finding:
    try:
        return check()
    except Exception as error:
        said = "; ".join(str(error).strip().splitlines()[:2]).rstrip(".")
        return Finding(subject, said or type(error).__name__, cure, fatal=True)


def _worst(comm: MPI.Comm | None, finding: Finding) -> Finding:
    """Nodes can differ, so the report gives the worst of all ranks."""
    return max(
        comm.allgather(finding) if comm else [finding], key=lambda f: (f.fatal, bool(f.cure))
    )


def _print(finding: Finding) -> None:
    mark = "PROBLEM" if finding.fatal else "warning" if finding.cure else "ok"
    lead = f"{mark:8} {finding.subject:14} "
    for text in filter(None, [finding.state, finding.cure and f"Cure: {finding.cure}"]):
        lines = textwrap.wrap(text, 76, break_long_words=False, break_on_hyphens=False)
        print(lead + f"\n{' ' * len(lead)}".join(lines), flush=True)
        lead = " " * len(lead)


def _packages() -> Finding:
    use_one_thread()
    for name in _PACKAGES:
        import_module(name)
    return Finding("packages", ", ".join(f"{name} {metadata.version(name)}" for name in _PACKAGES))


def _dolfinx() -> Finding:
    from mpi4py import MPI  # noqa: F401  (the DOLFINx wheel finds libmpi only after this)

    version, petsc = import_module("dolfinx").__version__, import_module("petsc4py.PETSc")
    state = f"{version}, with PETSc {'.'.join(map(str, petsc.Sys.getVersion()))}"
    if tuple(map(int, version.split(".")[:2])) < (0, 11):
        return Finding("DOLFINx", f"{state}, is too old", _GET_DOLFINX, fatal=True)
    try:
        health.require_real_doubles(petsc.ScalarType)
    except InputError as error:
        return Finding("DOLFINx", state, str(error), fatal=True)
    if not petsc.Sys.hasExternalPackage("mumps"):
        return Finding("DOLFINx", f"{state}, lacks MUMPS", _GET_DOLFINX, fatal=True)
    if not petsc.Sys.hasExternalPackage("hypre"):
        return Finding("DOLFINx", f"{state}, lacks hypre, so large solves are slower", _GET_HYPRE)
    return Finding("DOLFINx", state)


def _solve(comm: MPI.Comm) -> Finding:
    """Solve u - laplace(u) = x + 2y, with the fluxes that make x + 2y the exact solution."""
    import numpy as np
    import ufl
    from dolfinx import fem
    from dolfinx.fem import petsc

    from pdeopt.fem.domain import Domain
    from pdeopt.fem.forms.jit import compile_form
    from pdeopt.fem.solvers.linear import LinearSolver
    from pdeopt.meshes.grids import Rectangle

    domain = Domain(Rectangle(cells=(16, 16)), comm)
    V = fem.functionspace(domain.mesh, ("Lagrange", 1))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain.mesh)
    a = (u * v + ufl.inner(ufl.grad(u), ufl.grad(v))) * domain.dx
    A = petsc.assemble_matrix(compile_form(a))
    A.assemble()
    b = petsc.assemble_vector(compile_form(ufl.replace(a, {u: x[0] + 2 * x[1]})))
    b.ghostUpdate(addv=True, mode=True)  # add the ghosts' shares to their owners
    solution = fem.Function(V)
    LinearSolver(A).solve(b, solution.x.petsc_vec)
    error = np.abs(domain.values(solution) - domain.data.points @ [1, 2]).max()
    state = f"a PDE on {counted(comm.size, 'rank')}, with an error of {error:.0e}"
    return Finding("solve", state) if error < 1e-6 else Finding("solve", state, _CURE_SOLVE, True)


def _launch(solve: bool) -> Finding:
    """Start two ranks with the launcher that the user would get."""
    own = str(Path(sys.executable).parent)
    path = os.pathsep.join([os.environ.get("PATH", ""), own])
    mpirun = shutil.which("mpirun", path=path) or shutil.which("mpiexec", path=path)
    if not mpirun:
        return Finding("launcher", "there is no mpirun", "Under Slurm, try srun pdeopt doctor.")
    command = [mpirun, "-n", "2", sys.executable, "-m", __name__, *["solve"] * solve]
    environment = health.without_launcher(os.environ)
    environment["PYTHONPATH"] = os.pathsep.join(sys.path)
    done = subprocess.run(
        command,
        env=environment,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=_LAUNCH_SECONDS,
    )
    if done.returncode:
        raise RuntimeError(f"{mpirun} failed: {done.stdout.strip() or done.stderr.strip()}")
    return Finding("launcher", f"{mpirun} {done.stdout.strip()}")


def _as_one_of_two_ranks() -> int:
    from mpi4py import MPI

    comm = MPI.COMM_WORLD
    finding = Finding("launcher", "started 2 ranks")
    if comm.size != 2:
        state = f"it does not belong to {health.mpi_library()}, so each process ran alone"
        finding = Finding("launcher", state, fatal=True)
    elif "solve" in sys.argv:
        finding = _worst(comm, _attempt("solve", lambda: _solve(comm), _CURE_SOLVE))
    if comm.rank == 0 and health.launcher().rank == 0:
        print(finding.state if finding.subject == "launcher" else f"ran {finding.state}")
    return int(finding.fatal)


if __name__ == "__main__":
    raise SystemExit(_as_one_of_two_ranks())
