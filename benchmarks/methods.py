"""Every optimizer, by its name alone, on small versions of the plate, Lorenz and the beam.

With a model's name it prints that column for one seed as JSON, which the tests check.
"""

import json
import sys

import numpy as np

from benchmarks.tools import table
from pdeopt import Case, Model
from pdeopt.models import Beam, Lorenz, Plate
from pdeopt.optimizers import OPTIMIZERS
from pdeopt.parallel.leader import lead, world
from pdeopt.parallel.pool import Pool
from pdeopt.uncertainty import LogNormalField, Uniform

BUDGET = 200
SEEDS = 3
MODELS: dict[str, Model] = {
    "plate": Plate(cells=(24, 12), coarse_cells=(12, 6)),
    "lorenz": Lorenz(horizon=50),
    "beam": Beam(
        cells=(36, 12),
        coarse_cells=(18, 6),
        load=Uniform(1.0, 1.5),
        modulus=LogNormalField(sigma=0.5, length=6.0, terms=10),
        mass_weight=1.0,
    ),
}


def column(model: Model, seeds: int) -> tuple[float, dict[str, float]]:
    """The objective at the start, and each optimizer's median at the end, on the same samples."""

    def task(pool: Pool) -> tuple[float, dict[str, float]]:
        judge = Case(model, "sgd").judge(pool)

        def judged(design: np.ndarray) -> float:
            return float(judge.evaluate(design, range(64), gradient=False).values[:, 0].mean())

        def optimized(name: str, seed: int) -> float:
            search = Case(model, name, BUDGET, seed=seed).search(pool)
            while search.advance():
                pass
            return judged(search.design)

        names = [name for name in OPTIMIZERS if name != "oc"]  # it needs a volume constraint
        ends = {
            name: float(np.median([optimized(name, k) for k in range(seeds)])) for name in names
        }
        return judged(pool.solver.space.start), ends

    return lead(model, task)


def main() -> None:
    if sys.argv[1:]:
        found = column(MODELS[sys.argv[1]], seeds=1)
        if world().rank == 0:
            print(json.dumps(found))
        return
    starts, ends = zip(*(column(model, SEEDS) for model in MODELS.values()), strict=True)
    rows = [["the start", *starts], *([f"`{name}`", *(e[name] for e in ends)] for name in ends[0])]
    table(f"Objective at a cost of {BUDGET}, median of {SEEDS} seeds", ["", *MODELS], rows)


if __name__ == "__main__":
    main()
