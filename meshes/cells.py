"""The reference cells, with their corners in DOLFINx's order."""

from dataclasses import dataclass
from itertools import combinations, permutations, product

import numpy as np

from pdeopt.core.arrays import Array, Indices, Matrix, Vector


@dataclass(frozen=True)
class ReferenceCell:
    """The unit simplex or the unit cube. Corner i of a cube has the bits of i as coordinates."""

    dimension: int
    simplex: bool

    @property
    def corners(self) -> Matrix:
        if self.simplex:
            return np.vstack([np.zeros(self.dimension), np.eye(self.dimension)])
        return np.array(list(product((0.0, 1.0), repeat=self.dimension)))[:, ::-1]

    @property
    def facets(self) -> Indices:
        """The corners of each facet, in DOLFINx's order of facets."""
        if self.simplex and self.dimension > 1:
            return np.array(list(combinations(range(self.dimension + 1), self.dimension)))[::-1]
        sides = (np.flatnonzero(x == side).tolist() for x in self.corners.T for side in (0, 1))
        return np.array(sorted(sides))

    @property
    def edges(self) -> Indices:
        """The two corners of each edge."""
        pairs = combinations(range(len(self.corners)), 2)
        return np.array([(a, b) for a, b in pairs if self.simplex or (a ^ b).bit_count() == 1])

    @property
    def simplices(self) -> Indices:
        """The corners of simplices that fill the cell. Neighbours in a grid cut faces alike."""
        if self.simplex:
            return np.arange(self.dimension + 1)[None]
        paths = permutations(2 ** np.arange(self.dimension))
        return np.array([np.cumsum([0, *path]) for path in paths])

    @property
    def round_order(self) -> list[int]:
        """Turns DOLFINx's order of corners into that of gmsh and XDMF, and back."""
        count = len(self.corners)
        return list(range(count)) if self.simplex else [0, 1, 3, 2, 4, 5, 7, 6][:count]

    def quadrature(self) -> tuple[Matrix, Vector]:
        """Points and weights that integrate each shape function exactly over any cell."""
        if self.simplex:
            volume = 1 / np.prod(np.arange(1.0, self.dimension + 1))
            return self.corners.mean(axis=0, keepdims=True), np.array([volume])
        return 0.5 + (self.corners - 0.5) / np.sqrt(3), np.full(
            2**self.dimension, 0.5**self.dimension
        )


CELLS = {
    "interval": ReferenceCell(1, True),
    "triangle": ReferenceCell(2, True),
    "quadrilateral": ReferenceCell(2, False),
    "tetrahedron": ReferenceCell(3, True),
    "hexahedron": ReferenceCell(3, False),
}


def determinants(matrices: Array) -> Array:
    """Of many matrices of order 1 to 3, far faster than LAPACK one by one."""
    m = matrices
    if m.shape[-1] == 1:
        return m[..., 0, 0]
    if m.shape[-1] == 2:
        return m[..., 0, 0] * m[..., 1, 1] - m[..., 0, 1] * m[..., 1, 0]
    return np.sum(m[..., 0, :] * np.cross(m[..., 1, :], m[..., 2, :]), axis=-1)


def row_labels(rows: Indices) -> Indices:
    """A number for each row of vertices, equal for rows that hold the same vertices."""
    rows = np.sort(rows, axis=1)
    if rows.size and (base := int(np.ptp(rows)) + 1) ** rows.shape[1] < 2**63:
        # One number for a row sorts several times faster.
        return np.unique((rows - rows.min()) @ base ** np.arange(rows.shape[1]), False, True)[1]
    order = np.lexsort(rows.T)
    new = np.zeros(len(rows), dtype=bool)
    for column in rows.T:  # one at a time, for the memory
        new[1:] |= np.diff(column[order]) != 0
    del rows
    labels = np.empty(len(order), dtype=np.int64)
    labels[order] = new.cumsum()
    return labels


def find_rows(rows: Indices, among: Indices) -> Indices:
    """The place in `among` of each row of vertices, or -1."""
    labels = row_labels(np.vstack([rows, among]))
    places = np.full(len(labels), -1)
    places[labels[len(rows) :]] = np.arange(len(among))
    return places[labels[: len(rows)]]
