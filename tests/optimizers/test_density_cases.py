"""The standard problems of topology optimization reach their known values by the defaults."""

from dataclasses import replace

import pytest
from constrained_problems import judged
from harness import optimize

from pdeopt.cases import double_pipe, inverter, l_bracket, mbb


def result(case, **changes):
    search = optimize(replace(case, **changes))
    objective, constraint = judged(search, samples=1)
    assert constraint <= search.evaluator.problem.tolerances[0]
    return search, objective


def test_the_mbb_beam_matches_the_88_line_code():
    search, compliance = result(mbb.case)
    assert 0.99 * 233.71 < compliance <= 233.71  # another local minimum may be a little lower
    assert search.status == "converged" and search.cost < 100


def test_the_inverter_inverts():
    assert -1.2 < result(inverter.case)[1] <= -1.05


def test_the_double_pipe_merges():
    search, power = result(double_pipe.case)
    assert 27.0 < power <= 28.0  # Borrvall and Petersson have 27.64, on a finer mesh
    assert search.design.reshape(36, 24)[18, 11:13] == pytest.approx(1.0)


def test_the_bracket_leaves_the_solid_start():
    assert 0.38 < result(l_bracket.case, budget=80)[1] <= 0.41


@pytest.mark.parametrize("method", ["mma", "oc"])
def test_a_mechanism_keeps_its_connection(method):
    assert result(inverter.case, optimizer=method, budget=40)[1] < -0.9


def test_mma_stops_by_itself():
    search, compliance = result(mbb.case, optimizer="mma")
    assert search.status == "converged" and search.cost < 100 and compliance <= 233.71


@pytest.mark.parametrize("method", ["auto", "mma", "oc"])
def test_a_void_start_is_no_optimum(method):
    search = optimize(replace(mbb.case, optimizer=method, start=0.0))
    assert search.status == "stalled" and "Start from grey" in search.state.message
