"""The leading eigenpairs of a symmetric operator, by randomized block Lanczos iteration."""

from collections.abc import Callable

import numpy as np
from scipy import linalg

from pdeopt.core.arrays import Matrix, Vector
from pdeopt.uncertainty.portion import Portion

_BLOCK = 10  # vectors: more than the multiplicity that a domain's symmetry gives an eigenvalue
_TOLERANCE = 1e-5  # of the eigenvalues' sum: far below what truncating the expansion loses
_EQUAL = 1e-8  # eigenvalues this close, relatively, count as one multiple eigenvalue
_BREAKDOWN = 1e-14  # a new direction this short is round-off


def basis_size(count: int) -> int:
    """The most vectors that a search for `count` eigenpairs holds."""
    return 4 * count + 10 * _BLOCK


def leading_eigenpairs(
    product: Callable[[Matrix], Matrix], rows: Portion, count: int
) -> tuple[Vector, Matrix]:
    """The largest eigenvalues, none below 0, and these `rows` of their orthonormal vectors.

    The search ends when a block adds next to nothing to the eigenvalues' sum. Its random numbers
    are fixed, so the result is a function of the operator alone.
    """
    rng = np.random.default_rng(0)
    most = min(rows.size, basis_size(count))
    basis, projected = np.empty((most, len(rows.numbers))), np.zeros((most, most))
    fresh, used, total = rows.normals(rng, _BLOCK), 0, 0.0

    def leading_sum() -> float:
        return linalg.eigvalsh(projected[:used, :used])[-count:].sum()

    while used < most:
        block = _orthonormal(fresh[:, : most - used], basis[:used], rows, rng)
        first, used = used, used + block.shape[1]
        basis[first:used] = block.T
        fresh = product(block)
        overlaps = rows.total(basis[:used] @ fresh)
        projected[first:used, :used] = overlaps.T
        fresh -= basis[:used].T @ overlaps
        if used > count:
            before, total = total, rows.agreed(leading_sum)
            if total - before <= _TOLERANCE * total:
                break
    values, vectors = rows.agreed(lambda: linalg.eigh(projected[:used, :used]))
    values, vectors = np.maximum(values[::-1], 0.0), vectors[:, ::-1]
    probes = rows.total(basis[:used] @ rows.normals(np.random.default_rng(1), _BLOCK))
    chosen = rows.agreed(lambda: _canonical(values, vectors, probes)[:, :count])
    return values[:count], basis[:used].T @ chosen


def _orthonormal(block: Matrix, basis: Matrix, rows: Portion, rng: np.random.Generator) -> Matrix:
    """The block, which is nearly orthogonal to the basis's rows, made orthonormal to round-off."""
    block, triangle = rows.qr(block)
    spent = np.abs(np.diag(triangle)) < _BREAKDOWN  # an invariant subspace: take a new direction
    block[:, spent] = rows.normals(rng, int(spent.sum()))
    for _ in range(2 if spent.any() else 1):
        block -= basis.T @ rows.total(basis @ block)
        block = rows.qr(block)[0]
    return block


def _canonical(values: Vector, vectors: Matrix, probes: Matrix) -> Matrix:
    """Fix what round-off would choose: signs, and the basis of a multiple eigenvalue's space."""
    starts = np.flatnonzero(values[1:] < values[:-1] * (1 - _EQUAL)) + 1
    spaces = []
    for space in np.split(vectors, starts, axis=1):
        rotation, triangle = linalg.qr(space.T @ probes)
        rotation[:, np.flatnonzero(np.diag(triangle) < 0)] *= -1
        spaces.append(space @ rotation)
    return np.hstack(spaces)
