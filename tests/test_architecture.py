"""The directions in which the parts may import each other."""

import ast

import pytest
from launch import ROOT

SOLVERS = {"dolfinx", "ufl", "basix", "petsc4py", "slepc4py", "gmsh", "mpi4py"}
ABOVE = {"pdeopt.runner", "pdeopt.cli", "pdeopt.results", "pdeopt.case", "pdeopt.search"}
PHYSICS = {"pdeopt.models", "pdeopt.fem", "pdeopt.meshes"}
FORBIDDEN = {
    "pdeopt/optimizers": SOLVERS | PHYSICS | ABOVE | {"pdeopt.parallel"},
    "pdeopt/surrogates": SOLVERS | PHYSICS | ABOVE | {"pdeopt.parallel", "pdeopt.optimizers"},
    "pdeopt/uncertainty": SOLVERS | ABOVE | {"pdeopt.models", "pdeopt.fem", "pdeopt.optimizers"},
    "pdeopt/results": SOLVERS | PHYSICS | {"pdeopt.cli", "pdeopt.runner"},
    "pdeopt/parallel": PHYSICS | ABOVE | {"pdeopt.optimizers"},
    "pdeopt/fem": ABOVE | {"pdeopt.optimizers", "pdeopt.models", "pdeopt.evaluator"},
    "meshes": ABOVE | {"pdeopt.optimizers", "pdeopt.models", "pdeopt.fem", "pdeopt.evaluator"},
    "models": ABOVE | {"pdeopt.optimizers", "pdeopt.evaluator"},
}
# TAO is PETSc's optimizer. It runs on rank 0 alone, and loads PETSc only when it is used.
ALLOWED = {"tao": {"petsc4py", "mpi4py"}}


def imports(node):
    """The modules imported at run time, inside functions too."""
    if isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING":
        return
    if isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        yield from (f"{node.module}.{alias.name}" for alias in node.names)
    for child in ast.iter_child_nodes(node):
        yield from imports(child)


@pytest.mark.parametrize("folder", FORBIDDEN)
def test_imports_point_one_way(folder):
    paths = list((ROOT / folder).rglob("*.py"))
    wrong = [
        f"{path.name} imports {name}"
        for path in paths
        for name in imports(ast.parse(path.read_text()))
        for banned in FORBIDDEN[folder] - ALLOWED.get(path.parent.name, set())
        if f"{name}.".startswith(f"{banned}.")
    ]
    assert paths and not wrong


def test_only_the_parallel_package_splits_communicators():
    folders = ("pdeopt", "models", "meshes")
    paths = {path.resolve() for folder in folders for path in (ROOT / folder).rglob("*.py")}
    assert {path.parent.name for path in paths if ".Split" in path.read_text()} == {"parallel"}
