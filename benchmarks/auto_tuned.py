"""`auto` against the best of a grid of tuned methods. Arguments choose among the cases."""

import sys
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from benchmarks.judged_runs import Judge, bundled
from benchmarks.tools import table
from pdeopt.optimizers import BFSVRG, MMA, SAM, TAO, Adam, Auto, OptimalityCriteria, Optimizer
from pdeopt.parallel.leader import lead
from pdeopt.parallel.pool import Pool

SEEDS = 3


@dataclass(frozen=True)
class Contest:
    budget: float
    judge_samples: int
    steps: tuple[float, ...]
    fixed_samples: tuple[int, ...]
    others: tuple[Optimizer, ...]

    def rivals(self) -> Iterator[tuple[str, Optimizer]]:
        for step in self.steps:
            yield f"adam, step {step:g}", Adam(step=step, samples=4)
            yield f"bf-svrg, step {step:g}", BFSVRG(step=step, rule="adam", high_samples=2)
        for samples in self.fixed_samples:
            yield f"tao, {samples} samples", TAO(samples=samples)
        for method in self.others:
            yield method.name, method


BEAM = Contest(1000, 64, (0.03, 0.1, 0.3), (4,), (MMA(samples=2), OptimalityCriteria(samples=2)))
CONTESTS = {
    "plate_svrg": Contest(400, 256, (0.02, 0.05, 0.15), (2, 8), (MMA(), SAM())),
    "lorenz_svrg": Contest(200, 2048, (0.3, 1.0), (16,), (MMA(), SAM())),
    "poisson_control": Contest(400, 512, (1.0, 3.0), (32, 64), (MMA(),)),
    "beam_load": BEAM,
    "beam_two_loads": BEAM,
}


def contest(name: str, pool: Pool) -> tuple[object, ...]:
    """The first seed picks the rival, which is then run on further seeds."""
    terms = CONTESTS[name]
    judge = Judge(bundled(name), pool, terms.judge_samples)

    def outcome(method: Optimizer, seed: int) -> tuple[float, float]:
        (objective,), cost = judge.run(method, seed, [terms.budget])
        return objective, cost

    tried = [(outcome(method, 0), label, method) for label, method in terms.rivals()]
    first, label, best = min(tried, key=lambda entry: entry[0])
    rival = np.median([first, *(outcome(best, seed) for seed in range(1, SEEDS))], axis=0)
    auto = np.median([outcome(Auto(), seed) for seed in range(SEEDS)], axis=0)
    figures = [f"{objective:.6g} ({cost:.0f})" for objective, cost in (auto, rival)]
    return name, terms.budget, *figures, f"{label} (of {len(tried)})", f"{auto[0] / rival[0]:.4f}"


def main() -> None:
    rows = (
        lead(bundled(name).model, lambda pool, name=name: contest(name, pool))
        for name in sys.argv[1:] or CONTESTS
    )
    header = ["Case", "Budget", "auto", "Best rival", "Which", "auto / rival"]
    table(f"Objective (cost spent), median of {SEEDS} seeds", header, rows)


if __name__ == "__main__":
    main()
