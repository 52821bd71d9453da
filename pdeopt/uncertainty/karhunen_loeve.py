"""The leading eigenfunctions of a correlation between the centres of a mesh's cells."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg

from pdeopt.core.arrays import Indices, Matrix, Vector
from pdeopt.meshes.mesh import Mesh
from pdeopt.system.errors import InputError
from pdeopt.system.resources import require_memory
from pdeopt.uncertainty.correlation import Correlation, CorrelationProduct
from pdeopt.uncertainty.lanczos import basis_size, leading_eigenpairs
from pdeopt.uncertainty.portion import Portion

_LONGEST_AXIS = 2000
# Relative round-off in a sum of volumes, an eigenvalue and a length. A far origin adds to each.
_SAME_VOLUME, _SAME_SHARE, _SAME_LENGTH = 1e-10, 1e-9, 1e-12
_SUBSET_FIRST = "coarsen the expansion of the whole mesh, and take the subset afterwards."


@dataclass(frozen=True, eq=False)
class CellModes:
    """The modes sqrt(lambda_i) psi_i as columns (cells, terms). A subset has no `mesh`."""

    columns: Matrix
    mesh: Mesh | None

    def combine(self, weights: Vector) -> Vector:
        return self.columns @ weights

    def matrix(self) -> Matrix:
        return self.columns

    def subset(self, cells: Indices) -> Modes:
        return CellModes(self.columns[cells], None)

    def coarsened(self, coarse: Mesh) -> Modes:
        from pdeopt.meshes.transfers.transfer import Transfer

        if self.mesh is None:
            raise InputError(_SUBSET_FIRST)
        return CellModes(Transfer.between(self.mesh, coarse).restrict(self.columns), coarse)


@dataclass(frozen=True, eq=False)
class GridModes:
    """Modes on a tensor grid: each is a product of one column of each axis's `factors`.

    `places` are the terms' flat positions among all such products. Nothing of the size
    (cells, terms) is stored, and a realization costs a small matrix product for each axis.
    A subset has no `mesh`. Its factors span the box round its `cells`, which are numbered in that.
    """

    factors: tuple[Matrix, ...]
    places: Indices
    mesh: Mesh | None
    cells: Indices | None = None

    def combine(self, weights: Vector) -> Vector:
        values = np.zeros([factor.shape[1] for factor in self.factors])
        values.flat[self.places] = weights
        for factor in self.factors:  # each pass sums over the first axis, and appends its own
            values = values.reshape(factor.shape[1], -1).T @ factor.T
        return values.ravel() if self.cells is None else values.ravel()[self.cells]

    def matrix(self) -> Matrix:
        return np.column_stack([self.combine(unit) for unit in np.eye(len(self.places))])

    def subset(self, cells: Indices) -> Modes:
        shape = [len(factor) for factor in self.factors]
        indices = np.unravel_index(cells if self.cells is None else self.cells[cells], shape)
        box = [slice(i.min(), i.max() + 1) if i.size else slice(0, 1) for i in indices]
        factors = tuple(factor[side] for factor, side in zip(self.factors, box, strict=True))
        within = tuple(i - side.start for i, side in zip(indices, box, strict=True))
        numbers = np.ravel_multi_index(within, [len(factor) for factor in factors])
        return GridModes(factors, self.places, None, np.asarray(numbers))

    def coarsened(self, coarse: Mesh) -> Modes:
        from pdeopt.meshes.transfers.overlap import axis_overlap

        if self.mesh is None:
            raise InputError(_SUBSET_FIRST)
        if not (coarse.grid and self.mesh.grid and _same_box(coarse, self.mesh)):
            return CellModes(self.matrix(), self.mesh).coarsened(coarse)
        factors = (
            axis_overlap(wide, narrow) @ factor / np.diff(wide)[:, None]
            for wide, narrow, factor in zip(coarse.grid, self.mesh.grid, self.factors, strict=True)
        )
        return GridModes(tuple(factors), self.places, coarse)


Modes = CellModes | GridModes


class Body(NamedTuple):
    """What the modes need to know of a whole mesh. `low` and `sides` give the box round it."""

    low: Vector
    sides: Vector
    volume: float
    blur: float

    @classmethod
    def of(cls, mesh: Mesh) -> Body:
        nodes = mesh.nodes
        return cls(nodes.min(axis=0), np.ptp(nodes, axis=0), mesh.volumes.sum(), mesh.blur)

    @property
    def fills_box(self) -> bool:
        return bool(abs(self.volume / self.sides.prod() - 1) <= _SAME_VOLUME + self.blur)


class Cells(NamedTuple):
    """The `rows` of a body's cells that this rank has, with their centres and volumes."""

    body: Body
    rows: Portion
    centres: Matrix
    volumes: Vector

    @classmethod
    def of(cls, mesh: Mesh) -> Cells:
        return cls(Body.of(mesh), Portion.whole(len(mesh.cells)), mesh.centres, mesh.volumes)


