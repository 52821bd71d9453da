"""The cheap checks of an installation, which every start makes and `doctor` prints."""

from __future__ import annotations

import os
import shlex
import shutil
import subprocess
import sys
import time
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pdeopt.system.caches import VARIABLES, cache_home, redirect_caches, usable
from pdeopt.system.errors import InputError
from pdeopt.system.resources import THREAD_VARIABLES, allowed_cores, core_quota
from pdeopt.system.words import counted

if TYPE_CHECKING:
    from mpi4py import MPI

_GMSH_LIBRARIES = (
    "On Debian or Ubuntu: apt-get install libglu1-mesa libgl1 libxrender1 libxcursor1 libxft2"
    " libxinerama1 libgomp1. On Fedora or RHEL: dnf install mesa-libGLU libXrender libXcursor"
    " libXft libXinerama libgomp. Without root: conda install -c conda-forge python-gmsh."
)

# Slurm is last, since other launchers start their helpers through it.
_LAUNCHERS = (
    ("Open MPI's mpirun", "OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("MVAPICH's mpirun", "MV2_COMM_WORLD_SIZE", "MV2_COMM_WORLD_RANK"),
    ("A launcher of MPICH's kind", "PMI_SIZE", "PMI_RANK"),
    ("Slurm's srun", "SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)
_LAUNCHER_PREFIXES = ("PMI_", "PMIX_", "OMPI_COMM_", "MV2_COMM_", "MPI_LOCAL", "SLURM_STEP_")
_START_MPICH = """
import mpi4py
mpi4py.rc.initialize = False
from mpi4py import MPI
if MPI.get_vendor()[0] == "MPICH":
    MPI.Init()
"""
_SHARED_MEMORY = Path("/dev/shm")
_SHARED_BYTES_A_RANK = 40e6


@dataclass(frozen=True)
class Finding:
    """The state of one thing. Only something amiss has a `cure`; `fatal` if runs fail without."""

    subject: str
    state: str
    cure: str = ""
    fatal: bool = False

    def __str__(self) -> str:
        return f"{self.state}. {self.cure}".strip()


@dataclass(frozen=True)
class Launcher:
    """What started this process, as the environment tells."""

    name: str = ""
    variable: str = ""
    size: int = 1
    rank: int = 0


def prepare_process() -> None:
    """Call before NumPy, Matplotlib, Numba or DOLFINx load. It is cheap, and starts no MPI.

    It exits with 2 and the cure if the launcher would make the start of MPI abort.
    """
    redirect_caches()
    if _crowded():  # MPICH's own waits would spin, and starve the ranks that work
        os.environ.setdefault("MPIR_CVAR_ENABLE_HEAVY_YIELD", "1")
    # Every process would print this; `check_start` says it once, with the cure.
    warnings.filterwarnings("ignore", "suspicious MPI execution environment", RuntimeWarning)
    if "PMIX_NAMESPACE" in os.environ and "mpi4py.MPI" not in sys.modules and _refuses_pmix():
        _leave_to_first_process()
        print(
            "pdeopt: the launcher does not belong to this MPI library: it speaks PMIx, as Open"
            f" MPI's does, and this MPICH does not. {_right_launcher()}",
            file=sys.stderr,
        )
        raise SystemExit(2)


def _crowded() -> bool:
    """Whether MPICH's launcher put more ranks on this node than they have cores."""
    bound = os.environ.get("HYDRA_USER_PROVIDED_BINDING") == "1"  # then a rank sees only its own
    cores = (os.cpu_count() or 1) if bound else len(allowed_cores())
    return int(os.environ.get("MPI_LOCALNRANKS") or 1) > max(min(cores, core_quota()), 1)


def _refuses_pmix() -> bool:
    """Asked of a child process, since such an MPICH aborts the process that starts it."""
    environment = {**without_launcher(os.environ), "PMIX_NAMESPACE": "probe"}
    command = [sys.executable, "-c", _START_MPICH]
    try:
        done = subprocess.run(command, env=environment, capture_output=True, timeout=30)
    except (OSError, subprocess.TimeoutExpired):
        return False
    return b"unsupported PMI version" in done.stderr


def _leave_to_first_process() -> None:
    """Under a wrong launcher every copy takes itself for rank 0, but only one should speak."""
    if int(os.environ.get("PMIX_RANK") or launcher().rank) > 0:
        time.sleep(3)  # the first exit ends the job
        raise SystemExit(2)


def _right_launcher() -> str:
    own = Path(sys.executable).with_name("mpirun")
    return (
        f"Start with {own if own.exists() else 'the mpirun of that library'}, or with"
        " srun --mpi=pmi2 for MPICH and srun --mpi=pmix for Open MPI."
    )


def check_start(comm: MPI.Comm) -> list[str]:
    """This rank's warnings. Raise `InputError` if the launcher does not fit the MPI library."""
    if (mismatch := check_launcher()).fatal:
        _leave_to_first_process()
        raise InputError(str(mismatch))
    ranks = ranks_on_node(comm)
    findings = [check_shared_memory(ranks), check_threads(ranks)]
    if "dolfinx" in sys.modules or find_spec("dolfinx"):
        findings += [check_compiler(), check_caches()]
    return [str(finding) for finding in findings if finding.cure]


def launcher() -> Launcher:
    for name, size, rank in _LAUNCHERS:
        interactive = size.startswith("SLURM") and "SLURM_PTY_PORT" in os.environ
        if os.environ.get(size, "").isdigit() and not interactive:
            return Launcher(name, size, int(os.environ[size]), int(os.environ.get(rank) or 0))
    return Launcher()


def without_launcher(environment: Mapping[str, str]) -> dict[str, str]:
    """The environment for a child process that must not take itself for a rank."""
    return {k: v for k, v in environment.items() if not k.startswith(_LAUNCHER_PREFIXES)}


def ranks_on_node(comm: MPI.Comm) -> int:
    """As far as the launcher tells; this takes no communication."""
    told = os.environ.get("MPI_LOCALNRANKS") or os.environ.get("OMPI_COMM_WORLD_LOCAL_SIZE")
    nodes = int(os.environ.get("SLURM_STEP_NUM_NODES") or 1)
    return int(told) if told else -(-comm.size // nodes)


def mpi_library() -> str:
    from mpi4py import MPI

    name, version = MPI.get_vendor()
    return f"{name} {'.'.join(map(str, version))}"


def check_launcher() -> Finding:
    from mpi4py import MPI

    started, size = launcher(), MPI.COMM_WORLD.size
    if size > 1 or started.size == 1:
        return Finding("launcher", f"one job of {counted(size, 'rank')}")
    return Finding(
        "launcher",
        f"{started.name} started {started.size} processes, but to {mpi_library()} each is alone:"
        " the launcher does not belong to this MPI library",
        f"{_right_launcher()} If separate runs are meant, unset {started.variable}.",
        fatal=True,
    )


def check_shared_memory(ranks: int) -> Finding:
    if not _SHARED_MEMORY.exists():
        return Finding("shared memory", f"there is no {_SHARED_MEMORY}")
    free = shutil.disk_usage(_SHARED_MEMORY).free
    state = f"{_SHARED_MEMORY} has {free / 1e6:,.0f} MB free"
    if ranks == 1 or free >= _SHARED_BYTES_A_RANK * ranks:
        return Finding("shared memory", state)
    return Finding(
        "shared memory",
        f"{state}, and {ranks} ranks may die of SIGBUS when MPI fills it",
        "Give a container more with --shm-size=1g.",
    )


def check_threads(ranks: int) -> Finding:
    chosen = {name: os.environ.get(name, "") for name in THREAD_VARIABLES}
    threads, name = max((int(n) if n.isdigit() else 1, name) for name, n in chosen.items())
    cores = os.cpu_count() or 1
    if threads == 1 or threads * ranks <= cores:
        return Finding("threads", f"{threads} a rank, on a node with {counted(cores, 'core')}")
    return Finding(
        "threads",
        f"{name}={threads} asks for {threads * ranks} threads on {counted(cores, 'core')}, which"
        " is slow",
        f"Unset {name}: then each rank uses one thread.",
    )


def c_compiler() -> list[str]:
    """The command that compiles forms and kernels."""
    return shlex.split(os.environ.get("CC") or shutil.which("cc") or "gcc")


def check_compiler() -> Finding:
    command = c_compiler()[0]
    if not (found := shutil.which(command)):
        return Finding(
            "compiler",
            f"the C compiler {command} is missing, so no new form can be compiled",
            "Install one (apt-get install gcc libc6-dev), or name one in CC.",
            fatal=True,
        )
    return Finding("compiler", found)


def check_caches() -> Finding:
    forms = cache_home() / "fenics"
    if usable(forms):
        others = [os.environ[name] for name in VARIABLES[1:] if os.environ.get(name)]
        return Finding("caches", ", ".join([str(forms), *others]))
    return Finding(
        "caches",
        f"compiled forms can be kept neither in {forms} nor in a temporary folder",
        "Set XDG_CACHE_HOME to a writable folder from which code may run (Docker: --tmpfs"
        " /tmp:exec).",
        fatal=True,
    )


def require_real_doubles(scalar_type: Any) -> None:
    """Refuse a PETSc whose numbers are complex or of single precision: results would be wrong."""
    import numpy as np

    if (name := np.dtype(scalar_type).name) != "float64":
        raise InputError(
            f"this PETSc computes in {name}, and pdeopt needs real double precision (float64)."
            " Load a real build (conda: petsc=*=*real*; the official image: source"
            " dolfinx-real-mode), or leave this environment and let ./run install one."
        )


def check_gmsh() -> Finding:
    try:
        return Finding("gmsh", load_gmsh().__version__)
    except InputError as error:
        return Finding("gmsh", "the plate, and .geo and .msh files, cannot be used", str(error))


def load_gmsh() -> Any:
    """The gmsh module, or an error with the cure."""
    try:
        import gmsh
    except ImportError:
        raise InputError("gmsh is not installed: pip install gmsh") from None
    except OSError as error:
        raise InputError(f"gmsh lacks a system library ({error}). {_GMSH_LIBRARIES}") from None
    return gmsh


def load_h5py() -> Any:
    """The h5py module, bound to its own HDF5 although DOLFINx has made another one global."""
    import numpy  # noqa: F401  (it must load in the usual way)

    flags = sys.getdlopenflags()
    sys.setdlopenflags(flags | getattr(os, "RTLD_DEEPBIND", 0))
    try:
        import h5py
    finally:
        sys.setdlopenflags(flags)
    return h5py


if __name__ == "__main__":  # after an installation: what pip cannot provide
    for lacking in (check_compiler(), check_gmsh()):
        if lacking.cure:
            print(f"warning: {lacking}")
