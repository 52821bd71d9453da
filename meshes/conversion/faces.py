"""The faces of a body with their places, by which users pick those that have no name."""

from dataclasses import dataclass
from itertools import count

import numpy as np

from pdeopt.core.arrays import Indices, Matrix
from pdeopt.meshes.cells import row_labels
from pdeopt.meshes.conversion.bodies import components, outer_facets
from pdeopt.meshes.mesh import Mesh

FEATURE_ANGLE = 40.0
"""Degrees between facets that part two faces: below a chamfer's 45, above a coarse cylinder's."""
_FLAT = 1e-3  # radians by which rounded coordinates may tilt the facets of a plane
_DIGITS = 3  # of a centre, relative to the body, that decide the order of faces


@dataclass(frozen=True)
class Face:
    """A part of a body's boundary, as `MeshFile.faces` lists it: a surface, or in 2-D a curve.

    Not collective.

    Args:
        name: Its number, which `MeshFile(names=...)` takes, or the name that the file gives it.
        kind: "plane", "line" or "curved"; from a CAD file also "cylinder", "sphere" and the like.
        area: Its area, or in 2-D its length, in the mesh's units.
        centre: Its centroid, in the mesh's units.
        lower: The lowest corner of its bounding box, in the mesh's units.
        upper: The highest corner of its bounding box, in the mesh's units.
        normal: The outward unit normal of a flat outer face, dimensionless, and otherwise None.
    """

    name: int | str
    kind: str
    area: float
    centre: tuple[float, ...]
    lower: tuple[float, ...]
    upper: tuple[float, ...]
    normal: tuple[float, ...] | None


def numbered_faces(mesh: Mesh) -> dict[str, Indices]:
    """The facets of each face, by its number, when the surface is cut at its sharp edges.

    Faces are in the order of their centres, and skip the numbers that other groups have.
    """
    facets, owners = outer_facets(mesh)
    areas, normals = _areas_and_normals(mesh, facets, owners)
    labels = _patches(facets, normals)
    moments = areas[:, None] * (mesh.points[facets].mean(axis=1) - mesh.points.min(axis=0))
    sizes = np.bincount(labels, areas)
    centres = np.array([np.bincount(labels, moment) / sizes for moment in moments.T])
    places = np.round(centres / np.ptp(mesh.points, axis=0)[:, None], _DIGITS)
    pieces = np.split(
        facets[np.argsort(labels, kind="stable")], np.cumsum(np.bincount(labels))[:-1]
    )
    free = (name for name in map(str, count(1)) if name not in {*mesh.regions, *mesh.marks})
    return {next(free): pieces[label] for label in np.lexsort([sizes, *places[::-1]])}


def faces_of(mesh: Mesh) -> list[Face]:
    """The place of each of the mesh's boundaries, or else of its numbered faces."""
    named = mesh.boundaries or numbered_faces(mesh)
    outer, owners = outer_facets(mesh)
    labels = row_labels(np.vstack([outer, *named.values()]))
    owner_of = np.full(labels.max() + 1, -1)
    owner_of[labels[: len(outer)]] = owners
    faces, start = [], len(outer)
    for name, given in named.items():
        cells, start = owner_of[labels[start : start + len(given)]], start + len(given)
        areas, normals = _areas_and_normals(mesh, given, cells)
        corners = mesh.points[given]
        flat = np.ptp(corners @ normals[0]) <= _FLAT * np.ptp(corners, axis=(0, 1)).max()
        faces.append(
            Face(
                int(name) if name.isdecimal() else name,
                ("point", "line", "plane")[mesh.dimension - 1] if flat else "curved",
                float(areas.sum()),
                tuple(np.average(corners.mean(axis=1), axis=0, weights=areas).tolist()),
                tuple(corners.min(axis=(0, 1)).tolist()),
                tuple(corners.max(axis=(0, 1)).tolist()),
                tuple(normals[0].tolist()) if flat and cells.min() >= 0 else None,
            )
        )
    return faces


def _areas_and_normals(mesh: Mesh, facets: Indices, owners: Indices) -> tuple[Matrix, Matrix]:
    corners = mesh.points[facets]
    if mesh.dimension == 1:
        vectors = np.ones((len(facets), 1))
    elif mesh.dimension == 2:
        vectors = (corners[:, 1] - corners[:, 0])[:, ::-1] * [1, -1]
    else:  # of a triangle's sides, or a quadrilateral's diagonals
        vectors = np.cross(corners[:, -1] - corners[:, 0], corners[:, 2] - corners[:, 1]) / 2
    areas = np.linalg.norm(vectors, axis=1)
    outward = np.sum(vectors * (corners.mean(axis=1) - mesh.centres[owners]), axis=1)
    return areas, vectors / np.copysign(areas, outward)[:, None]


def _patches(facets: Indices, normals: Matrix) -> Indices:
    """A label for each facet, equal for those that hang together without a sharp edge."""
    if facets.shape[1] == 1:
        return np.arange(len(facets))
    sides = {2: [[0], [1]], 3: [[0, 1], [1, 2], [2, 0]], 4: [[0, 1], [1, 3], [3, 2], [2, 0]]}
    own = np.array(sides[facets.shape[1]])
    edges = row_labels(facets[:, own].reshape(-1, own.shape[1]))
    order = np.argsort(edges, kind="stable")
    shared = np.flatnonzero(np.diff(edges[order]) == 0)
    first, second = order[shared] // len(own), order[shared + 1] // len(own)
    smooth = np.sum(normals[first] * normals[second], axis=1) > np.cos(np.radians(FEATURE_ANGLE))
    return components(first[smooth], second[smooth], len(facets))
