"""The two-step knowledge gradient on the plate, and on the wing beside SLSQP.

python -m benchmarks.kg_designs [--problems plate wing] [--seeds 20]
"""

import argparse
import sys
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from importlib.util import find_spec

import numpy as np
from mpi4py import MPI
from scipy.optimize import minimize

from benchmarks.tools import band, over_seeds, table
from pdeopt import Case, Outcome, Request
from pdeopt.cases import plate_kg, wing_kg
from pdeopt.optimizers import State
from pdeopt.parallel.group import Group
from pdeopt.parallel.pool import Pool
from pdeopt.uncertainty import Sample


def final_states(case: Case, seeds: int) -> list[State]:
    pool = Pool(case.model, Group(case.model.build(MPI.COMM_SELF)))

    def finish(seed: int) -> State:
        search = replace(case, seed=seed).search(pool)
        while search.advance():
            pass
        return search.state

    return over_seeds(finish, seeds)


def slsqp_fuel_burn() -> float:
    """The optimum of the same wing, with OpenAeroStruct's adjoint and lift equal to weight."""
    solver = replace(wing_kg.case.model, gradient=True).build()
    space, units = solver.space, np.array([1e5, 1, 1, 1])

    @cache
    def solve(*point: float) -> Outcome:
        outcome = solver.evaluate(Request(space.lower + space.span * point, Sample()))
        return Outcome(outcome.values / units, outcome.gradients * space.span / units[:, None])

    limits = [
        {
            "type": kind,
            "fun": lambda u, rows=rows: -solve(*u).values[rows],
            "jac": lambda u, rows=rows: -solve(*u).gradients[rows],
        }
        for kind, rows in (("ineq", [1, 2]), ("eq", [3]))
    ]
    found = minimize(
        lambda u: (solve(*u).values[0], solve(*u).gradients[0]),
        (space.start - space.lower) / space.span,
        method="SLSQP",
        jac=True,
        bounds=[(0, 1)] * space.size,
        constraints=limits,
    )
    assert found.success, found.message
    return 1e5 * found.fun


def plate(seeds: int) -> list[object]:
    from pdeopt.models.plate import true_objective

    values = [true_objective(state.design) for state in final_states(plate_kg.case, seeds)]
    met = sum(value <= 2.35 for value in values)
    return ["plate, on a finer mesh", 200, band(values, 4), "at most 2.35", f"{met} of {seeds}"]


def wing(seeds: int) -> list[object]:
    reference, states = slsqp_fuel_burn(), final_states(wing_kg.case, seeds)
    met = sum(not state.infeasible and state.objective <= 1.05 * reference for state in states)
    goal = f"feasible, within 5% of SLSQP's {reference:.0f}"
    return ["wing, kg", 100, band((s.objective for s in states), 6), goal, f"{met} of {seeds}"]


def main(arguments: Sequence[str] = ()) -> None:
    problems = {"plate": plate} | ({"wing": wing} if find_spec("openaerostruct") else {})
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=problems, default=list(problems))
    parser.add_argument("--seeds", type=int, default=20)
    asked = parser.parse_args(arguments)
    header = ["problem", "evaluations", "median [quartiles]", "goal", "seeds that meet it"]
    table("active-kg", header, (problems[name](asked.seeds) for name in asked.problems))


if __name__ == "__main__":
    main(sys.argv[1:])
