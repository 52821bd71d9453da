"""The design variables of a model: their start, bounds and weights."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from pdeopt.core.arrays import Indices, Mask, Matrix, Vector
from pdeopt.system.errors import InputError, require
from pdeopt.system.words import counted

_UNMOVED = 1e-9  # relative; a failed line search may leave such a move behind
_NO_BOUND = 1e19  # a bound is none if it is this large,
_NO_BOUND_OVER_START = 1e12  # and this many times the start


@dataclass(frozen=True)
class DesignSpace:
    """The design variables of a model: their start, their bounds, and how to weigh them.

    Their order does not depend on any partition. `DesignSpace.of` makes one from plain numbers.
    Not collective.

    Args:
        start: The first design (n,), in the units of the design.
        lower: Each variable's lower bound, in the units of the design, or minus infinity.
        upper: Its upper bound, in the same units, or infinity. Equal bounds fix a variable.
        weights: The diagonal of the inner product: for a field the cells' volumes, in the units of
            the mesh, and else 1. A gradient over the weights does not depend on the mesh size.
        points: For a field, where each variable lives (n, dimension), in the units of the mesh.
            Default: there is no field.
        labels: In a design of several parts, equal numbers for the variables of one field or shape,
            which share a unit. Default: all are one field, or each is a parameter.

    Example:
        >>> space = DesignSpace.of(start=[1.0, 7.0], lower=0.0, upper=5.0)
        >>> space.start, space.span
        (array([1., 5.]), array([5., 5.]))
    """

    start: Vector
    lower: Vector
    upper: Vector
    weights: Vector
    points: Matrix | None = None
    labels: Indices | None = None

    @classmethod
    def of(
        cls,
        start: ArrayLike,
        lower: ArrayLike = -np.inf,
        upper: ArrayLike = np.inf,
        weights: ArrayLike = 1.0,
        points: Matrix | None = None,
    ) -> DesignSpace:
        """Spread numbers over the variables, check them, and move the start into the bounds.

        Args:
            start: A number for each variable, in the units of the design.
            lower: One lower bound for all, or one for each. Default: no bound.
            upper: One upper bound for all, or one for each. Default: no bound.
            weights: One weight in the inner product for all, or one for each. Default: 1.0.
            points: For a field, where each variable lives, in the units of the mesh.
                Default: there is no field.

        Returns:
            The design space.
        """
        first = np.array(start, dtype=float).ravel()
        require(first.size, "the design has no variables.")
        require(np.isfinite(first).all(), "the starting design holds a NaN or an infinity.")
        try:
            low, high, volumes = (
                np.broadcast_to(np.asarray(part, dtype=float), first.shape).copy()
                for part in (lower, upper, weights)
            )
        except ValueError:
            raise InputError(
                f"the bounds do not fit the {counted(first.size, 'design variable')}."
            ) from None
        require((low <= high).all(), "a lower bound is NaN or lies above its upper bound.")
        # Many codes write 1e20 for no bound. As a range it would set a senseless scale.
        far = np.maximum(_NO_BOUND, _NO_BOUND_OVER_START * np.abs(first))
        low[(low <= -far) & (high > -far)], high[(high >= far) & (low < far)] = -np.inf, np.inf
        return cls(np.clip(first, low, high), low, high, volumes, points)

    @property
    def size(self) -> int:
        """The number of variables."""
        return self.start.size

    @property
    def free(self) -> Mask:
        """Which variables can move. The others are fixed by equal bounds."""
        return self.lower < self.upper

    @property
    def bounded(self) -> bool:
        """Whether every variable has two finite bounds."""
        return bool(np.isfinite(self.upper - self.lower).all())

    @property
    def span(self) -> Vector:
        """A length for each variable: its range, or else the size of the start, at least 1."""
        width = self.upper - self.lower
        return np.where(np.isfinite(width), width, np.maximum(np.abs(self.start), 1.0))

    @cached_property
    def groups(self) -> Indices:
        """For each variable, the number from 0 of its field, or one of its own if it is in none."""
        if self.labels is not None:
            return np.unique(self.labels, return_inverse=True)[1]
        one_field = self.points is not None or np.ptp(self.weights) > 0
        return np.zeros(self.size, int) if one_field else np.arange(self.size)

    @cached_property
    def shares(self) -> Vector:
        """The weights without their unit: they sum to 1 over a field, and are 1 for a parameter."""
        return self.weights / np.bincount(self.groups, self.weights)[self.groups]

    def largest(self, sizes: Vector) -> Vector:
        """Give all variables of a field one size.

        Args:
            sizes: A size for each variable, 0 or more, in any units.

        Returns:
            For each variable the largest size in its field, or its own if it is in none.
        """
        found = np.zeros(self.size)
        np.maximum.at(found, self.groups, sizes)
        return found[self.groups]

    def is_start(self, design: Vector) -> bool:
        """Whether a design is the start.

        Args:
            design: A value for each variable, in the units of the design.

        Returns:
            True if they are equal to round-off.
        """
        return np.allclose(design, self.start, rtol=_UNMOVED, atol=0.0)

    def clip(self, design: Vector) -> Vector:
        """Move a design into the bounds.

        Args:
            design: A value for each variable, or rows of them, in the units of the design.

        Returns:
            The nearest design within the bounds.
        """
        return np.clip(design, self.lower, self.upper)
