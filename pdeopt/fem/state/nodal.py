"""Dirichlet data and initial values: formulas taken at the nodes of the state.

Interpolation is written as a form, whose quadrature points are the nodes. So data that depend
on the design, or on coordinates that it moves, are differentiated like any other form.
"""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la

from pdeopt.core.arrays import Indices, Vector
from pdeopt.fem.design.maps import DesignMaps, Sensitivity
from pdeopt.fem.forms.assembly import assemble
from pdeopt.fem.forms.formulas import Formulas, describe
from pdeopt.fem.forms.jit import compile_form
from pdeopt.system.errors import InputError, require


@dataclass
class _Piece:
    dofs: Indices
    form: fem.Form
    shares: Vector
    sensitivity: Sensitivity


class NodalData:
    """Values at the local unknowns `dofs` of a space, ghosts too. All calls are collective."""

    def __init__(self, space: fem.FunctionSpace, formulas: Formulas, maps: DesignMaps) -> None:
        self._space, self._formulas, self._maps = space, formulas, maps
        self._work = fem.Function(space)
        self._numbers = np.zeros(self._work.x.array.size)
        self._given = np.zeros(self._numbers.size, dtype=bool)
        self._pieces: list[_Piece] = []

    @property
    def dofs(self) -> Indices:
        return np.flatnonzero(self._given)

    @property
    def places(self) -> list[slice]:
        """The parts of the design that the data depend on."""
        return [place for piece in self._pieces for place in piece.sensitivity.places]

    def add(
        self, part: fem.FunctionSpace, test: Any, datum: Any, where: str | None, what: str
    ) -> None:
        """Give a part of the space values on a named part of the mesh, or everywhere."""
        value = self._formulas.call(datum, what) if _is_formula(datum) else datum
        entries = _components(value, test.ufl_shape, what)
        if not part.element.interpolation_ident:
            require(
                all(isinstance(entry, Real) and entry == 0 for entry in entries),
                f"{what}: this element takes the value 0 alone. Impose others"
                " weakly, in the residual.",
            )
            blocks, size = self._locate(part, where, what), part.dofmap.bs
            self._claim((size * blocks[:, None] + np.arange(size)).ravel(), 0.0)
            return
        dofs, weighted = [], 0
        for index, entry in enumerate(entries):
            if entry is not None:
                found = self._locate(part.sub(index) if len(entries) > 1 else part, where, what)
                constant = isinstance(entry, Real)
                self._claim(found, entry if constant else 0.0)
                if not constant:
                    dofs.append(found)
                    weighted += entry * (test[index] if test.ufl_shape else test)
        if dofs:
            self._add_formula(np.concatenate(dofs), weighted, part.element.interpolation_points)

    def put(self, array: Vector) -> None:
        """Write the values into a local array, and zero elsewhere."""
        array[:] = self._numbers
        for piece in self._pieces:
            assemble(piece.form, self._work)
            self._work.x.scatter_forward()
            array[piece.dofs] = self._work.x.array[piece.dofs] * piece.shares[piece.dofs]

    def pull_back(self, sensitivity: fem.Function, gradient: Vector) -> None:
        """Add to the gradient, given the derivative by the values in a function's owned part."""
        sensitivity.x.scatter_forward()
        for piece in self._pieces:
            self._work.x.array[:] = 0.0
            self._work.x.array[piece.dofs] = (sensitivity.x.array * piece.shares)[piece.dofs]
            piece.sensitivity.add_to(gradient)

    def _claim(self, dofs: Indices, number: float) -> None:
        self._numbers[dofs], self._given[dofs] = number, True
        for piece in self._pieces:
            piece.dofs = np.setdiff1d(piece.dofs, dofs)

    def _add_formula(self, dofs: Indices, integrand: Any, nodes: Any) -> None:
        """Each node takes the mean over the cells that meet there."""
        domain, size = self._formulas.domain, self._space.dofmap.bs
        blocks = self._space.dofmap.list[: domain.owned_cells]
        cells = np.flatnonzero(np.isin(blocks, dofs // size).any(axis=1)).astype(np.int32)
        counts = self._work.x
        counts.array[:] = np.bincount(
            blocks[cells].ravel(), minlength=counts.array.size // size
        ).repeat(size)
        counts.scatter_reverse(la.InsertMode.add)
        counts.scatter_forward()
        shares = 1 / np.maximum(counts.array, 1.0)
        rule = {"quadrature_points": nodes, "quadrature_weights": np.ones(len(nodes))}
        at_nodes = ufl.dx(1, {"quadrature_rule": "custom", **rule}, domain.mesh, [(1, cells)])
        form = integrand / abs(ufl.JacobianDeterminant(domain.mesh)) * at_nodes
        if not form.arguments():  # the formula is plainly zero
            return
        functional = ufl.replace(form, {form.arguments()[0]: self._work})
        sensitivity = Sensitivity(functional, self._maps)
        self._pieces.append(_Piece(dofs, compile_form(form), shares, sensitivity))

    def _locate(self, part: fem.FunctionSpace, where: str | None, what: str) -> Indices:
        domain = self._formulas.domain
        if where is None:
            return np.unique(part.dofmap.list)
        corners_only = not any(dofs for kind in part.ufl_element().entity_dofs[1:] for dofs in kind)
        entities = domain.entities(where, corners_only)
        pieces = [fem.locate_dofs_topological(part, *piece) for piece in entities]
        found = np.unique(np.concatenate(pieces))
        require(
            domain.comm.allreduce(found.size),
            f"{what}: the element has no unknowns there. Impose the value weakly, in the residual.",
        )
        return found


def _is_formula(datum: Any) -> bool:
    return callable(datum) and not isinstance(datum, ufl.core.expr.Expr)


def _components(value: Any, shape: tuple[int, ...], what: str) -> list[Any]:
    """A number, a scalar expression or None for each component; one number serves for all."""
    size = shape[0] if shape else 1
    if isinstance(value, Real):
        return [value] * size
    own_shape = getattr(value, "ufl_shape", ())
    entries = list(value) if own_shape or isinstance(value, tuple | list | np.ndarray) else [value]
    scalar = [e is None or isinstance(e, Real) or getattr(e, "ufl_shape", 0) == () for e in entries]
    if value is None or len(entries) != size or not all(scalar):
        wanted = f"a vector of {size} components" if shape else "a scalar"
        given = repr(value) if isinstance(value, tuple | str) else describe(value)
        raise InputError(f"{what} must be {wanted}, not {given}.")
    return entries