def separates(mesh: Mesh, covariance: str, terms: int) -> bool:
    """Whether each mode is a product of one along each axis of a grid."""
    if not mesh.grid:
        return False
    if covariance == "separable":
        return Body.of(mesh).fills_box
    small = max(mesh.shape) <= _LONGEST_AXIS and terms <= len(mesh.cells)
    return covariance == "gaussian" and small


def grid_modes(
    mesh: Mesh, covariance: str, correlation: Correlation, lengths: Vector, terms: int
) -> tuple[Vector, Modes]:
    """Each term's share of the variance, and the modes of a field that `separates`."""
    assert mesh.grid
    if covariance == "separable":
        centres = [(x[1:] + x[:-1]) / 2 for x in mesh.grid]
        products, indices, modes = _closed_form(Body.of(mesh), centres, lengths, terms)
    else:
        nodes = (x / length for x, length in zip(mesh.grid, lengths, strict=True))
        shares, modes = zip(*(_along_axis(x, correlation, terms) for x in nodes), strict=True)
        products, indices = _largest_products(shares, terms, mesh.blur)
    return products, _on_grid(mesh, [*modes], indices)


def cell_modes(
    cells: Cells, covariance: str, correlation: Correlation, lengths: Vector, terms: int
) -> tuple[Vector, Matrix]:
    """Each term's share of the variance, and the columns of `CellModes`, on any mesh."""
    if covariance != "separable" or not cells.body.fills_box:
        return _by_lanczos(cells, correlation, lengths, terms)
    products, indices, modes = _closed_form(cells.body, cells.centres.T, lengths, terms)
    columns = np.ones((len(cells.volumes), terms))
    for along_axis, chosen in zip(modes, indices, strict=True):
        columns *= along_axis[:, chosen]
    return products, columns


def _closed_form(
    body: Body, coordinates: Iterable[Vector], lengths: Vector, terms: int
) -> tuple[Vector, Indices, Iterable[Matrix]]:
    """`_largest_products`, and the eigenfunctions of exp(-|x - y|) along each side of a box."""
    widths = body.sides / lengths
    waves = [_wavenumbers(width, terms) for width in widths]
    shares = [2 / (1 + w**2) / width for w, width in zip(waves, widths, strict=True)]
    products, indices = _largest_products(shares, terms, body.blur)

    def modes(axis: int, x: Vector) -> Matrix:
        w = waves[axis][: indices[axis].max() + 1]
        phase = np.outer((x - body.low[axis]) / lengths[axis], w) + np.arctan(w)
        return np.sin(phase) * 2 / np.sqrt(widths[axis] * (1 + w**2) + 2)

    return products, indices, (modes(axis, x) for axis, x in enumerate(coordinates))


def _wavenumbers(width: float, count: int) -> Vector:
    """The roots of w * width + 2 arctan(w) = k pi. It is concave, so Newton climbs to them."""
    turns, w = np.pi * np.arange(count), np.zeros(count)
    for _ in range(60):
        w += (turns + 2 * np.arctan2(1, w) - w * width) / (width + 2 / (1 + w**2))
    return w


