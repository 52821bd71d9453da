"""Install pdeopt with conda-forge's DOLFINx into a new folder, in the versions of versions.lock.

`run`, and so CI, and both container recipes call this. It needs only Python 3.9 and pip.
"""

from __future__ import annotations

import argparse
import os
import platform
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import conda_forge

ROOT = Path(__file__).resolve().parent.parent
LOCK = ROOT / "versions.lock"
OLDEST_GLIBC = (2, 28)  # that of RHEL 8, which many clusters still run


def wanted(mpi: str = "mpich") -> list[str]:
    """The ranges of environment.yml."""
    text = (ROOT / "containers" / "environment.yml").read_text().partition("dependencies:")[2]
    return [mpi if spec == "mpich" else spec for spec in re.findall(r"(?m)^ +- (\S+)", text)]


def wanted_for_docs() -> list[str]:
    """What builds the site: the `docs` of pyproject.toml, and MathJax, which pip cannot give."""
    line = re.findall(r"(?m)^docs = (.*)", (ROOT / "pyproject.toml").read_text())[0]
    return [*re.findall(r'"(.*?)"', line), "mathjax=3"]


def locked(section: str) -> list[str]:
    """The lines of the lock under `[conda]`, `[docs]` or `[pip]`."""
    return LOCK.read_text().partition(f"\n[{section}]\n")[2].partition("\n[")[0].split()


def lock_fits() -> bool:
    library, version = platform.libc_ver()
    return (platform.system(), platform.machine(), library) == ("Linux", "x86_64", "glibc") and (
        tuple(map(int, version.split(".")[:2])) >= OLDEST_GLIBC
    )


def install(prefix: Path, specs: list[str], pins: list[str], project: list[str]) -> None:
    """conda-forge's `specs`; then pip adds `project`, and within `pins` whatever it still lacks."""
    shutil.rmtree(prefix, ignore_errors=True)
    with tempfile.TemporaryDirectory(dir=prefix.parent) as scratch:
        conda_forge.create(prefix, specs, Path(scratch))
        if not project:
            return
        constraints = Path(scratch, "pins.txt")
        constraints.write_text("\n".join(pins))
        python = [str(prefix / "bin" / "python"), "-I"]
        options = ["--disable-pip-version-check", "--no-build-isolation", "--prefer-binary"]
        options += ["--no-user", "--no-compile", "--constraint", str(constraints)]
        subprocess.run([*python, "-m", "pip", "install", *options, *project], check=True)
    # Far sooner than pip does it: in parallel, and without the packages' own tests.
    (library,) = {path.resolve() for path in prefix.glob("lib/python3*")}
    subprocess.run(
        [*python, "-Wignore", "-m", "compileall", "-qq", "-j4", "-x", "/tests?/", str(library)]
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=lambda path: Path(os.path.abspath(path)))
    parser.add_argument("--mpi", choices=["mpich", "openmpi"], default="mpich")
    parser.add_argument("--bare", action="store_true", help="only the solvers and what they need")
    given = parser.parse_args()
    if given.folder.exists() and any(given.folder.iterdir()):
        sys.exit(f"{given.folder} is not empty.")
    given.folder.parent.mkdir(parents=True, exist_ok=True)
    os.environ["PIP_REQUIRE_VIRTUALENV"] = "0"  # pip does not count a conda environment as one
    project = [] if given.bare else ["--editable", f"{ROOT}[test,wing]"]
    if lock_fits() and given.mpi == "mpich":
        try:
            docs = [] if given.bare else locked("docs")
            return install(given.folder, locked("conda") + docs, locked("pip"), project)
        except Exception as error:  # a mirror may lack a build; rattler's errors share no base
            print(f"The locked versions failed: {_cause(error)}", flush=True)
    print("note: these are the newest versions that fit, not those of versions.lock", flush=True)
    try:
        docs = [] if given.bare else wanted_for_docs()
        install(given.folder, wanted(given.mpi) + docs, [], project)
    except Exception as error:
        sys.exit(_cause(error))


def _cause(error: Exception) -> str:
    if isinstance(error, subprocess.CalledProcessError):  # it has spoken for itself
        return f"{' '.join(error.cmd[:4])} ended with status {error.returncode}"
    return f"{type(error).__name__}: {error}"


if __name__ == "__main__":
    main()
