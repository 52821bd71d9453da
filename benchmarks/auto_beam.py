"""`auto` on the beam with a random modulus: objective against cost, beside the published method."""

from dataclasses import replace

import numpy as np

from benchmarks.judged_runs import Judge, bundled
from benchmarks.tools import band, table
from pdeopt.optimizers import Auto
from pdeopt.parallel.leader import lead
from pdeopt.parallel.pool import Pool

COSTS = (25, 200, 400, 2000)
SEEDS = 5
CASE = bundled("beam_auto")


def compare(pool: Pool) -> None:
    judge = Judge(CASE, pool, 512)
    solid = judge.solid

    def rows():
        runs = np.array([judge.run(Auto(), seed, COSTS)[0] for seed in range(SEEDS)]) / solid
        yield "auto", *(band(column, 4) for column in runs.T)
        published = replace(bundled("beam_svrg").method, published=True)
        runs = np.array([judge.run(published, seed, COSTS[-1:])[0] for seed in range(SEEDS)])
        yield "BF-SVRG as published", *[""] * (len(COSTS) - 1), band(runs[:, 0] / solid, 4)

    title = f"Objective over the solid beam's ({solid:.0f}), median and quartiles of {SEEDS} seeds"
    table(title, ["Method", *(f"Cost {cost}" for cost in COSTS)], rows())


def main() -> None:
    lead(CASE.model, compare)


if __name__ == "__main__":
    main()
