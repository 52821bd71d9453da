"""The shared test of the optimality conditions."""

import numpy as np
import pytest

from pdeopt.core.design_space import DesignSpace
from pdeopt.core.model import Constraint
from pdeopt.core.optimality import OPTIMAL, optimality
from pdeopt.core.problem import Problem


def nearest_point(x):
    """The point of the unit disc nearest to (2, 2), with a third variable that a bound stops."""
    values = [np.sum((x - 2) ** 2), x[:2] @ x[:2] - 1, x[0] - 5]
    return np.array(values), np.array([2 * (x - 2), [*2 * x[:2], 0], [1, 0, 0]])


def measured(x, units=1.0, outputs=(1.0, 1.0, 1.0), far=np.inf):
    start, outputs = np.array([0.1, -0.3, 0.5]), np.array(outputs)
    space = DesignSpace.of(start * units, -far, np.array([far, far, 1.0]) * units)
    limits = tuple(Constraint("c", tolerance=1e-6 * size) for size in outputs[1:])
    values, gradients = nearest_point(np.array(x))
    scale = outputs[:, None] / units
    reference = nearest_point(start)[1] * scale
    point = np.array(x) * units
    return optimality(Problem(space, limits), point, values * outputs, gradients * scale, reference)


BEST = [0.5**0.5, 0.5**0.5, 1.0]
OTHERS = [[0.6, 0.8, 1.0], [0.7, 0.7, 1.0], [*BEST[:2], 0.9], [0.8, 0.8, 1.0], [-BEST[0]] * 2 + [1]]


def test_only_the_optimum_passes():
    assert measured(BEST) < 1e-9
    assert min(measured(x) for x in OTHERS) > 10 * OPTIMAL


@pytest.mark.parametrize("x", OTHERS)
def test_units_and_far_bounds_change_nothing(x):
    scaled = measured(x, np.array([1e-9, 1e6, 1e3]), (1e-12, 1e9, 1e-5), far=1e15)
    assert scaled == pytest.approx(measured(x), rel=1e-6)


def test_a_field_gives_the_same_number_on_any_mesh():
    def of_mesh(cells, shift):
        edges = np.linspace(0, 1, cells + 1) ** 2
        x, volumes = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
        space = DesignSpace.of(np.full(cells, 0.5), 0, 1, volumes, x[:, None])
        # The nearest density to 3x of its own volume is 3x less a constant, clipped.
        design = np.clip((3 + shift) * x - 1, 0, 1)
        values = np.array([volumes @ (design - 3 * x) ** 2 / 2, 0.0])
        here, there = (np.array([volumes * (d - 3 * x), volumes]) for d in (design, space.start))
        return optimality(Problem(space, (Constraint("volume"),)), design, values, here, there)

    assert of_mesh(100_000, 0.0) < 1e-9
    assert of_mesh(100_000, 0.3) == pytest.approx(of_mesh(300, 0.3), rel=0.02)
    assert of_mesh(300, 0.3) > 10 * OPTIMAL


def test_the_multipliers_are_found_at_a_vertex_where_most_bounds_hold():
    rng = np.random.default_rng(0)
    design, rows = np.append(np.ones(8), np.zeros(12)), rng.normal(size=(10, 20))
    rows *= 10 ** rng.uniform(-3, 3, 20) * (rng.random((10, 20)) < 0.4)
    slope = rng.normal(size=10) @ rows + (design == 0) * rng.random(20)
    problem = Problem(DesignSpace.of(design, 0.0), (Constraint("c", equality=True),) * 10)
    gradients = np.vstack([slope, rows])
    assert optimality(problem, design, np.zeros(11), gradients, gradients) < 1e-8
