"""Compiling once for all ranks, groups and concurrent runs, whatever state the cache is in.

Each form has a folder of its own in DOLFINx's cache, guarded by a lock that the system frees when
its holder dies. So whoever holds the lock knows that an unfinished entry is a stale one.
"""

from __future__ import annotations

import ctypes
import os
import platform
import shlex
import shutil
import subprocess
from collections.abc import Sequence
from contextlib import AbstractContextManager, suppress
from functools import cache
from pathlib import Path
from typing import Any

from mpi4py import MPI  # isort: skip  (the DOLFINx wheel finds libmpi only after this)

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, jit

from pdeopt.arrays import Matrix
from pdeopt.code_cache import cache_entry

_C_FLAGS = ("-O3", "-ffp-contract=fast", "-shared", "-fPIC")


def compile_form(form: Any, **arguments: Any) -> Any:
    """`dolfinx.fem.form` of a form or a nested list of forms. Collective on the form's mesh."""
    if isinstance(form, Sequence):
        return [compile_form(part, **arguments) for part in form]
    if not isinstance(form, ufl.Form):
        return fem.form(form, **arguments)
    options = _compiled(form, form.signature(), arguments.pop("form_compiler_options", None))
    return fem.form(form, jit_comm=MPI.COMM_SELF, **options, **arguments)


def compile_expression(expression: Any, points: Matrix) -> fem.Expression:
    """`dolfinx.fem.Expression` at points of the reference cell."""
    from ffcx.naming import compute_signature

    pair: Any = (expression, np.atleast_2d(points))
    options = _compiled(pair, compute_signature([pair], ""), None)
    return fem.Expression(*pair, comm=MPI.COMM_SELF, dtype=default_scalar_type, **options)


@cache
def compile_library(source: Path) -> ctypes.CDLL:
    """A C file, built for this processor by the compiler that the forms need anyway."""
    compiler = shlex.split(os.environ.get("CC") or shutil.which("cc") or "gcc")
    texts = (path.read_text() for path in (source, *sorted(source.parent.glob("*.h"))))
    with _entry("".join(texts) + _processor()) as folder:
        library = folder / f"{source.stem}.so"
        with suppress(OSError):
            return ctypes.CDLL(str(library))
        unfinished = library.with_suffix(".part")
        for tuning in (["-march=native"], []):
            command = [*compiler, *_C_FLAGS, *tuning, str(source), "-o", str(unfinished), "-lm"]
            done = subprocess.run(command, capture_output=True, text=True)
            if done.returncode == 0:
                return ctypes.CDLL(str(unfinished.replace(library)))
    raise RuntimeError(f"{compiler[0]} could not compile {source.name}:\n{done.stderr}")


def _compiled(subject: Any, signature: str, given: dict[str, Any] | None) -> dict[str, Any]:
    """Put the subject in the cache, and return the arguments that make DOLFINx find it there."""
    with _entry(signature) as folder:
        options: dict[str, Any] = {
            "form_compiler_options": {**(given or {}), "scalar_type": default_scalar_type},
            "jit_options": {"cache_dir": folder},
        }
        for source in folder.glob("*.c"):
            if not source.with_suffix(".c.cached").exists():
                source.unlink()
        try:
            jit.ffcx_jit(MPI.COMM_SELF, subject, **options)
        except (ImportError, FileExistsError):  # marked as ready, but lost or cut short
            shutil.rmtree(folder)
            jit.ffcx_jit(MPI.COMM_SELF, subject, **options)
    return options


def _entry(key: str) -> AbstractContextManager[Path]:
    return cache_entry(key, jit.get_options()["cache_dir"] / "pdeopt")


def _processor() -> str:
    """What tells apart the nodes of a cluster that share one cache."""
    with suppress(OSError), open("/proc/cpuinfo") as lines:
        for line in lines:
            if line.startswith(("flags", "Features")):
                return line
    return platform.machine() + platform.node()
