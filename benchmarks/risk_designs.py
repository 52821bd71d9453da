"""Designs for the CVaR against designs for the mean, judged on the same fresh samples."""

import sys
from dataclasses import replace

import numpy as np

from benchmarks.tools import table
from pdeopt.cases import beam_cvar, plate_cvar
from pdeopt.optimizers import BFSVRG
from pdeopt.parallel.leader import lead
from pdeopt.uncertainty import Mean, MonteCarlo

CASES = {"plate": plate_cvar.case, "beam": beam_cvar.case}
SAMPLES = 1500


def compare(case, pool):
    runs = {
        f"mean, {case.method.name}": replace(case, risk=Mean()),
        f"CVaR, {case.method.name}": case,
        "CVaR, bf-svrg": replace(case, optimizer=BFSVRG(low_samples=200, high_samples=8)),
    }
    designs = []
    for run in runs.values():
        search = run.search(pool)
        while search.advance():
            pass
        designs.append(search.design)
    estimator = MonteCarlo(SAMPLES, common=True)
    values = estimator.solve(case.judge(pool), np.array(designs))
    means, tails = (estimator.reduce(values, [risk]) for risk in (Mean(), case.risk))
    rows = []
    for row, name in enumerate(runs):
        (change,), (error,) = tails.difference(row, 0)
        versus = f"{change:.3g} +- {error:.2g}" if row else ""
        rows.append([name, means.values[row, 0], tails.values[row, 0], versus])
    return rows


def main(*names):
    for name in names or CASES:
        case = CASES[name]
        rows = lead(case.model, lambda pool, case=case: compare(case, pool))
        header = ["Design for", "Mean", str(case.risk), "Less the mean design's"]
        table(f"The {name}, on {SAMPLES} fresh samples", header, rows)


if __name__ == "__main__":
    main(*sys.argv[1:])
