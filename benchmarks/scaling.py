"""A projection to many ranks, from costs measured on two.

A step on B gradients and P groups takes T = ceil(B / P) c + (min(B, P) - 1) a + B b + s: the
solves, a message to and from each other group, rank 0's handling of each gradient, and the step.
"""

import math
import subprocess
import sys
import time

import numpy as np

from benchmarks.tools import table
from pdeopt import Case, Model
from pdeopt.cases import beam_3d, beam_svrg
from pdeopt.models import Simulator
from pdeopt.optimizers import Adam
from pdeopt.parallel.leader import lead
from pdeopt.parallel.pool import Pool

BATCHES = (2, 8, 32)


def step_seconds(model: Model, batches: tuple[int, ...], steps: int) -> tuple[list[float], int]:
    """The median time of a step of Adam for each batch, and the number of variables."""

    def task(pool: Pool) -> tuple[list[float], int]:
        medians = []
        for batch in batches:
            search, seconds = Case(model, Adam(samples=batch), 1e9).search(pool), []
            for _ in range(steps):
                began = time.perf_counter()
                search.advance()
                seconds.append(time.perf_counter() - began)
            medians.append(float(np.median(seconds)))
        return medians, pool.solver.space.size

    return lead(model, task, ranks_per_solve=1)


def fitted_costs(model: Model, steps: int) -> tuple[float, ...]:
    """The variables; c; a, b and s, from a model whose solves take no time; a check of the fit."""
    (one, checked), size = step_seconds(model, (1, 8), steps)
    ones = np.ones(size)
    free = Simulator(lambda x: (0.0, ones), ones, gradient=True, noisy=True)
    (alone, *shared), _ = step_seconds(free, (1, *BATCHES), 4 * steps)
    slope, offset = np.polyfit(BATCHES, shared, 1, w=1 / np.array(shared))
    # On two ranks only half of the gradients travel; on many, nearly all do.
    c, a, b, s = one - alone, max(offset + slope - alone, 0.0), 2 * slope, max(alone - slope, 0.0)
    return size, c, a, b, s, (4 * c + a + 8 * b + s) / checked


def measure() -> None:
    models = {"beam_svrg": (beam_svrg.case.model, 25), "beam_3d": (beam_3d.case.model, 4)}
    costs = {name: fitted_costs(*entry) for name, entry in models.items()}
    table(
        "Measured on 2 ranks, in ms",
        ["Model", "Variables", "c", "a", "b", "s", "Predicted over measured, B = 8"],
        (
            [name, n, *(f"{1e3 * t:.3g}" for t in ts), f"{fit:.2f}"]
            for name, (n, *ts, fit) in costs.items()
        ),
    )

    def speed_up(name: str, batch: int, groups: int) -> str:
        _, c, a, b, s, _ = costs[name]
        many = math.ceil(batch / groups) * c + (min(batch, groups) - 1) * a + batch * b + s
        return f"{(batch * (c + b / 2) + s) / many:.0f}"

    table(
        "Projected speed over one rank",
        ["Model", "Batch", "64 ranks", "1,024 ranks"],
        (
            [name, batch, speed_up(name, batch, 64), speed_up(name, batch, 1024)]
            for name in costs
            for batch in (8, 64, 1024)
        ),
    )


def main() -> None:
    command = ["mpirun", "-n", "2", sys.executable, "-m", "benchmarks.scaling", "measure"]
    subprocess.run(command, check=True, timeout=600)


if __name__ == "__main__":
    measure() if sys.argv[1:] else main()
