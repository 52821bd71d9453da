"""What checkpoints cost in time and save in memory, over 10,000 steps of heat conduction.

`--rod` and `--square` measure instead the memory of a gradient on 100,000 unknowns, in minutes.
"""

import resource
import sys
import time
from unittest.mock import patch

from mpi4py import MPI  # isort: skip  (DOLFINx finds libmpi only after this)

import numpy as np
from ufl import dot, grad

from benchmarks.tools import table
from pdeopt import Outcome, Request
from pdeopt.fem.state import schedule
from pdeopt.meshes import Interval, Rectangle
from pdeopt.models import PDE, Field, Parameters, Unknown
from pdeopt.uncertainty import Sample

STEPS, FULL_SIZE = 10_000, 100_000


def heat(mesh: Interval | Rectangle, steps: int, nonlinear: bool = False) -> PDE:
    def residual(u, u_t, v, kappa, dx):  # type: ignore[no-untyped-def]
        conductivity = kappa * (1 + u**2) if nonlinear else kappa
        return (u_t * v + conductivity * dot(grad(u), grad(v)) - v) * dx

    return PDE(
        mesh=mesh,
        state=Unknown(dirichlet={"left": 0.0}),
        design={"kappa": Field(start=1.0)},
        duration=1.0,
        steps=steps,
        residual=residual,
        objective=lambda u, dt, dx: u**2 * dt * dx,
    )


def timed_gradient(model: PDE, memory: float) -> tuple[Outcome, float]:
    with patch.object(schedule, "_MEMORY", memory):
        solver = model.build(MPI.COMM_SELF)
    began = time.process_time()
    return solver.evaluate(Request(solver.space.start, Sample())), time.process_time() - began


def time_row(name: str, steps: int, nonlinear: bool) -> list[object]:
    """On a small mesh, which leaves out the same share of its states as the full one."""
    model = heat(Rectangle(cells=(24, 24)), steps, nonlinear)
    size = model.footprint().unknowns
    kept, all_seconds = timed_gradient(model, 1e12)
    outcome, seconds = timed_gradient(model, schedule._MEMORY * size / FULL_SIZE * steps / STEPS)
    same = np.array_equal(kept.gradients, outcome.gradients)  # type: ignore[arg-type]
    return [name, steps, all_seconds, seconds, seconds / all_seconds, same]


def memory_row(name: str, model: PDE) -> list[object]:
    seconds, estimate = timed_gradient(model, schedule._MEMORY)[1], model.footprint()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    return [name, estimate.unknowns, model.steps, seconds, peak / 1e6, estimate.on_node(1, 1) / 1e6]


def cheapest_steps() -> PDE:
    """A rod, whose matrix is tridiagonal, with one parameter and an output at the end."""
    return PDE(
        mesh=Interval(size=1e3, cells=FULL_SIZE - 1),
        design={"f": Parameters()},
        state=Unknown(initial=lambda f, x: f + x[0]),
        duration=1.0,
        steps=STEPS,
        residual=lambda u, u_t, v, dx: (u_t * v + dot(grad(u), grad(v))) * dx,
        objective=lambda u, dx: u**2 * dx,
    )


def main() -> None:
    # 400 steps fill the same room as 10,000. The peak is a process's, so each takes its own.
    large = {"--rod": cheapest_steps(), "--square": heat(Rectangle(cells=(316, 316)), 400)}
    for flag in large.keys() & sys.argv:
        header = ["Problem", "Unknowns", "Steps", "CPU s", "Peak, MB", "Estimate, MB"]
        return table("Memory of a gradient", header, [memory_row(flag[2:], large[flag])])
    header = ["Problem", "Steps", "All states, s", "Checkpoints, s", "Ratio", "Same bits"]
    cases = [("linear", STEPS, False), ("nonlinear", 1000, True)]
    table("Time of a value and gradient", header, (time_row(*case) for case in cases))


if __name__ == "__main__":
    main()
