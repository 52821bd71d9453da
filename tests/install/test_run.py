"""`./run` sets itself up once, whatever befalls it. The project here is tiny and needs no index."""

import os
import shutil
import signal
import subprocess
import sys
import time
import zipfile
from pathlib import Path

import pytest
from launch import ROOT, finish

PROJECT = """
[build-system]
requires = []
build-backend = "backend"
backend-path = ["."]

[project]
name = "pdeopt"
version = "1"
dependencies = ["numpy", "lacking"]
optional-dependencies = { test = [], wing = [] }
"""
BACKEND = """
import shutil

def build_editable(folder, *_, **__):
    shutil.copy("pdeopt-1-py3-none-any.whl", folder)
    return "pdeopt-1-py3-none-any.whl"
"""


def write_wheel(folder, name):
    with zipfile.ZipFile(folder / f"{name}-1-py3-none-any.whl", "w") as wheel:
        wheel.writestr(f"{name}.py", "")
        about = f"{name}-1.dist-info"
        wheel.writestr(f"{about}/METADATA", f"Metadata-Version: 2.1\nName: {name}\nVersion: 1\n")
        wheel.writestr(f"{about}/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\n")
        wheel.writestr(f"{about}/RECORD", "")


@pytest.fixture
def checkout(tmp_path):
    folder = tmp_path / "a checkout é"
    shutil.copytree(ROOT / "scripts", folder / "scripts")
    shutil.copy(ROOT / "run", folder)
    (folder / "pdeopt").mkdir()
    texts = {"pyproject.toml": PROJECT, "backend.py": BACKEND, "requirements.txt": "lacking==1\n"}
    for name, text in (texts | {"pdeopt/__init__.py": "", "pdeopt/health.py": ""}).items():
        (folder / name).write_text(text)
    for name in ("pdeopt", "lacking"):
        write_wheel(folder, name)
    return folder


def start(checkout, *arguments, first_on_path=(), **env):
    """With a Python that fails at the head of PATH, as pyenv's shims do."""
    tools = checkout.parent / "tools"
    if not tools.exists():
        tools.mkdir()
        for name in ("python3", "python3.12"):
            (tools / name).symlink_to(shutil.which("false"))
        (tools / "python3.13").symlink_to(os.path.realpath(sys.executable))
    path = os.pathsep.join(map(str, [*first_on_path, tools, "/usr/bin", "/bin"]))
    pip = {"PIP_NO_INDEX": "1", "PIP_FIND_LINKS": checkout.as_uri(), "PIP_CONFIG_FILE": os.devnull}
    return subprocess.Popen(
        [checkout / "run", *arguments],
        cwd=checkout.parent,
        env={"PATH": path, "HOME": str(checkout.parent), **pip, **env},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )


def test_a_cut_off_installation_is_made_again_once_for_two_who_start_together(checkout):
    cut = start(checkout, "true")
    while not (checkout / ".venv" / "bin" / "python").exists() and cut.poll() is None:
        time.sleep(0.02)
    os.killpg(cut.pid, signal.SIGKILL)
    assert finish(cut).returncode == -signal.SIGKILL

    source = "import lacking, os, pdeopt, sys; print(os.getcwd(), sys.argv[1:]); sys.exit(75)"
    both = list(map(finish, [start(checkout, "python", "-c", source, "a b") for _ in range(2)]))
    for done in both:
        assert (done.returncode, done.stdout) == (75, f"{checkout.parent} ['a b']\n"), done.stderr
    assert sum("installing" in done.stderr for done in both) == 1

    def transports(*arguments, **env):
        done = finish(start(checkout, "sh", "-c", "echo $UCX_TLS", *arguments, **env))
        assert done.stderr == ""
        return done.stdout.strip()

    assert transports() == "self,sm,tcp"
    assert transports(UCX_TLS="rc") == "rc"
    assert transports(SLURM_JOB_ID="1") == transports("mpirun", "-hosts", "a,b") == ""

    (checkout / "requirements.txt").write_text("lacking==2\n")
    failed = finish(start(checkout, "echo", "ran"))
    assert (failed.returncode, failed.stdout) == (1, "")
    assert "lacking==2" in failed.stderr


def test_an_active_dolfinx_is_used_and_left_alone(checkout):
    import dolfinx

    active = Path(sys.executable).parent
    before = sorted(Path(dolfinx.__file__).parents[1].iterdir())
    source = "from mpi4py import MPI; import dolfinx, lacking, pdeopt; print(dolfinx.__file__)"
    paths = os.environ.get("PYTHONPATH", "")
    done = finish(start(checkout, "python", "-c", source, first_on_path=[active], PYTHONPATH=paths))
    assert done.stdout == f"{dolfinx.__file__}\n", done.stderr
    assert sorted(Path(dolfinx.__file__).parents[1].iterdir()) == before
    assert not (checkout / ".venv").exists()
    assert not list(checkout.glob(".venv-beside/*/numpy"))


def test_mistakes_name_their_cure(checkout):
    done = finish(start(checkout, "true", PDEOPT_PYTHON="false"))
    assert done.returncode == 1
    assert "no Python 3.12" in done.stderr
    done = finish(start(checkout, "true", PDEOPT_VENV=str(checkout)))
    assert done.returncode == 1
    assert "holds other files" in done.stderr
    assert (checkout / "run").exists()
