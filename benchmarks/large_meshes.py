"""The memory of a large 3-D `PDE`: on each of several ranks, and for the largest design.

    python -m benchmarks large_meshes [--only ranks largest] [--problems beam heat tetrahedra]

Each figure is the peak resident memory of a whole short run, from its start to its files. The
libraries' share is that of the same run on a tiny mesh.
"""

import argparse
import json
import os
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from benchmarks.tools import table

TINY = 16
# Cells along the shortest side, for about 3 and 10 million unknowns; or 2 million tetrahedra.
SIDES = {"beam": (79, 118), "heat": (143, 215), "tetrahedra": (69, None)}


def run_one(problem: str, side: int, budget: float, out: str) -> None:
    """Optimize on all ranks together, and print the unknowns, the objectives and each peak."""
    from mpi4py import MPI

    import pdeopt
    from benchmarks.half_beam import as_heat, as_pde
    from pdeopt.meshes import Box
    from pdeopt.models import Field

    if problem == "beam":
        model = as_pde((2 * side, side, side))
    else:
        kind = "hexahedron" if problem == "heat" else "tetrahedron"
        model = replace(
            as_heat((side,) * 3),
            mesh=Box(cells=(side,) * 3, cell_type=kind),
            design={"rho": Field(0.4, 0.0, 1.0, radius=(1.5 if problem == "heat" else 0.8) / side)},
            constraints={"volume": lambda rho, dx: (rho - 0.4) * dx},
        )
    comm, case = MPI.COMM_WORLD, pdeopt.Case(model, budget=budget)
    result = pdeopt.run(case, out=out, ranks_per_solve=comm.size, quiet=side == TINY)
    peaks = comm.gather(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9)
    if comm.rank == 0:
        objectives = result.history["objective"][0], result.objective.value
        print(json.dumps([model.footprint().unknowns, *objectives, peaks]))


def measure(problem: str, side: int, ranks: int, budget: float = 2) -> tuple:
    """The unknowns, the first and the last objective, each rank's peak in GB, and the seconds."""
    launcher = [shutil.which("mpirun") or "mpirun", "-n", str(ranks)] if ranks > 1 else []
    with tempfile.TemporaryDirectory() as scratch:
        call = f"run_one({problem!r}, {side}, {budget}, {scratch + '/run'!r})"
        source = f"from benchmarks.large_meshes import run_one; {call}"
        began = time.perf_counter()
        said = subprocess.check_output(
            [*launcher, sys.executable, "-c", source],
            env=os.environ | {"MPIR_CVAR_ENABLE_HEAVY_YIELD": "1"},
            text=True,
        )
    *facts, peaks = json.loads(said.splitlines()[-1])
    return *facts, np.array(peaks), time.perf_counter() - began


def by_ranks(problems: list[str], ranks: int) -> Iterator[list[object]]:
    for problem in problems:
        peaks = []
        for count in (1, ranks):
            measure(problem, TINY, count)  # compiles the forms
            libraries = measure(problem, TINY, count)[3]
            unknowns, _, value, peak, _ = measure(problem, SIDES[problem][0], count)
            peaks.append((peak - libraries, value))
        (alone, value), (shared, same) = peaks
        others, gap = shared[1:].max(), f"{abs(same / value - 1):.0e}"
        yield [problem, f"{unknowns:,}", alone[0], shared[0], others, others / alone[0], gap]


def largest(problems: list[str], budget: float) -> Iterator[list[object]]:
    for problem in problems:
        if side := SIDES[problem][1]:
            unknowns, first, last, peak, seconds = measure(problem, side, 1, budget)
            yield [problem, f"{unknowns:,}", peak[0], last / first, seconds]


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("--only", nargs="+", default=["ranks", "largest"])
    parser.add_argument("--problems", nargs="+", choices=list(SIDES), default=list(SIDES))
    parser.add_argument("--ranks", type=int, default=8)
    parser.add_argument("--budget", type=float, default=10)
    given = parser.parse_args()
    if "ranks" in given.only:
        header = [
            "Problem",
            "Unknowns",
            "One rank",
            "Rank 0",
            "Others",
            "Ratio",
            "Values differ by",
        ]
        title = f"Peak GB on one rank and on {given.ranks}, less the libraries"
        table(title, header, by_ranks(given.problems, given.ranks))
    if "largest" in given.only:
        header = ["Problem", "Unknowns", "Peak GB", "Objective over the start's", "Seconds"]
        table(f"One rank, {given.budget:g} solves", header, largest(given.problems, given.budget))


if __name__ == "__main__":
    main()
