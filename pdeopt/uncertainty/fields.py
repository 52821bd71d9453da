"""Random fields as inputs: truncated Karhunen-Loeve expansions, with one value a cell."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Literal

import numpy as np

from pdeopt.core.arrays import Array, Indices, Matrix, Vector
from pdeopt.core.settings import Count, Finite, NonNegative, Positive, Settings
from pdeopt.system.errors import require

if TYPE_CHECKING:
    from pdeopt.meshes.mesh import Mesh
    from pdeopt.uncertainty.karhunen_loeve import Cells, Modes


@dataclass(frozen=True)
class RandomField(Settings, ABC):
    """An input that varies at random over the body, with one value for each cell.

    It is a function of the Gaussian field `z = sigma * sum_i sqrt(lambda_i) xi_i psi_i(x)`, a
    truncated Karhunen-Loeve expansion in standard normal numbers xi_i. Not collective.

    Args:
        sigma: The standard deviation of z before truncation: in the input's units for a
            `GaussianField`, and dimensionless for a `LogNormalField`. Default: 1.0.
        length: The correlation length, in the mesh's units: one number, or one for each axis.
            Default: 1.0.
        terms: The number of xi_i. A run prints the share of the variance that they keep.
            Default: 100.
        covariance: How the correlation falls with the offset d, in correlation lengths, whose norm
            is r. "separable" is `exp(-|d_1| - |d_2| - ...)`, "exponential" is `exp(-r)`, "gaussian"
            is `exp(-r^2 / 2)`, and "matern" is Matern's. Default: "separable".
        smoothness: Matern's dimensionless nu, at most 50. The correlation runs from the exponential
            one at 1/2 towards the Gaussian one. Default: 1.5.
    """

    sigma: NonNegative = 1.0
    length: Positive | tuple[Positive, ...] = 1.0
    terms: Count = 100
    covariance: Literal["separable", "exponential", "gaussian", "matern"] = "separable"
    smoothness: Positive = 1.5

    def validate(self) -> None:
        require(
            self.smoothness <= 50,
            f"{type(self).__name__}: smoothness={self.smoothness} must be at most 50."
            ' For a smoother field use covariance="gaussian".',
        )

    @abstractmethod
    def transform(self, gaussian: Vector) -> Vector:
        """Turn values of z into those of the field.

        Args:
            gaussian: Values of z, in the units of `sigma`.

        Returns:
            The field's values.
        """

    def correlation(self, offsets: Array) -> Array:
        """The correlation of z between two points, before truncation.

        Args:
            offsets: From one point to the other, (..., dimension), in units of the correlation
                length.

        Returns:
            A correlation for each offset.
        """
        if self.covariance == "separable":
            return np.exp(-np.abs(offsets).sum(axis=-1))
        r = np.linalg.norm(offsets, axis=-1)
        if self.covariance == "exponential":
            return np.exp(-r)
        if self.covariance == "gaussian":
            return np.exp(-(r**2) / 2)
        return _matern(r, self.smoothness)

    def expand(self, mesh: Mesh) -> Expansion:
        """Find the modes on a mesh. Not collective: each rank that asks finds the same ones.

        Args:
            mesh: The mesh.

        Returns:
            The expansion. Its `values(normals)` gives a value for each cell from `terms` standard
            normal numbers, and `variance_share` is the share of the variance that it keeps.
        """
        from pdeopt.uncertainty.karhunen_loeve import Cells, grid_modes, separates

        if not separates(mesh, self.covariance, self.terms):
            return self._expand_on(Cells.of(mesh), mesh)
        lengths = self._lengths(mesh.dimension)
        shares, modes = grid_modes(mesh, self.covariance, self.correlation, lengths, self.terms)
        return self._expansion(shares, modes, mesh.volumes.sum())

    def _expand_on(self, cells: Cells, mesh: Mesh | None = None) -> Expansion:
        """Collective if ranks share the `cells`. `mesh` is theirs, if this rank has them all."""
        from pdeopt.uncertainty.karhunen_loeve import CellModes, cell_modes

        lengths = self._lengths(len(cells.body.sides))
        shares, columns = cell_modes(cells, self.covariance, self.correlation, lengths, self.terms)
        return self._expansion(shares, CellModes(columns, mesh), cells.body.volume)

    def _lengths(self, dimension: int) -> Vector:
        require(
            np.shape(self.length) in ((), (dimension,)),
            f"{type(self).__name__}: length={self.length} must be one number, or one for each"
            f" of the mesh's {dimension} axes.",
        )
        return np.full(dimension, self.length)

    def _expansion(self, shares: Vector, modes: Modes, volume: float) -> Expansion:
        kept = min(float(shares.sum()), 1.0)
        return Expansion(self, self.sigma**2 * volume * shares, kept, modes)


@dataclass(frozen=True)
class GaussianField(RandomField):
    """A random field with normal values: `mean + z`.

    z is a Gaussian field of mean 0, as a truncated Karhunen-Loeve expansion with one value for each
    cell. Not collective. See docs/meshes.md.

    Args:
        mean: The mean, in the input's units. Default: 0.0.

    Example:
        >>> from pdeopt.meshes import Rectangle
        >>> load = GaussianField(mean=5.0, sigma=0.5, length=0.3, terms=20)
        >>> load.expand(Rectangle(cells=(8, 8)).make()).values(np.zeros(20))[:2].tolist()
        [5.0, 5.0]
    """

    mean: Finite = 0.0

    def transform(self, gaussian: Vector) -> Vector:
        return self.mean + gaussian


@dataclass(frozen=True)
class LogNormalField(RandomField):
    """A random field with positive values, for a modulus or a conductivity: `median * exp(z)`.

    z is a Gaussian field of mean 0, as a truncated Karhunen-Loeve expansion with one value for each
    cell. Not collective. See docs/meshes.md.

    Args:
        median: The median, in the input's units. Default: 1.0.

    Example:
        >>> from pdeopt.meshes import Rectangle
        >>> modulus = LogNormalField(median=210.0, sigma=0.2, length=0.5, terms=20)
        >>> round(modulus.expand(Rectangle().make()).variance_share, 1)
        0.8
    """

    median: Positive = 1.0

    def transform(self, gaussian: Vector) -> Vector:
        return self.median * np.exp(gaussian)


@dataclass(frozen=True, eq=False)
class Expansion:
    """A random field on the cells of a mesh. `eigenvalues` are those of z, largest first."""

    field: RandomField
    eigenvalues: Vector
    variance_share: float
    modes: Modes

    @property
    def note(self) -> str:
        return (
            f"{self.field.terms} Karhunen-Loeve terms hold {self.variance_share:.1%}"
            " of the random field's variance."
        )

    def values(self, normals: Vector) -> Vector:
        """The value in each cell, for `terms` standard normal numbers."""
        return self.field.transform(self.modes.combine(self.field.sigma * normals))

    def subset(self, cells: Indices) -> Expansion:
        """The expansion for these cells alone, in their order."""
        return replace(self, modes=self.modes.subset(cells))

    def coarsened(self, mesh: Mesh) -> Expansion:
        """The same realizations on another mesh: z is averaged over each of its cells."""
        return replace(self, modes=self.modes.coarsened(mesh))

    def covariance(self) -> Matrix:
        """The covariance of z between all cells that the terms keep: dense, so for small meshes."""
        modes = self.field.sigma * self.modes.matrix()
        return modes @ modes.T


def _matern(r: Array, smoothness: float) -> Array:
    from scipy.special import gammaln, kve

    x = np.maximum(np.sqrt(2 * smoothness) * r, 1e-300)
    logarithm = (1 - smoothness) * np.log(2) - gammaln(smoothness) + smoothness * np.log(x) - x
    # Near 0 the Bessel function overflows, and the correlation is 1.
    return np.where(r == 0, 1.0, np.exp(np.minimum(logarithm + np.log(kve(smoothness, x)), 0.0)))
