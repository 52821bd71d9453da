from dataclasses import replace

import numpy as np
import pytest
from harness import optimize

from benchmarks.knowledge_gradient import METHODS, TASKS
from pdeopt import Case, Constraint, InputError
from pdeopt.cases import plate_kg
from pdeopt.models import Plate, Simulator
from pdeopt.optimizers import KG, ActiveKG
from pdeopt.optimizers.kg.active import inverse_map
from pdeopt.optimizers.kg.kg import Window
from pdeopt.parallel.leader import lead
from pdeopt.uncertainty import FailureProbability, Normal


def constrained(function, constraint="limit", **more):
    return Simulator(function, (0.0, 0.0), -2, 2, (constraint,), **more)


@pytest.mark.parametrize("method", ["kg", "active-kg"])
@pytest.mark.parametrize("problem", ["quadratic", "camel", "bird"])
def test_the_papers_problems_are_solved_within_one_percent(method, problem):
    task = TASKS[problem]
    assert task.gap(METHODS[method](task, 0)) < 0.01 * abs(task.least)


def test_the_published_method_finds_the_quadratics_one_direction():
    model = Simulator(lambda x: (-(x.sum() ** 2), x.sum() - 6), (1.0, 0.0), -5, 5, ("sum",))
    search = optimize(Case(model, ActiveKG(published=True), 15))
    assert search.state.log["dimension"] == 1
    _, summary = search.optimizer.diagnostics(search.state, search.evaluator.problem)
    active, values = summary.series[0].x, summary.series[0].y
    assert values == pytest.approx(-200 * (active - 0.5**0.5) ** 2, abs=1)


def test_the_plate_gets_below_its_target():
    model = Plate(cells=(40, 16), coarse_cells=None, load=1.0)

    def task(pool):
        search = replace(plate_kg.case, model=model).search(pool)
        while search.advance() and search.state.objective > 2.35:
            pass
        return search.state.objective

    assert lead(model, task) <= 2.35


def test_the_inverse_map_keeps_the_active_variables_and_the_box():
    rng = np.random.default_rng(0)
    basis, points = np.linalg.qr(rng.standard_normal((20, 3)))[0], rng.random((50, 20))
    mapped = inverse_map(points, basis, points[0] @ basis, Window(np.zeros(20), np.ones(20), ""))
    assert np.abs((mapped - points[0]) @ basis).max() < 1e-4
    assert mapped.min() >= 0 and mapped.max() <= 1 and mapped.std(axis=0).min() > 0.1


@pytest.mark.parametrize("method", [KG(), ActiveKG(batch=2)])
@pytest.mark.parametrize("limit", [Constraint("disc"), Constraint("circle", equality=True)])
def test_an_active_constraint_is_met_to_its_tolerance(method, limit):
    search = optimize(Case(constrained(lambda x: (x.sum(), x @ x - 2), limit), method, 40))
    assert not search.state.infeasible
    assert limit.violation(search.design @ search.design - 2) <= 1e-6
    assert search.design.sum() == pytest.approx(-2, abs=0.01)


def test_a_small_feasible_region_is_found():
    model = constrained(lambda x: (x[0], np.sum((x - 1.5) ** 2) - 0.01))
    assert optimize(Case(model, "active-kg", 30)).design == pytest.approx([1.4, 1.5], abs=0.02)


def test_no_feasible_design_is_reported_with_the_least_violation():
    state = optimize(Case(constrained(lambda x: (x[0], 1 + np.sum((x - 1) ** 2))), "kg", 25)).state
    assert state.infeasible and "no feasible design" in state.message
    assert state.log["violation"] == pytest.approx(1, abs=0.05)


def test_under_noise_the_answer_is_likely_feasible():
    rng = np.random.default_rng(0)
    model = constrained(
        lambda x: np.array([x.sum(), x @ x - 2]) + rng.normal(0, 0.1, 2), noisy=True
    )
    design = optimize(Case(model, "active-kg", 60)).design
    assert design @ design < 2 and design.sum() < -1.8


def test_a_chance_constraint_is_kept():
    model = Simulator(lambda x, a: (-x[0], x[0] + a), 0.0, -4, 1, ("limit",), {"a": Normal()})
    case = Case(model, KG(samples=200), 3200, {"limit": FailureProbability(limit=0.1)})
    assert -1.9 < optimize(case).design[0] < -1.28


def test_a_batch_holds_different_points():
    model = Simulator(lambda x: np.sin(3 * x).sum(), (0.0, 0.0), -2, 2)
    points = optimize(Case(model, KG(batch=6, initial=6), 18)).state.points
    assert len(np.unique(points, axis=0)) == 18


@pytest.mark.parametrize("name", ["kg", "active-kg"])
def test_refusals_name_a_way_out(name):
    with pytest.raises(InputError, match="finite bounds.*stars"):
        optimize(Case(Simulator(np.sum, (0.0, 0.0), 0.0, (1.0, np.inf)), name))
    with pytest.raises(InputError, match="at most 50 variables.*CosineBasis"):
        optimize(Case(Simulator(np.sum, (0.0,) * 51, 0.0, 1.0), name))
