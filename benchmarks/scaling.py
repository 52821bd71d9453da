"""A projection to many ranks, from costs measured on two, and a check of it on 32.

A step on B samples and P ranks takes T = ceil(B / P) c + M a + B b + s: the solves, the M messages
that follow one another, rank 0's handling of each sample, and the step itself. Adam stands for the
methods that need only sums, and SAG for those that need each gradient.
"""

import json
import math
import subprocess
import sys
import time
from typing import Any, NamedTuple

import numpy as np

from benchmarks.dealing import RANKS, Sleeper
from benchmarks.tools import table
from pdeopt import Case, Model
from pdeopt.optimizers import SAG, Adam
from pdeopt.parallel.leader import lead, world
from pdeopt.parallel.pool import Pool
from pdeopt.parallel.post import branches
from pdeopt.parallel.worker import Worker

SMALL, LARGE = 64, 1024
CHECK_SECONDS = 0.05
METHODS = {
    "adam": lambda batch: Adam(samples=batch),
    "sag": lambda batch: SAG(samples=batch, high_samples=batch),
}


class Costs(NamedTuple):
    """The seconds of the formula. `b` is by method."""

    variables: int
    c: float
    a: float
    b: dict[str, float]
    s: float

    def step(self, method: str, batch: int, ranks: int) -> float:
        takers = min(batch, ranks)
        span, along, depth = range(takers), 0, 0
        while parts := branches(span):
            span, along, depth = parts[-1], along + len(parts), depth + 1
        if method == "adam":
            # The order, the reports and the call for sums pass each level, with all rows' numbers.
            messages, handled = 3 * along + math.ceil(math.log2(takers)), batch * max(depth, 1)
        else:
            messages, handled = along + takers - 1, batch
        solves = math.ceil(batch / ranks)
        return solves * self.c + messages * self.a + handled * self.b[method] + self.s


def step_seconds(model: Model, trials: list[tuple[str, int, int]], steps: int) -> np.ndarray:
    """For each method, batch and number of ranks: a step's seconds, and those outside solves."""
    solving, take_part = [0.0], Worker.take_part

    def timed_part(*arguments: Any) -> None:
        began = time.perf_counter()
        take_part(*arguments)
        solving[0] += time.perf_counter() - began

    def step(search: Any) -> tuple[float, float]:
        began, solving[0] = time.perf_counter(), 0.0
        assert search.advance()
        whole = time.perf_counter() - began
        return whole, whole - solving[0]

    def task(pool: Pool) -> np.ndarray:
        searches = [
            Case(model, METHODS[method](batch), 1e9).search(
                Pool(model, pool.worker.group, pool.worker, ranks)
            )
            for method, batch, ranks in trials
        ]
        return np.median([[step(each) for each in searches] for _ in range(1 + steps)][1:], axis=0)

    Worker.take_part = timed_part
    try:
        return lead(model, task, ranks_per_solve=1)
    finally:
        Worker.take_part = take_part


def fitted_costs(model: Model, steps: int) -> Costs:
    """c with both cores at work. The rest is from a model as large, whose solves take no time."""
    size = lead(model, lambda pool: pool.solver.space.size, ranks_per_solve=1)
    whole, outside = step_seconds(model, [("adam", 16, 2)], steps)[0]
    trials = [(method, batch, 2) for method in METHODS for batch in (SMALL, LARGE)]
    *pairs, alone = step_seconds(Sleeper(size, 0.0), [*trials, ("adam", SMALL, 1)], 11)[:, 1]
    summed, each = np.maximum(np.diff(np.reshape(pairs, (2, 2))).ravel() / (LARGE - SMALL), 0)
    # On two ranks a step has four messages, and only half of the gradients travel.
    b = {"adam": summed, "sag": 2 * each}
    return Costs(size, (whole - outside) / 8, (pairs[0] - alone) / 4, b, alone - SMALL * summed)


def fit() -> dict[str, Costs]:
    from pdeopt.cases import beam_3d, beam_svrg

    models = {"beam_svrg": (beam_svrg.case.model, 25), "beam_3d": (beam_3d.case.model, 4)}
    return {name: fitted_costs(*entry) for name, entry in models.items()}


def check(size: str) -> list[tuple[str, int, float]]:
    """These do not take turns: after another method's long step, ranks would be slow to wake."""
    model = Sleeper(int(size), CHECK_SECONDS)
    return [
        (method, batch, step_seconds(model, [(method, batch, RANKS)], 3)[0, 0])
        for method in METHODS
        for batch in (SMALL, LARGE)
    ]


def launched(ranks: int, *words: str) -> Any:
    command = ["mpirun", "-n", str(ranks), sys.executable, "-m", "benchmarks.scaling", *words]
    done = subprocess.run(command, stdout=subprocess.PIPE, check=True, timeout=600)
    return json.loads(done.stdout)


def main() -> None:
    costs = {name: Costs(*found) for name, found in launched(2, "fit").items()}
    table(
        "Measured on 2 ranks, in ms",
        ["Model", "Variables", "c", "a", "b for sums", "b for each gradient", "s"],
        (
            [name, n, *(f"{1e3 * t:.3g}" for t in (c, a, *b.values(), s))]
            for name, (n, c, a, b, s) in costs.items()
        ),
    )
    sleeping = costs["beam_svrg"]._replace(c=CHECK_SECONDS)
    table(
        f"A step on {RANKS} ranks, whose solves sleep for {CHECK_SECONDS} s",
        ["Method", "Batch", "Measured, s", "Projected over measured"],
        (
            [method, batch, seconds, f"{sleeping.step(method, batch, RANKS) / seconds:.2f}"]
            for method, batch, seconds in launched(RANKS, "check", str(sleeping.variables))
        ),
    )

    def speed_up(own: Costs, method: str, batch: int, ranks: int) -> str:
        return f"{(batch * own.c + own.s) / own.step(method, batch, ranks):.0f}"

    table(
        "Projected speed over one rank",
        ["Model", "Method", "Batch", "64 ranks", "1,024 ranks"],
        (
            [name, method, batch, *(speed_up(own, method, batch, ranks) for ranks in (64, 1024))]
            for name, own in costs.items()
            for method in METHODS
            for batch in (SMALL, LARGE, 4 * LARGE)
        ),
    )


if __name__ == "__main__":
    if sys.argv[1:]:
        found = {"fit": fit, "check": check}[sys.argv[1]](*sys.argv[2:])
        if world().rank == 0:
            print(json.dumps(found))
    else:
        main()
