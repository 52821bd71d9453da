"""How each kind of design enters the forms on one mesh, and how gradients come back.

A part of the design reaches the forms through maps onto a constant, a function or the mesh's
coordinates. A map is linear in its part, so it only has to know its transpose.
"""

from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx import fem

from pdeopt.core.arrays import Vector
from pdeopt.fem.design.controls import Control
from pdeopt.fem.design.design_map import DesignMap
from pdeopt.fem.distribution.rows import DistributedMatrix
from pdeopt.fem.domain import Domain
from pdeopt.fem.forms.assembly import Assembler, assemble
from pdeopt.fem.forms.formulas import derivative, map_terms, partial
from pdeopt.fem.forms.symbols import Function, Variable


class ConstantMap:
    """A few numbers. Their derivative is assembled cell by cell, and then summed."""

    def __init__(self, domain: Domain, shape: tuple[int, ...]) -> None:
        self.symbol = Variable(domain.mesh, shape)
        self.space = fem.functionspace(domain.mesh, ("DG", 0, shape))

    def set(self, values: Vector) -> None:
        self.symbol.value = values.reshape(self.symbol.ufl_shape)

    def derivative(self, functional: ufl.Form) -> ufl.Form:
        test = ufl.TestFunction(self.space)
        return map_terms(
            functional,
            lambda term, kind: ufl.inner(
                partial(term, self.symbol), test("+") if kind == "interior_facet" else test
            ),
        )

    def pull_back(self, sensitivity: Vector) -> Vector:
        return sensitivity.reshape(-1, self.symbol.value.size).sum(axis=0)


class FieldMap:
    """A cellwise or nodal function. `connect` takes the rows `numbers` of the part's map."""

    def __init__(self, domain: Domain, on: str) -> None:
        self.space = fem.functionspace(domain.mesh, ("DG", 0) if on == "cells" else ("Lagrange", 1))
        self.symbol = Function(self.space)
        self.numbers = domain.dof_numbers(self.space)

    def connect(self, matrix: DistributedMatrix) -> None:
        self._matrix = matrix

    def set(self, values: Vector) -> None:
        self.symbol.x.array[:] = self._matrix.apply(values)

    def derivative(self, functional: ufl.Form) -> ufl.Form:
        return derivative(functional, self.symbol)

    def pull_back(self, sensitivity: Vector) -> Vector:
        ghosts = self.numbers.size - sensitivity.size
        return self._matrix.pull_back(np.pad(sensitivity, (0, ghosts)) if ghosts else sensitivity)


DesignMaps = Sequence[tuple[slice, DesignMap]]
"""Each map, with the place of its part among this rank's variables."""


class Sensitivity:
    """The partial derivative of a functional by the design. It is false if there is none."""

    def __init__(self, functional: ufl.Form, maps: DesignMaps) -> None:
        forms = [(place, mapping, mapping.derivative(functional)) for place, mapping in maps]
        self._terms = [
            (place, mapping, Assembler(form), fem.Function(mapping.space))
            for place, mapping, form in forms
            if not form.empty()
        ]

    def __bool__(self) -> bool:
        return bool(self._terms)

    @property
    def places(self) -> list[slice]:
        return [term[0] for term in self._terms]

    def add_to(self, gradient: Vector) -> None:
        """Add this rank's share. Collective."""
        for place, mapping, form, work in self._terms:
            part = (
                gradient[place][mapping.active] if isinstance(mapping, Control) else gradient[place]
            )
            part += mapping.pull_back(assemble(form, work))
