"""What every map from a part of the design into the forms must offer."""

from __future__ import annotations

from typing import TYPE_CHECKING, Protocol

from pdeopt.core.arrays import Vector

if TYPE_CHECKING:
    import ufl
    from dolfinx import fem


class DesignMap(Protocol):
    space: fem.FunctionSpace

    def set(self, values: Vector) -> None:
        """Take this rank's variables of a part of the design. Collective."""

    def derivative(self, functional: ufl.Form) -> ufl.Form:
        """The derivative by this map, as a linear form on `space`; it may be empty."""

    def pull_back(self, sensitivity: Vector) -> Vector:
        """The gradient by those, from the owned part of a vector on `space`. Collective."""
