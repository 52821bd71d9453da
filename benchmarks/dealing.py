"""How busy many ranks are, and what a batch costs rank 0. Solves only sleep, so two cores suffice.

    python -m benchmarks dealing [--only busy|head] [--before CHECKOUT]

With `--before`, Adam's rows are also measured on that checkout of an earlier pdeopt.
"""

import argparse
import heapq
import json
import os
import subprocess
import sys
import time
import tracemalloc
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy.stats  # noqa: F401  # now, or 32 ranks would import it on two cores in the first step

from benchmarks.tools import table
from pdeopt import Case, DesignSpace, Model, Outcome, Request, Solver
from pdeopt.optimizers import Adam
from pdeopt.parallel.group import Group
from pdeopt.parallel.leader import lead, world
from pdeopt.parallel.pool import Pool

RANKS, BUSY_BATCH, BUSY_BATCHES = 32, 512, 10
HEAD_BATCHES, HEAD_STEPS = (64, 1024), 6

naps: list[tuple[int, float]] = []


@dataclass(frozen=True)
class Sleeper(Model):
    """A noisy bowl, whose solves take `seconds` times a lognormal factor."""

    size: int
    seconds: float
    sigma: float = 0.0

    def build(self, comm: Any) -> Solver:
        return SleepingSolver(self)


class SleepingSolver(Solver):
    random_size = 2

    def __init__(self, model: Sleeper) -> None:
        self.model, self.space = model, DesignSpace.of(np.full(model.size, 3.0))
        self.stiffness = np.geomspace(1, 100, model.size) / model.size

    def evaluate(self, request: Request) -> Outcome:
        shift, delay = request.sample.normals(2)
        naps.append((request.sample.number, self.model.seconds * np.exp(self.model.sigma * delay)))
        time.sleep(naps[-1][1])
        force = self.stiffness * (request.design - shift)
        return Outcome(np.array([force @ (request.design - shift) / 2]), force[None])


def case_of(model: Model, method: str, batch: int, budget: float) -> Case:
    if method == "adam":
        return Case(model, Adam(samples=batch), budget)
    return Case(model, method, budget, least_batch=batch)


def busy(method: str) -> dict[str, float]:
    """The seconds slept, over the ranks' seconds in a whole optimization."""
    model = Sleeper(1000, 0.1, 0.7)

    def task(pool: Pool) -> float:
        search = case_of(model, method, BUSY_BATCH, BUSY_BATCH * BUSY_BATCHES).search(pool)
        began = time.perf_counter()
        while search.advance():
            pass
        return time.perf_counter() - began

    seconds = lead(model, task, 1)
    slept = np.array(sorted(nap for own in world().allgather(naps) for nap in own))[:, 1]
    found = {"busy": slept.sum() / (RANKS * seconds)}
    if method == "adam":
        ideal = sum(map(ideal_seconds, slept.reshape(-1, BUSY_BATCH)))
        found["ideal"] = slept.sum() / (RANKS * ideal)
    return found


def ideal_seconds(solves: np.ndarray) -> float:
    """The time of a batch if each solve went, at no cost, to the first rank that is free."""
    ends = [0.0] * RANKS
    for seconds in solves:
        heapq.heapreplace(ends, ends[0] + seconds)
    return max(ends)


def head(method: str) -> dict[str, list[float]]:
    """Rank 0's CPU seconds for a step outside its own solves, and its peak of bytes, by batch.

    Its waiting, its messages and its share of the sums all count. The batches take turns.
    """
    model, solving, attempt = Sleeper(100_000, 0.05), [0.0], Group._attempt

    def timed_attempt(self: Group, request: Request) -> Any:
        began = time.process_time()
        try:
            return attempt(self, request)
        finally:
            solving[0] += time.process_time() - began

    def step(search: Any) -> float:
        """For one batch: a step of auto may take two."""
        began, cost = time.process_time() - solving[0], search.cost
        assert search.advance()
        return (time.process_time() - solving[0] - began) / (search.cost - cost)

    def peak(search: Any) -> float:
        tracemalloc.start()
        search.advance()
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    def task(pool: Pool) -> dict[str, list[float]]:
        searches = [case_of(model, method, batch, 1e9).search(pool) for batch in HEAD_BATCHES]
        seconds = [[step(search) for search in searches] for _ in range(1 + HEAD_STEPS)]
        medians = np.median(seconds[1:], axis=0) * HEAD_BATCHES
        return {"seconds": medians.tolist(), "bytes": [peak(search) for search in searches]}

    Group._attempt = timed_attempt
    return lead(model, task, 1)


def launched(measure: str, method: str, checkout: Path) -> dict[str, Any]:
    """This file on many ranks, with the pdeopt of a checkout."""
    command = ["mpirun", "-n", str(RANKS), sys.executable, "-P", __file__, "--as", measure, method]
    environment = os.environ | {"PYTHONPATH": str(checkout.resolve())}
    done = subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True, timeout=600)
    return json.loads(done.stdout)


def rows(measure: str, before: Path | None) -> Iterator[list[Any]]:
    here = Path(__file__).parent.parent
    runs = [("adam, before", "adam", before), ("adam", "adam", here), ("auto", "auto", here)]
    for label, method, checkout in runs[before is None :]:
        found = launched(measure, method, checkout)
        if measure == "busy":
            yield [
                label,
                *(f"{found[key]:.2f}" if key in found else "" for key in ("busy", "ideal")),
            ]
        else:
            (small, large), peaks = found["seconds"], (f"{n / 1e6:.0f}" for n in found["bytes"])
            yield [
                label,
                f"{1e3 * small:.1f}",
                f"{1e3 * large:.1f}",
                f"{large / small:.2f}",
                *peaks,
            ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=("busy", "head"))
    parser.add_argument("--before", type=Path)
    parser.add_argument("--as", nargs=2, dest="job", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.job:
        found = {"busy": busy, "head": head}[options.job[0]](options.job[1])
        return print(json.dumps(found)) if world().rank == 0 else None
    if options.only != "head":
        title = f"{RANKS} ranks, batches of {BUSY_BATCH}, solves of 0.1 s times exp(0.7 z)"
        table(title, ["Method", "Busy", "With ideal dealing"], rows("busy", options.before))
    if options.only != "busy":
        header = ["Method", "ms, batch 64", "ms, batch 1,024", "Ratio", "MB, 64", "MB, 1,024"]
        title = f"Rank 0 of {RANKS} in a step on 100,000 variables, its own solves aside"
        table(title, header, rows("head", options.before))


if __name__ == "__main__":
    main()
