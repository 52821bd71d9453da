import numpy as np
import pytest
from launch import script

from pdeopt import Request, SolveError, taylor_test
from pdeopt.models import Wing
from pdeopt.uncertainty import Sample

pytest.importorskip("openaerostruct")


@pytest.fixture(scope="module")
def solver():
    return Wing(gradient=True).build()


def solve(solver, design, gradient=False):
    return solver.evaluate(Request(np.array(design), Sample(), gradient=gradient))


def test_an_outcome_does_not_depend_on_earlier_ones_even_failed(solver):
    first = solve(solver, solver.space.start).values
    for failing in ([-15, -15, 0.1, 0.1, 1, 1], [15, 15, 0.001, 0.001, 0.86, 1]):
        with pytest.raises(SolveError):
            solve(solver, failing)
    assert np.array_equal(solve(solver, solver.space.start).values, first)


def test_the_adjoint_passes_the_taylor_test_for_every_output(solver):
    start, direction = solver.space.start, solver.space.span * [1, -1, 0.5, -0.7, 1, 1]
    mix = np.array([1e-5, 1, 1, 1])
    gradient = mix @ solve(solver, start, gradient=True).gradients
    assert taylor_test(lambda x: mix @ solve(solver, x).values, start, gradient, direction).passed


def test_two_ranks_find_a_feasible_wing_near_the_optimum_beside_petsc():
    script(
        """
        import sys
        from mpi4py import MPI
        from petsc4py import PETSc
        from pdeopt.cases.wing_kg import case
        from pdeopt.parallel.leader import lead

        def task(pool):
            search = case.search(pool)
            state = search.state
            while search.advance() and (state.infeasible or not state.objective < 117_300):
                state = search.state
            return search.state.objective, search.state.infeasible

        fuel, infeasible = lead(case.model, task)
        assert not infeasible and 110_000 < fuel <= 1.05 * 111_748, fuel
        assert sys.modules["petsc4py"].PETSc is PETSc
        """,
        ranks=2,
    )
