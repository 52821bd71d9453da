"""The product with the correlation matrix of many points, without that matrix."""

from collections.abc import Callable
from itertools import product

import numpy as np
from scipy import fft, sparse

from pdeopt.core.arrays import Array, Matrix
from pdeopt.uncertainty.portion import Portion

Correlation = Callable[[Array], Array]
"""From offsets (..., dimension), in correlation lengths, to correlations (...)."""

_MOST_NODES = 150_000  # bounds the time and the memory of one FFT
_NODES_A_FEATURE = 8  # enough for quadratic interpolation to follow it
_COARSENING = 1.05  # small, so that the grid ends just within its limit


class CorrelationProduct:
    """C x, with C = W G W' + D.

    W interpolates quadratically from a uniform grid round the points. The grid's correlation G is
    a convolution, done by FFT. The diagonal D restores the variance that interpolation loses at a
    rough correlation's cusp. The grid resolves the correlation length, which is 1, and `feature`,
    the half wavelength of the finest mode that is wanted. Each rank has its `rows` of the points
    and the vectors, and the whole grid.
    """

    def __init__(
        self, points: Matrix, rows: Portion, correlation: Correlation, feature: float
    ) -> None:
        self._rows, (low, high) = rows, rows.extent(points)
        points, spacing = points - low, min(1.0, feature) / _NODES_A_FEATURE
        while np.prod((high - low) / spacing + 3) > _MOST_NODES:
            spacing *= _COARSENING
        nearest = np.rint(points / spacing).astype(np.int32)
        self._shape = tuple(np.rint((high - low) / spacing).astype(np.int32) + 3)
        self._padded = [fft.next_fast_len(2 * int(n) - 1, real=True) for n in self._shape]

        stencil = np.array(list(product(range(3), repeat=points.shape[1])))
        weights = np.ones((len(points), len(stencil)))
        for t, nodes in zip((points / spacing - nearest).T, stencil.T, strict=True):
            weights *= np.column_stack([t * (t - 1) / 2, 1 - t**2, t * (t + 1) / 2])[:, nodes]
        columns = np.add.outer(
            *(np.ravel_multi_index(x.T, self._shape) for x in (nearest, stencil))
        )
        starts = np.arange(0, weights.size + 1, len(stencil))
        self._interpolation = sparse.csr_array(
            (weights.ravel(), columns.ravel(), starts), (len(points), np.prod(self._shape))
        )
        local = correlation(spacing * (stencil[:, None] - stencil))
        self._diagonal = 1 - np.sum(weights @ local * weights, axis=1, keepdims=True)

        lags = np.meshgrid(*(spacing * np.arange(n // 2 + 1) for n in self._padded), indexing="ij")
        mirrored = np.ix_(*(np.minimum(np.arange(n), n - np.arange(n)) for n in self._padded))
        self._spectrum = fft.rfftn(correlation(np.stack(lags, axis=-1))[mirrored]).real

    def __call__(self, vectors: Matrix) -> Matrix:
        """The product with each column."""
        on_grid = self._rows.total(self._interpolation.T @ vectors)
        for column in on_grid.T:
            column[:] = self._convolve(column.reshape(self._shape)).ravel()
        return self._interpolation @ on_grid + self._diagonal * vectors

    def _convolve(self, values: Array) -> Array:
        """Axis by axis, which spares the transforms of the padding."""
        *leading, last = self._padded
        waves = fft.rfft(values, last)
        for axis in reversed(range(len(leading))):
            waves = fft.fft(waves, leading[axis], axis, overwrite_x=True)
        waves *= self._spectrum
        for axis in range(len(leading)):
            kept = (slice(None),) * axis + (slice(self._shape[axis]),)
            waves = fft.ifft(waves, axis=axis, overwrite_x=True)[kept]
        return fft.irfft(waves, last)[..., : self._shape[-1]]