def _by_lanczos(
    cells: Cells, correlation: Correlation, lengths: Vector, terms: int
) -> tuple[Vector, Matrix]:
    """By the midpoint rule. Terms beyond the number of cells are 0."""
    rows, volume = cells.rows, cells.body.volume
    count, (ranks, most_rows) = min(terms, rows.size), rows.on_fullest_machine()
    require_memory(
        8.0 * most_rows * (basis_size(count) + 3 * terms),
        f"a random field of {terms} terms on {rows.size:,} cells",
        "Keep fewer terms, or use a separable covariance on a Rectangle or a Box.",
        ranks,
    )
    roots = np.sqrt(cells.volumes / volume)[:, None]
    spacing = (volume / lengths.prod() / count) ** (1 / len(lengths))
    product = CorrelationProduct(cells.centres / lengths, rows, correlation, spacing)
    shares, vectors = leading_eigenpairs(lambda x: roots * product(roots * x), rows, count)
    vectors *= np.sqrt(shares)
    vectors /= roots
    columns = np.pad(vectors, [(0, 0), (0, terms - count)]) if count < terms else vectors
    return np.pad(shares, (0, terms - count)), columns


def _along_axis(nodes: Vector, correlation: Correlation, terms: int) -> tuple[Vector, Matrix]:
    """The shares and modes in one dimension, where no eigenvalue is multiple."""
    centres = (nodes[1:] + nodes[:-1]) / 2
    roots = np.sqrt(np.diff(nodes) / np.ptp(nodes))[:, None]
    matrix = roots * correlation(np.subtract.outer(centres, centres)[..., None]) * roots.T
    wanted = (max(len(centres) - terms, 0), len(centres) - 1)
    shares, vectors = linalg.eigh(matrix, subset_by_index=wanted)
    shares, vectors = np.maximum(shares[::-1], 0.0), vectors[:, ::-1]
    # The first entry that is clearly no round-off fixes the sign, which LAPACK leaves open.
    first = np.argmax(np.abs(vectors) > 1e-3 * np.abs(vectors).max(axis=0), axis=0)
    signs = np.sign(vectors[first, np.arange(len(shares))])
    return shares, vectors * signs * np.sqrt(shares) / roots


def _largest_products(shares: Sequence[Vector], terms: int, blur: float) -> tuple[Vector, Indices]:
    """The largest products of one share from each axis, and their indices (axes, terms)."""
    products, indices = np.ones(1), np.zeros((0, 1), dtype=int)
    for factors in shares:
        # Both lists fall, so at least (i + 1)(j + 1) products are as large as that of i and j.
        counts = np.minimum(terms // np.arange(1, len(products) + 1), len(factors))
        i, j = np.arange(len(products)).repeat(counts), np.concatenate(list(map(np.arange, counts)))
        products = products[i] * factors[j]
        order = np.argsort(-products)
        # Equal products keep the order of their indices, whatever round-off makes of them.
        falls = products[order[1:]] < products[order[:-1]] * (1 - _SAME_SHARE - blur)
        ties = np.append(0, np.cumsum(falls))
        order = order[np.lexsort((order, ties))][:terms]
        products, indices = products[order], np.vstack([indices[:, i[order]], j[order]])
    return products, indices


def _on_grid(mesh: Mesh, modes: Sequence[Matrix], indices: Indices) -> Modes:
    counts = indices.max(axis=1) + 1
    factors = tuple(columns[:, :n].copy() for columns, n in zip(modes, counts, strict=True))
    return GridModes(factors, np.asarray(np.ravel_multi_index(tuple(indices), counts)), mesh)


def _same_box(one: Mesh, other: Mesh) -> bool:
    ends, other_ends = one.points[[0, -1]], other.points[[0, -1]]
    return ends.shape == other_ends.shape and bool(
        np.all(np.abs(ends - other_ends) <= _SAME_LENGTH * (ends[1] - ends[0]) + one.resolution)
    )
