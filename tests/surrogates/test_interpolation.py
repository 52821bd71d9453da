import numpy as np
import pytest

from pdeopt.surrogates.interpolation import Interpolation

BOX = -np.ones(3), np.ones(3)


def nodes(count):
    return np.vstack([np.zeros(3), np.random.default_rng(count).uniform(-0.6, 0.6, (count - 1, 3))])


@pytest.mark.parametrize("count", [4, 7, 10])
def test_the_model_interpolates_with_the_least_hessian(count):
    points, values = nodes(count), np.random.default_rng(0).standard_normal(count)
    model = Interpolation(points).fit(values[:, None])
    assert [model(point)[0] for point in points] == pytest.approx(values)
    # Project the plane out, and take the shortest solution for the Hessian's entries.
    plane = np.column_stack([np.ones(count), points])
    rest = np.eye(count) - plane @ np.linalg.pinv(plane)
    squares = np.einsum("ki,kj->kij", points, points).reshape(count, 9) / 2
    least = np.linalg.pinv(rest @ squares, 1e-8) @ rest @ values if count > 4 else np.zeros(9)
    assert model.hessians[0].ravel() == pytest.approx(least, abs=1e-7)


def test_a_repeated_node_tells_nothing_new():
    interpolation = Interpolation(nodes(7))
    assert interpolation.lagrange(nodes(7)) == pytest.approx(np.eye(7), abs=1e-9)
    assert abs(interpolation.novelty(nodes(7)[3])) < 1e-12 < 1e-3 < interpolation.novelty(BOX[1])


def test_the_worst_node_is_found_and_replacing_it_mends_the_geometry():
    points = nodes(7)
    points[5] = points[4] + 1e-4
    node, step, badness = Interpolation(points).worst_node(*BOX, keep=0)
    rim = np.random.default_rng(0).standard_normal((5000, 3))
    rim /= np.linalg.norm(rim, axis=1, keepdims=True)
    assert node in (4, 5) and np.linalg.norm(step) <= 1 + 1e-12
    assert badness > 0.9 * np.abs(Interpolation(points).lagrange(rim)[:, 1:]).max()
    points[node] = step
    assert Interpolation(points).worst_node(*BOX, keep=0)[2] < badness / 100
