"""The picture of values on the cells of a line, a surface or a solid."""

from typing import Any

import numpy as np

from pdeopt.core.arrays import Array
from pdeopt.core.panels import Panel, Polygons, Series
from pdeopt.meshes.mesh import Mesh
from pdeopt.meshes.pieces import straight_pieces

_DRAWN_GAP = 0.005  # of a cell's thickness, between a curved side and its picture: under a pixel


def cell_panel(title: str, mesh: Mesh, values: Array, axis: int = 2, **style: Any) -> Panel:
    """Cell values, or the size of vectors. A solid is cut in the middle, across the axis."""
    if values.ndim > 1:
        values = np.linalg.norm(values.reshape(len(values), -1), axis=1)
        style["label"] = "magnitude"
    if mesh.dimension == 1:
        order = np.argsort(mesh.centres[:, 0])
        return Panel(title, (Series(mesh.centres[order, 0], values[order]),), x_label="x")
    mesh, parents = straight_pieces(mesh, _DRAWN_GAP)
    values = values[parents]
    if mesh.dimension == 2:
        return Panel(title, field=Polygons(mesh.points, mesh.polygons, values, **style))
    depths, shown = mesh.points[:, axis], ([2, 1], [0, 2], [0, 1])[axis]
    middle = (depths.min() + depths.max()) / 2
    beyond = (depths > middle)[mesh.cells]
    cut = np.flatnonzero(beyond.any(axis=1) & ~beyond.all(axis=1))
    faces = mesh.reference.facets[:, [0, 1, 2] if mesh.reference.simplex else [0, 1, 3, 2]]
    corners = mesh.cells[cut][:, faces].reshape(-1, faces.shape[1])
    order = np.argsort(mesh.points[corners, axis].mean(axis=1), kind="stable")
    used, corners = np.unique(corners[order], return_inverse=True)  # a slice has few of the points
    frame = mesh.points.min(axis=0), mesh.points.max(axis=0)  # the picture spans the whole body
    points = np.vstack([mesh.points[used], *frame])[:, shown]
    values = values[cut].repeat(len(faces))[order]
    field = Polygons(points, corners.reshape(-1, faces.shape[1]), values, **style)
    across, up = ("xyz"[index] for index in shown)
    return Panel(f"{title}, {'xyz'[axis]} = {middle:.3g}", field=field, x_label=across, y_label=up)
