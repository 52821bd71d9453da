"""The leading eigenfunctions of a correlation between the centres of a mesh's cells."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from pdeopt.core.arrays import Indices, Matrix, Vector
from pdeopt.meshes.mesh import Mesh
from pdeopt.system.errors import InputError
from pdeopt.system.resources import require_memory
from pdeopt.uncertainty.correlation import Correlation, CorrelationProduct
from pdeopt.uncertainty.lanczos import basis_size, leading_eigenpairs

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


def leading_modes(
    mesh: Mesh, covariance: str, correlation: Correlation, lengths: Vector, terms: int
) -> tuple[Vector, Modes]:
    """Each term's share of the variance, and the modes, by the cheapest method that applies."""
    low, sides = mesh.nodes.min(axis=0), np.ptp(mesh.nodes, axis=0)
    fills_box = abs(mesh.volumes.sum() / sides.prod() - 1) <= _SAME_VOLUME + mesh.blur
    if covariance == "separable" and fills_box:
        return _closed_form(mesh, low, sides, lengths, terms)
    small = max(mesh.shape) <= _LONGEST_AXIS and terms <= len(mesh.cells)
    if covariance == "gaussian" and mesh.grid and small:
        nodes = (x / length for x, length in zip(mesh.grid, lengths, strict=True))
        shares, modes = zip(*(_along_axis(x, correlation, terms) for x in nodes), strict=True)
        products, indices = _largest_products(shares, terms, mesh.blur)
        return products, _on_grid(mesh, modes, indices)
    return _on_any_mesh(mesh, correlation, lengths, terms)


def _closed_form(
    mesh: Mesh, low: Vector, sides: Vector, lengths: Vector, terms: int
) -> tuple[Vector, Modes]:
    """The eigenfunctions of exp(-|x - y|) along each side of a box, at the cells' centres."""
    widths = sides / lengths
    waves = [_wavenumbers(width, terms) for width in widths]
    shares = [2 / (1 + w**2) / width for w, width in zip(waves, widths, strict=True)]
    products, indices = _largest_products(shares, terms, mesh.blur)

    def modes(axis: int, x: Vector) -> Matrix:
        w = waves[axis][: indices[axis].max() + 1]
        phase = np.outer((x - low[axis]) / lengths[axis], w) + np.arctan(w)
        return np.sin(phase) * 2 / np.sqrt(widths[axis] * (1 + w**2) + 2)

    if mesh.grid:
        factors = [modes(axis, (x[1:] + x[:-1]) / 2) for axis, x in enumerate(mesh.grid)]
        return products, _on_grid(mesh, factors, indices)
    columns = np.ones((len(mesh.cells), terms))
    for axis, x in enumerate(mesh.centres.T):
        columns *= modes(axis, x)[:, indices[axis]]
    return products, CellModes(columns, mesh)


def _wavenumbers(width: float, count: int) -> Vector:
    """The roots of w * width + 2 arctan(w) = k pi. It is concave, so Newton climbs to them."""
    turns, w = np.pi * np.arange(count), np.zeros(count)
    for _ in range(60):
        w += (turns + 2 * np.arctan2(1, w) - w * width) / (width + 2 / (1 + w**2))
    return w


def _on_any_mesh(
    mesh: Mesh, correlation: Correlation, lengths: Vector, terms: int
) -> tuple[Vector, Modes]:
    """By the midpoint rule. Terms beyond the number of cells are 0."""
    count = min(terms, len(mesh.cells))
    require_memory(
        8.0 * len(mesh.cells) * (basis_size(count) + 3 * terms),
        f"a random field of {terms} terms on {len(mesh.cells):,} cells",
        "Keep fewer terms, or use a separable covariance on a Rectangle or a Box.",
    )
    roots = np.sqrt(mesh.volumes / mesh.volumes.sum())[:, None]
    spacing = (mesh.volumes.sum() / lengths.prod() / count) ** (1 / mesh.dimension)
    product = CorrelationProduct(mesh.centres / lengths, correlation, spacing)
    shares, vectors = leading_eigenpairs(lambda x: roots * product(roots * x), len(roots), count)
    vectors *= np.sqrt(shares)
    vectors /= roots
    columns = np.pad(vectors, [(0, 0), (0, terms - count)]) if count < terms else vectors
    return np.pad(shares, (0, terms - count)), CellModes(columns, mesh)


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
