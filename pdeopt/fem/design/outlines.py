"""The smooth, closed boundary of a part, on any mesh: curves in the plane, a surface in space.

Each cell is split into simplices about its centre and those of its sides. A function that is
positive at the centres of solid cells alone is cut at zero in each simplex. So the boundary has the
members and holes of the cells. It is smoothed, and moved to enclose their volume.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from math import factorial

import numpy as np
from scipy import sparse

from pdeopt.core.arrays import Indices, Mask, Matrix, Vector
from pdeopt.fem.design.part import Density
from pdeopt.meshes.cells import determinants
from pdeopt.meshes.mesh import Mesh
from pdeopt.meshes.planes import Plane

_SMOOTHINGS = 6  # enough to level the steps of a design that is solid and void already
# By dimension, steps toward the mean of the neighbours and back. A surface has far more triangles
# than cells, and of uneven shapes, so it first takes a few steps without a way back.
_FAIRING = {2: (0.5, -0.52) * 10, 3: (0.8,) * 5 + (0.6, -0.62) * 10}
_KEPT = 0.2  # of a cell's distance from the level, through smoothing: thin members survive
_LEAST_VALUE = 0.01  # at a cell's centre, so that a cell on the level is not lost
_BLOCKS = 16  # the corners of all simplices at once would double a large run's memory
_MARGIN = 0.02  # of an edge: points stay apart, even in single precision
_SAME_VOLUME = 1e-3  # relative: the outline's against that of the cells, which were judged
_FIRST_SHIFT, _LONGEST_SHIFT, _MOST_SHIFTS = 0.02, 0.2, 5  # of the level, toward that volume
_STRAIGHT = 1e-9  # the sine of a turn that is round-off
# By dimension and count of solid corners, which come first: the edges that each face cuts,
# in the order that faces outward if the simplex is right-handed.
_FACES = {
    2: {1: [[(0, 1), (0, 2)]], 2: [[(1, 2), (0, 2)]]},
    3: {
        1: [[(0, 1), (0, 2), (0, 3)]],
        2: [[(0, 2), (0, 3), (1, 3)], [(0, 2), (1, 3), (1, 2)]],
        3: [[(0, 3), (1, 3), (2, 3)]],
    },
}


@dataclass(frozen=True, eq=False)
class Outline:
    """`faces` are rows of `points`: segments with the solid on their left, or triangles that run
    anticlockwise when seen from outside."""

    points: Matrix
    faces: Indices

    @property
    def volume(self) -> float:
        """What it encloses; in the plane, an area."""
        corners = (self.points - self.points[:1])[self.faces]
        return float(determinants(corners).sum()) / factorial(self.points.shape[1])

    def unfolded(self, plane: Plane) -> "Outline":
        """Joined with its mirror image, without the faces that lie between the two."""
        shared, count = plane.holds(self.points), len(self.points)
        faces = self.faces[~shared[self.faces].all(axis=1)]
        images = np.arange(count) + count * ~shared
        used, faces = np.unique(np.vstack([faces, images[faces][:, ::-1]]), return_inverse=True)
        points = np.vstack([self.points, plane.reflect(self.points)])
        return Outline(points[used], faces.reshape(-1, self.faces.shape[1]))

    def curves(self) -> list[Matrix]:
        """The closed curves of a plane outline, without the points inside straight runs."""
        following, curves = dict(self.faces.tolist()), []
        while following:
            loop = [next(iter(following))]
            while (point := following.pop(loop[-1])) != loop[0]:
                loop.append(point)
            curve = self.points[loop]
            steps = np.stack([curve - np.roll(curve, 1, 0), np.roll(curve, -1, 0) - curve], axis=1)
            sines = determinants(steps) / np.linalg.norm(steps, axis=2).prod(axis=1)
            curves.append(curve[np.abs(sines) > _STRAIGHT])
        return curves


def outline(density: Density, solid: Mask) -> Outline:
    """The boundary of the solid cells, which encloses their volume, unfolded in the mirrors."""
    signs, volume = np.where(solid, 1.0, -1.0), density.mesh.volumes[solid].sum()
    values, least = _level_set(density, signs)
    shift, found = 0.0, _contour(density, values)
    change = _FIRST_SHIFT * np.sign(volume - found.volume)
    for _ in range(_MOST_SHIFTS):  # secant steps of the level
        if abs(volume - found.volume) <= _SAME_VOLUME * volume:
            break
        shift, before = shift + change, found.volume
        found = _contour(density, signs * np.maximum(signs * (values + shift), least))
        if found.volume == before:
            break
        change *= (volume - found.volume) / (found.volume - before)
        change = np.clip(change, -_LONGEST_SHIFT, _LONGEST_SHIFT)
    for plane in density.mirrors:
        found = found.unfolded(plane)
    return found


def _contour(density: Density, at_cells: Vector) -> Outline:
    nodes, values, simplices = _split(density, at_cells)
    edges, faces = _crossings(simplices, values > 0)
    inner, outer = edges.T
    shares = (values[inner] / (values[inner] - values[outer])).clip(_MARGIN, 1 - _MARGIN)
    # A face on the mesh's boundary has its points at the solid nodes themselves.
    steps = nodes[np.where(outer == len(nodes), inner, outer)] - nodes[inner]
    on_boundary = np.zeros(values.size, bool)
    on_boundary[simplices[simplices[:, 0] == len(nodes)]] = True
    points = nodes[inner] + shares[:, None] * steps
    return Outline(_faired(points, faces, ~on_boundary[edges].any(axis=1)), faces)


def _faired(points: Matrix, faces: Indices, free: Mask) -> Matrix:
    """Taubin's smoothing, which takes out the kinks between simplices."""
    starts, ends = faces.ravel(), np.roll(faces, 1, axis=1).ravel()
    weights = 1 / np.bincount(starts)[starts]
    means = sparse.csr_array((weights, (starts, ends)), shape=(len(points),) * 2)
    for factor in _FAIRING[points.shape[1]]:
        points = points + factor * free[:, None] * (means @ points - points)
    return points


