"""How the solid cells of a mesh hang together: by whole sides, or by a corner or an edge alone."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pdeopt.core.arrays import Indices, Mask, Vector
from pdeopt.meshes.cells import row_labels
from pdeopt.meshes.mesh import Mesh


class Contacts:
    """The neighbours of a mesh's cells. A hinge is a vertex or an edge at which solid cells meet
    that no chain of sides around it joins: elements pass force through it, and material does not.

    Attributes:
        facets: The number of each side of each cell, (cells, sides).
        outer: Which of these sides lie on the mesh's boundary.
    """

    def __init__(self, mesh: Mesh) -> None:
        self.mesh, sides = mesh, mesh.reference.facets
        labels = row_labels(mesh.cells[:, sides].reshape(-1, sides.shape[1])).astype(np.int32)
        self.facets: Indices = labels.reshape(-1, len(sides))
        self.outer: Mask = (np.bincount(labels) == 1)[self.facets]
        order = np.argsort(labels, kind="stable").astype(np.int32)
        shared = np.diff(labels[order]) == 0
        self.pairs = np.column_stack([order[:-1][shared], order[1:][shared]]) // len(sides)

    def pieces(self, solid: Mask) -> Indices:
        """The number from 0 of each solid cell's piece, and -1 for a void one."""
        labels = _components(self.pairs[solid[self.pairs].all(axis=1)], solid.size)
        pieces = np.full(solid.size, -1)
        pieces[solid] = np.unique(labels[solid], return_inverse=True)[1]
        return pieces

    def touching(self, vertices: Indices) -> Mask:
        """Which cells hold one of these vertices."""
        return self._marked(vertices)[self.mesh.cells].any(axis=1)

    def hinges(self, solid: Mask) -> tuple[Indices, Indices]:
        """The void cells at hinges, and for each a number that stands for its hinge."""
        cells, reference = self.mesh.cells, self.mesh.reference
        on_surface = self._marked(cells[solid]) & self._marked(cells[~solid])
        near = on_surface[cells].any(axis=1)
        rim, voids = near & solid, np.flatnonzero(near & ~solid)
        pairs = (np.cumsum(rim) - 1)[self.pairs[rim[self.pairs].all(axis=1)]]
        # A vertex counts as an edge from itself to itself.
        joints = np.arange(cells.shape[1]).repeat(2).reshape(-1, 2)
        joints = np.vstack([joints, reference.edges]) if reference.dimension == 3 else joints

        def keys(chosen: Indices | Mask) -> Indices:
            first, second = cells[chosen][:, joints].astype(np.int64).transpose(2, 0, 1)
            return np.minimum(first, second) * on_surface.size + np.maximum(first, second)

        own, around = keys(rim), keys(voids)
        pair, first, second = np.nonzero(own[pairs[:, 0], :, None] == own[pairs[:, 1], None, :])
        links = pairs[pair] * len(joints) + np.column_stack([first, second])
        fans = np.unique(_components(links, own.size), return_index=True)[1]
        met, counts = np.unique(own.ravel()[fans], return_counts=True)
        hinges = np.append(met[counts > 1], -1)  # few and sorted: `isin` would sort all of `around`
        rows, columns = np.nonzero(hinges[np.searchsorted(hinges[:-1], around)] == around)
        return voids[rows], around[rows, columns]

    def without_hinges(self, solid: Mask, preference: Vector, free: Mask) -> Mask:
        """Fill the most preferred free cells at each hinge, until none is left that can be."""
        solid = solid.copy()
        while True:
            cells, hinges = self.hinges(solid)
            cells, hinges = cells[free[cells]], hinges[free[cells]]
            if not cells.size:
                return solid
            hinges = np.unique(hinges, return_inverse=True)[1]
            best = np.full(hinges.max() + 1, -np.inf)
            np.maximum.at(best, hinges, preference[cells])
            solid[cells[preference[cells] == best[hinges]]] = True

    def _marked(self, vertices: Indices) -> Mask:
        marked = np.zeros(len(self.mesh.points), bool)
        marked[vertices] = True
        return marked


def _components(links: Indices, size: int) -> Indices:
    graph = sparse.coo_array((np.ones(len(links), bool), tuple(links.T)), shape=(size, size))
    return connected_components(graph, directed=False)[1]
