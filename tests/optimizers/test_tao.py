import numpy as np
import pytest
from constrained_problems import STIFFNESS, noisy_bowl
from harness import optimize
from petsc4py import PETSc

from pdeopt import Case
from pdeopt.optimizers import TAO
from pdeopt.uncertainty import Sample


def test_it_minimizes_the_average_over_its_fixed_samples():
    search = optimize(Case(noisy_bowl(upper=1.1), TAO(samples=5), budget=1000))
    tilts = [Sample(number).rng().normal(size=6) for number in range(5)]
    least = np.minimum(1 - np.mean(tilts, axis=0) / STIFFNESS, 1.1)
    assert search.state.converged and search.design == pytest.approx(least, abs=1e-5)
    assert search.evaluator.cost == 5 * len(search.state.tape)  # replays cost nothing


def test_petsc_options_reach_the_solver_and_none_are_left_behind():
    options, case = PETSc.Options(), Case(noisy_bowl(), TAO(samples=2))
    before = options.getAll()
    assert "MAXITS" not in optimize(case).state.message
    assert options.getAll() == before
    options["tao_max_it"] = 2
    try:
        assert "MAXITS" in optimize(case).state.message
    finally:
        options.delValue("tao_max_it")