def _level_set(density: Density, signs: Vector) -> tuple[Vector, Vector]:
    """A smooth value of the given sign for each cell, and the least size that it must keep."""
    mesh, rho = density.mesh, np.where(density.free, density.values, density.fixed)
    level = np.clip(density.level_for(density.share(signs > 0)), _LEAST_VALUE, 1 - _LEAST_VALUE)
    # This takes the level to one half and keeps 0 and 1, so a sharp edge stays between its cells.
    values = rho * (1 - level) / (rho * (1 - level) + level * (1 - rho)) - 0.5
    least = np.maximum(_KEPT * signs * values, _LEAST_VALUE)
    values = signs * np.maximum(signs * values, least)
    to_vertices = _means(mesh.cells, mesh)

    def roughness(values: Vector) -> Vector:
        return values - sum(map(to_vertices(values).take, mesh.cells.T)) / mesh.cells.shape[1]

    for _ in range(_SMOOTHINGS):  # of fourth order, which does not shrink what is round
        values = signs * np.maximum(signs * (values - roughness(roughness(values))), least)
    return values, least


def _means(joints: Indices, mesh: Mesh) -> Callable[[Vector], Vector]:
    """From cells to their vertices or sides. A small cell has its centre near, so weighs more."""
    weights, count = mesh.volumes ** (-1 / mesh.dimension), joints.max() + 1

    def sums(values: Vector) -> Vector:
        return reduce(np.add, (np.bincount(column, values, count) for column in joints.T))

    totals = sums(weights)
    totals[totals == 0] = 1.0  # a vertex of no cell
    return lambda values: sums(weights * values) / totals


def _split(density: Density, at_cells: Vector) -> tuple[Matrix, Vector, Indices]:
    """Nodes, their values, and right-handed simplices wherever the boundary may pass.

    Outside each side on the mesh's boundary stand simplices with one last, void node. It has a
    value, but no place.
    """
    mesh, contacts = density.mesh, density.contacts
    reference, count = mesh.reference, len(mesh.points)
    at_vertices = _means(mesh.cells, mesh)(at_cells)
    at_sides = _means(contacts.facets, mesh)(at_cells)
    solid = at_cells > 0, (at_vertices > 0)[mesh.cells], (at_sides > 0)[contacts.facets]
    inside = np.column_stack(solid)
    cells = np.flatnonzero(inside.any(axis=1) & (~inside.all(axis=1) | contacts.outer.any(axis=1)))
    middles = [reference.corners.mean(axis=0), *reference.corners[reference.facets].mean(axis=1)]
    places = mesh.lattice.shape_functions(np.array(middles))[0] @ mesh.nodes[mesh.cell_nodes[cells]]
    sides, first, numbers = np.unique(contacts.facets[cells], True, True)
    nodes = np.vstack([mesh.points, places[:, 0], places[:, 1:].reshape(-1, mesh.dimension)[first]])
    values = np.concatenate([at_vertices, at_cells[cells], at_sides[sides], [-1.0]])

    rims = [[0], [1]] if mesh.dimension == 2 else [[0, 1], [1, 2], [2, 0]]
    rims = rims if reference.facets.shape[1] < 4 else [[0, 1], [1, 3], [3, 2], [2, 0]]
    shape = (cells.size, len(reference.facets), len(rims), mesh.dimension + 1)
    simplices: Indices = np.empty(shape, np.int32)
    simplices[..., 0] = count + np.arange(cells.size)[:, None, None]
    simplices[..., 1] = count + cells.size + numbers.reshape(*simplices.shape[:2], 1)
    simplices[..., 2:] = mesh.cells[cells][:, reference.facets[:, rims]]
    on_boundary = contacts.outer[cells].repeat(len(rims))
    simplices = simplices.reshape(-1, mesh.dimension + 1)
    needed = on_boundary | np.ptp((values > 0)[simplices].view(np.int8), axis=1).astype(bool)
    simplices, on_boundary = simplices[needed], on_boundary[needed]
    for some in np.array_split(simplices, _BLOCKS):
        turned = determinants(nodes[some[:, 1:]] - nodes[some[:, :1]]) < 0
        some[turned, 1:3] = some[turned, 2:0:-1]
    beyond = simplices[on_boundary]
    beyond[:, 0], beyond[:, 1:3] = len(nodes), beyond[:, 2:0:-1].copy()
    return nodes, values, np.vstack([simplices, beyond])


def _crossings(simplices: Indices, inside: Mask) -> tuple[Indices, Indices]:
    """The edges from a solid node to a void one, and faces as rows of their numbers."""
    dimension, solid = simplices.shape[1] - 1, inside[simplices]
    swaps = (np.cumsum(~solid, axis=1, dtype=np.int8) * solid).sum(axis=1)
    ordered = np.take_along_axis(simplices, np.argsort(~solid, axis=1, kind="stable"), axis=1)
    found = []
    for count, patterns in _FACES[dimension].items():
        chosen = solid.sum(axis=1) == count
        ends = ordered[chosen][:, np.array(patterns)]
        keys, odd = ends @ np.array([inside.size, 1]), swaps[chosen] % 2 == 1
        keys[odd] = keys[odd, :, ::-1]
        found.append(keys.reshape(-1, dimension))
    keys, faces = np.unique(np.vstack(found), return_inverse=True)
    return np.column_stack(np.divmod(keys, inside.size)), faces.reshape(-1, dimension)
