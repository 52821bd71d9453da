"""How often the 95% interval of each measure and estimator covers the truth, in 1,000 trials."""

import sys
from dataclasses import dataclass

import numpy as np
from scipy import stats

from benchmarks.tools import table
from pdeopt.uncertainty import (
    CVaR,
    FailureProbability,
    Mean,
    MeanPlusDeviation,
    MeanPlusVariance,
    MonteCarlo,
    Multifidelity,
    Multilevel,
    Quantile,
    Stream,
    Variance,
)

ESTIMATORS = {
    "Monte Carlo": MonteCarlo(1024),
    "antithetic": MonteCarlo(1024, scheme="antithetic"),
    "Sobol": MonteCarlo(1024, scheme="sobol"),
    "Latin hypercube": MonteCarlo(1024, scheme="lhs"),
    "multifidelity": Multifidelity((400, 3000)),
    "multifidelity, 3 levels": Multifidelity((400, 1000, 3000)),
    "multilevel": Multilevel((400, 3000)),
    "multilevel, 3 levels": Multilevel((400, 800, 3000)),
    "common, a difference": MonteCarlo(1024, common=True),
}
NAMES = ["mean", "variance", "mean + 2 s", "mean + 2 var", "quantile", "probability", "CVaR"]


@dataclass(frozen=True)
class Outcome:
    """A normal or a log-normal outcome. Coarser levels are scaled, shifted and less like it."""

    skewed: bool

    @property
    def law(self):
        return stats.lognorm(0.5) if self.skewed else stats.norm()

    def measures(self):
        """Each measure, with its true value."""
        law = self.law
        mean, variance, edge = law.mean(), law.var(), law.ppf(0.95)
        return {
            Mean(): mean,
            Variance(): variance,
            MeanPlusDeviation(2.0): mean + 2 * variance**0.5,
            MeanPlusVariance(2.0): mean + 2 * variance,
            Quantile(0.95): edge,
            FailureProbability(threshold=edge): 0.05,
            CVaR(0.95): law.expect(lb=edge, conditional=True),
        }

    def values(self, normals, level):
        turn = 0.2 * level
        z = np.cos(turn) * normals[:, 0] + np.sin(turn) * normals[:, 1]
        return (1 - 0.05 * level) * (np.exp(z / 2) if self.skewed else z) + 0.1 * level


def normals_for(estimator, trial):
    size, block = max(map(max, estimator.plan())) + 1, estimator.block
    if estimator.scheme in ("sobol", "lhs"):
        stream = Stream(trial, scheme=estimator.scheme, block=block)
        return np.vstack([stream.normals(number, 2) for number in range(-(-size // block))])[:size]
    # The same law as a stream's, without making a generator for each sample.
    draws = np.random.default_rng(trial).standard_normal((size, 2))
    if estimator.scheme == "antithetic":
        draws[1::2] = -draws[::2]
    return draws


def coverage(estimator, trials):
    """The share of intervals that hold the truth: (normal and skewed, measures)."""
    outcomes = [Outcome(False), Outcome(True)]
    measures = [outcome.measures() for outcome in outcomes]
    hits, plan = np.zeros((2, len(NAMES))), estimator.plan()
    for trial in range(trials):
        normals = normals_for(estimator, trial)
        for row, outcome, truths in zip(hits, outcomes, measures, strict=True):
            values = np.full((len(plan), len(normals)), np.nan)
            for level, places in enumerate(plan):
                values[level, places] = outcome.values(normals[places], level)
            designs = [values]
            if estimator.common:  # a second design of the same law: the true difference is 0
                designs.append(outcome.values(normals @ [[0.95, 0], [0.0975**0.5, 0]], 0)[None])
            found = estimator.reduce(
                np.repeat(np.array(designs)[:, None], len(NAMES), 1), [*truths]
            )
            misses, errors = found.values[0] - [*truths.values()], found.errors[0]
            if estimator.common:
                misses, errors = found.difference(0, 1)
            row += np.abs(misses) <= 1.96 * errors + 1e-12
    return hits / trials


def main(trials=1000):
    rows = (
        [name, outcome, *(f"{100 * share:.1f}" for share in shares)]
        for name, estimator in ESTIMATORS.items()
        for outcome, shares in zip(("normal", "skewed"), coverage(estimator, trials), strict=True)
    )
    table(f"Coverage in percent, {trials} trials", ["Estimator", "Outcome", *NAMES], rows)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
