"""The variables that an optimizer sees, and their map to the model's design."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from pdeopt.core.arrays import Array, Matrix, Vector
from pdeopt.core.design_space import DesignSpace
from pdeopt.core.settings import Count, Positive, Settings
from pdeopt.system.errors import InputError, require
from pdeopt.system.resources import require_memory
from pdeopt.system.words import counted

_MOST_TERMS = 200  # a basis is for few variables, and its matrix is dense
_LAYER_DIGITS = 9  # coordinates equal to so many digits lie in one layer


@dataclass(frozen=True)
class Basis(Settings, ABC):
    """A few smooth functions over a design field, for methods that take few variables.

    The design is the start plus a sum of the functions, clipped to its bounds. The optimizer sees
    their coefficients, each in [-1, 1]. Fixed cells stay fixed. Not collective.

    Args:
        terms: The number of functions, at most 200. Default: 12.
        reach: How far a coefficient of 1 moves the field at most, as a share of its range.
            Default: 0.5.
    """

    terms: Count = 12
    reach: Positive = 0.5

    @abstractmethod
    def functions(self, points: Matrix, sides: Vector) -> Matrix:
        """Evaluate the functions.

        Args:
            points: Dimensionless coordinates in the unit box, one point in each row.
            sides: The true sides of that box, in the mesh's units.

        Returns:
            The values, (points, terms).
        """


@dataclass(frozen=True)
class CosineBasis(Basis):
    """Gives a design field few variables: the products of cosines with the longest waves.

    They span the field's bounding box, and begin with the constant. The design is the start plus
    their sum, with coefficients in [-1, 1], clipped to its bounds. Not collective.

    Example:
        >>> from pdeopt import Case
        >>> from pdeopt.models import Beam
        >>> case = Case(Beam(), "kg", basis=CosineBasis(terms=8))
    """

    def functions(self, points: Matrix, sides: Vector) -> Matrix:
        waves: list[tuple[int, ...]] = [()]
        for axis in range(len(sides)):
            # On k layers of points, the k-th wave and all shorter ones repeat longer ones.
            layers = np.unique(points[:, axis].round(_LAYER_DIGITS)).size
            waves = [(*wave, k) for wave in waves for k in range(min(self.terms, layers))]
            waves.sort(key=lambda wave: np.sum((wave / sides[: len(wave)]) ** 2))
            del waves[self.terms :]
        return np.column_stack([np.cos(np.pi * points * wave).prod(axis=1) for wave in waves])


@dataclass(frozen=True)
class RadialBasis(Basis):
    """Gives a design field few variables: Gaussian bumps that sum to one.

    Their centres are spread evenly over the field, which suits a body that is no box. The design is
    the start plus their sum, with coefficients in [-1, 1], clipped to its bounds. Not collective.

    Example:
        >>> from pdeopt import Case
        >>> from pdeopt.models import Beam
        >>> case = Case(Beam(), "snowpac", basis=RadialBasis(terms=10, reach=0.3))
    """

    def functions(self, points: Matrix, sides: Vector) -> Matrix:
        points = points * sides
        centres = [points[np.argmin(np.sum((points - points.mean(axis=0)) ** 2, axis=1))]]
        squares = [np.sum((points - centres[0]) ** 2, axis=1)]
        for _ in range(self.terms - 1):
            centres.append(points[np.argmax(np.min(squares, axis=0))])
            squares.append(np.sum((points - centres[-1]) ** 2, axis=1))
        largest_gap = np.min(squares, axis=0).max() or 1.0
        bumps = np.exp(-np.column_stack(squares) / largest_gap)
        return bumps / bumps.sum(axis=1, keepdims=True)


class Variables:
    """The model's free variables, or their coefficients in a basis. `space` describes them."""

    def __init__(self, full: DesignSpace, basis: Basis | None = None) -> None:
        self.full = full
        free = full.free
        require(free.any(), "the bounds fix every design variable: nothing can be optimized.")
        # A slice copies nothing, which counts in a design of millions of variables.
        self._free = slice(None) if free.all() else np.flatnonzero(free)
        parts = (full.start, full.lower, full.upper, full.weights)
        start, lower, upper, weights = (part[self._free] for part in parts)
        points = None if full.points is None else full.points[self._free]
        labels = None if full.labels is None else full.labels[self._free]
        self._field = self.space = DesignSpace(start, lower, upper, weights, points, labels)
        self._functions: Matrix | None = None
        if basis is not None:
            self._functions = _scaled_functions(basis, self._field)
            self.space = DesignSpace.of(np.zeros(basis.terms), -1.0, 1.0)

    @classmethod
    def whole(cls, full: DesignSpace) -> "Variables":
        """Every variable of the model, the fixed ones too."""
        lower, upper = (np.broadcast_to(bound, full.size) for bound in (-np.inf, np.inf))
        return cls(DesignSpace(full.start, lower, upper, full.weights, full.points))

    def design(self, variables: Vector) -> Vector:
        """The model's whole design."""
        if self._functions is not None:
            variables = self._field.clip(self._field.start + self._functions @ variables)
        design = self.full.start.copy()
        design[self._free] = variables
        return design

    def pull_back(self, variables: Vector, gradients: Array) -> Array:
        """Gradients by the model's design, along the last axis, as gradients by the variables."""
        gradients = gradients[..., self._free]
        if self._functions is None:
            return gradients
        field = self._field.start + self._functions @ variables
        return (gradients * (field == self._field.clip(field))) @ self._functions


def _scaled_functions(basis: Basis, field: DesignSpace) -> Matrix:
    if field.points is None:
        raise InputError("a basis needs a design field, and this design is a list of parameters.")
    most = min(field.size, _MOST_TERMS)
    require(
        basis.terms <= most,
        f"a basis has at most {counted(most, 'term')} here, not {basis.terms}.",
    )
    require_memory(24.0 * field.size * basis.terms, f"a basis of {basis.terms} terms", "Use fewer.")
    sides = np.ptp(field.points, axis=0)
    unit = (field.points - field.points.min(axis=0))[:, sides > 0] / sides[sides > 0]
    functions = basis.functions(unit, sides[sides > 0])
    require(
        functions.shape[1] == basis.terms,
        f"the field's points tell only {counted(functions.shape[1], 'function')} apart: use so"
        " many terms.",
    )
    return basis.reach * field.span[:, None] * functions
