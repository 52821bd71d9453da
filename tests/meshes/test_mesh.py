"""The grids have the documented order, measures and names."""

import numpy as np
import pytest

from pdeopt.errors import InputError
from pdeopt.meshes import Box, Interval, Mesh, Rectangle
from pdeopt.meshes.cells import row_labels
from pdeopt.meshes.partition import bisect

MAKERS = [
    Interval(6.0, 5),
    Rectangle((2, 3), (4, 3)),
    Rectangle((2, 3), (4, 3), "triangle"),
    Box((1, 2, 3), (2, 3, 4)),
    Box((1, 2, 3), (2, 3, 4), "tetrahedron"),
]


@pytest.mark.parametrize("maker", MAKERS, ids=lambda maker: maker.cell_type)
def test_cells_fill_the_box_and_the_names_cover_its_outer_facets(maker):
    mesh = maker.make()
    assert maker.cell_count == len(mesh.cells)
    assert [mesh.volumes.sum(), mesh.vertex_volumes.sum()] == pytest.approx([6, 6])
    facets = np.vstack(mesh.cells[:, mesh.reference.facets])
    labels = row_labels(facets)
    outer = facets[np.bincount(labels)[labels] == 1]
    named = np.vstack(list(mesh.boundaries.values()))
    assert sorted(map(sorted, outer.tolist())) == sorted(map(sorted, named.tolist()))
    assert np.all(mesh.points[mesh.vertices("left"), 0] == 0)


def test_cells_come_in_c_order():
    mesh = Box((2, 3, 4), (2, 3, 4), origin=(-0.5, -0.5, -0.5)).make()
    assert mesh.centres.reshape(*mesh.shape, 3)[1, 2, 3].tolist() == [1, 2, 3]


def test_jacobians_show_an_inverted_cell():
    mesh = Rectangle(cells=(2, 2)).make()
    points = mesh.points.copy()
    points[4] = 0.9, 0.9
    assert (mesh.jacobians() > 0).all()
    assert np.flatnonzero(mesh.jacobians(points).min(axis=1) < 0).tolist() == [3]


@pytest.mark.parametrize("parts", [1, 3, 7, 50])
def test_parts_are_of_equal_size(parts):
    sizes = np.bincount(bisect(Rectangle(cells=(7, 5)).make().centres, parts), minlength=parts)
    assert np.ptp(sizes) <= 1


def test_arrays_that_are_no_mesh_are_refused():
    with pytest.raises(InputError, match="from 0 to 2"):
        Mesh([[0, 0], [1, 0], [0, 1]], [[1, 2, 3]], "triangle")
    with pytest.raises(InputError, match="GB"):
        Box(cells=(10**5,) * 3).make()
