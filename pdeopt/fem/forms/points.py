"""Finding the cell that holds a point, and the point's place in the reference cell."""

from collections.abc import Iterable
from functools import reduce
from numbers import Real
from typing import Any

import numpy as np

from pdeopt.core.arrays import Vector
from pdeopt.fem.domain import Domain
from pdeopt.meshes.mesh import Mesh
from pdeopt.meshes.places import point_of
from pdeopt.system.errors import require

_ON_THE_OUTLINE = 1e-7  # of a cell: a point so little outside was meant to lie on the body
_CANDIDATES = 16


def coordinates(domain: Domain, where: Any) -> Vector:
    """The point that coordinates, a place or the name of a single vertex stand for.

    Collective.
    """
    return domain.ask(lambda data: _coordinates(domain, data, where))


def _coordinates(domain: Domain, data: Mesh, where: Any) -> Vector:
    if isinstance(where, str) and not callable(domain.places.get(where, np.any)):
        return domain.carried(point_of(where, domain.places[where], data))
    if isinstance(where, str):
        vertices = domain.covered(where, cells=False)
        require(len(vertices) == 1, f"{where!r} has {len(vertices)} vertices: it is not a point.")
        return data.points[vertices[0]]
    entries = list(where) if isinstance(where, Iterable) else [where]
    require(
        len(entries) == data.dimension and all(isinstance(x, Real) for x in entries),
        f"a point is a name or {data.dimension} plain numbers, not {where!r}.",
    )
    require(np.isfinite(entries).all(), f"the point {where!r} holds a NaN or an infinity.")
    return domain.carried(np.array(entries, dtype=float))


def locate(domain: Domain, point: Vector) -> tuple[int, Vector]:
    """The number of the first cell that holds the point, and its reference coordinates there.

    On a coarse mesh, which cuts the corners of a curved body, a point outside takes the nearest
    cell. Collective.
    """
    geometry, dimension = domain.mesh.geometry, domain.summary.dimension
    cells, offsets = geometry.dofmaps[0][: domain.owned_cells], geometry.x[:, :dimension] - point
    sizes, gaps = np.zeros(len(cells)), np.full(len(cells), -np.inf)
    for axis in offsets.T:  # a node at a time, as all cells' nodes would be many times the mesh
        low, high = (reduce(end, (axis[n] for n in cells.T)) for end in (np.minimum, np.maximum))
        sizes, gaps = np.maximum(sizes, high - low), np.maximum(gaps, np.maximum(low, -high))
    gaps /= sizes
    near = np.union1d(np.argsort(gaps)[:_CANDIDATES], np.flatnonzero(gaps <= _ON_THE_OUTLINE))
    found = []
    for cell in near:
        try:
            place = geometry.cmaps[0].pull_back(
                np.zeros((1, dimension)), offsets[cells[cell]] / sizes[cell]
            )[0]
        except RuntimeError:  # far outside a warped cell
            continue
        beyond = place.sum() if domain.summary.reference.simplex else place.max()
        outside = max(-place.min(), beyond - 1, _ON_THE_OUTLINE)
        found.append((outside, int(domain.cell_numbers[cell]), place.tolist()))
    everywhere = [entry for part in domain.comm.allgather(found) for entry in part]
    outside, number, place = min(everywhere, default=(np.inf, 0, []))
    require(
        outside <= (_ON_THE_OUTLINE if domain.finest else np.finfo(float).max),
        f"the point {tuple(point.tolist())} lies outside the body.",
    )
    return number, np.round(place, 15)
