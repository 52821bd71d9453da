"""The wheel, the sdist and a git URL install the same working package outside the checkout."""

import json
import os
import re
import shutil
import subprocess
import tomllib
from pathlib import Path

import pytest
from launch import ROOT, lacking, python

PIP = ["-m", "pip", "install", "--no-index", "--no-build-isolation", "--no-compile"]
# What `run` installs beside an existing DOLFINx must stay on the path.
WITHOUT_CHECKOUT = {"PYTHONPATH": os.environ.get("PYTHONPATH", "")}
SOURCES = [
    "pdeopt",
    "models",
    "meshes",
    "cases",
    "pyproject.toml",
    "MANIFEST.in",
    "README.md",
]


@pytest.fixture(scope="module")
def checkout(tmp_path_factory):
    """A copy of the sources, with a wheel in dist/ that was built from the sdist."""
    folder = tmp_path_factory.mktemp("checkout")
    for name in SOURCES:
        if (ROOT / name).is_dir():
            ignore = shutil.ignore_patterns("__pycache__")
            shutil.copytree(ROOT / name, folder / name, symlinks=True, ignore=ignore)
        else:
            shutil.copy(ROOT / name, folder)
    top = folder / "pdeopt" / "__init__.py"  # pip would skip the version that is installed
    top.write_text(re.sub(r'(__version__ = "[^"]+)', r"\1+test", top.read_text()))
    python("-m", "build", "--no-isolation", cwd=folder, env=WITHOUT_CHECKOUT)
    return folder


def commit_all(folder):
    if not shutil.which("git"):
        lacking("git")
    git = ["git", "-C", folder, "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    commit = ["commit", "--no-verify", "--no-gpg-sign", "-m", "all"]
    for words in (["init"], ["add", *SOURCES], commit):
        subprocess.run([*git, *words], check=True, capture_output=True)


def contents(package):
    walk = os.walk(package, followlinks=True)
    files = (os.path.join(at, name) for at, _, names in walk for name in names)
    return {os.path.relpath(file, package): Path(file).read_bytes() for file in files}


@pytest.mark.parametrize("source", ["*.whl", "*.tar.gz", "git"])
def test_an_install_holds_every_file_and_runs_the_beam_on_two_ranks(checkout, tmp_path, source):
    if source == "git":
        commit_all(checkout)
    given = f"git+{checkout.as_uri()}" if source == "git" else next(checkout.glob(f"dist/{source}"))
    site = tmp_path / "site"
    python(*PIP, "--no-deps", "--target", site, given, cwd=tmp_path, env=WITHOUT_CHECKOUT)
    assert contents(site / "pdeopt") == contents(checkout / "pdeopt")
    assert {path.name for path in site.glob("*") if "-info" not in path.name} == {"bin", "pdeopt"}
    if source != "*.whl":
        return  # the same files, byte for byte

    paths = [str(site), *filter(None, [os.environ.get("PYTHONPATH")])]
    small = ["--set", "model.cells=24,8", "--set", "model.coarse_cells=12,4", "--budget", "50"]
    env = {"PYTHONPATH": os.pathsep.join(paths), "PYTHONDONTWRITEBYTECODE": ""}
    python("-m", "pdeopt", "beam_svrg", *small, "--out", "run", ranks=2, cwd=tmp_path, env=env)
    assert json.loads((tmp_path / "run" / "summary.json").read_text())["ranks"] == 2
    assert (site / "pdeopt" / "models" / "__pycache__").exists(), "another copy ran"


def test_an_install_beside_dolfinx_changes_nothing_else(checkout, tmp_path):
    wheel, report = next(checkout.glob("dist/*.whl")), tmp_path / "report.json"
    python(*PIP, "--dry-run", "--report", report, wheel, cwd=tmp_path)
    (only,) = (item["metadata"] for item in json.loads(report.read_text())["install"])
    required = [line for line in only["requires_dist"] if "extra ==" not in line]
    assert only["name"] == "pdeopt"
    assert not [line for line in required if re.match("dolfinx|fenics|petsc|slepc|mpich", line)]


def test_every_dependency_has_a_tested_version_and_a_conda_package():
    from packaging.requirements import Requirement

    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    lock = (ROOT / "versions.lock").read_text()
    pins = dict(re.findall(r"(?m)^([\w-]+)==?([^=\s]+)", lock.replace("-base=", "=")))
    extras = project["optional-dependencies"]
    groups = [project["dependencies"], extras["test"], extras["wing"], extras["docs"]]
    for wanted in map(Requirement, sum(groups, [])):
        assert pins[wanted.name.lower()] in wanted.specifier
    assert {"hypre", "libcholmod", "slepc4py"} < set(pins) and "://" not in lock
    conda = (ROOT / "containers" / "environment.yml").read_text().replace("-base", "")
    assert [line for line in project["dependencies"] if f"- {line}\n" not in conda] == []
