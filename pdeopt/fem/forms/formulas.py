"""Calling the user's formulas, and making their forms fit to differentiate."""

import inspect
import traceback
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives, extract_type
from ufl.algorithms.apply_integral_scaling import compute_integrand_scaling_factor
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes

from pdeopt.fem.domain import Domain
from pdeopt.fem.forms.complex_parts import as_real
from pdeopt.fem.forms.point_terms import PointTerm
from pdeopt.fem.forms.points import coordinates, locate
from pdeopt.fem.forms.symbols import NOT_A_NUMBER, Function
from pdeopt.fem.measures import SYMBOLS, Subdomain
from pdeopt.system.errors import InputError, require, unknown

# What UFL says of the usual slips, and their cure.
_CURES = {
    "Can only integrate scalar": "The integrand must be a scalar: use inner(a, b) or a component.",
    "Invalid subdomain_id": "Take ds and dx as arguments; those of ufl know no names.",
    "'Form' and": "To compute with an integral, take `integral` and write integral(form).",
    "and 'Form'": "To compute with an integral, take `integral` and write integral(form).",
    "must be real number": "Take functions such as sin and exp from ufl.",
    "__float__ returned": "It is no Python number: take functions such as sin and exp from ufl.",
    "PointTerm": "Put the whole term inside: at(dot(force, v), point).",
    "loop of ufunc": "Take functions such as sin and exp from ufl.",
}


def arguments_of(formula: Callable[..., Any]) -> dict[str, bool]:
    """The name of each argument, and whether it lacks a default."""
    return {
        name: parameter.default is parameter.empty
        for name, parameter in inspect.signature(formula).parameters.items()
        if parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
    }


class Formulas:
    """The `symbols` that formulas can ask for on one mesh.

    `degree` caps the quadrature.
    """

    def __init__(self, domain: Domain, degree: int, has_ghosts: bool) -> None:
        self._located = cache(lambda *point: locate(domain, np.array(point)))
        for name, given in domain.places.items():
            if not callable(given):
                self._located(*coordinates(domain, name))  # refuses a point outside
        self.domain = domain
        self.points: list[tuple[float, ...]] = []
        """Those at which the residual has a term."""
        self._degree, self._has_ghosts = degree, has_ghosts
        self.symbols: dict[str, Any] = {
            "x": ufl.SpatialCoordinate(domain.mesh),
            "n": ufl.FacetNormal(domain.mesh),
            "h": _diameters(domain),
            **{name: getattr(domain, name) for name in SYMBOLS.values()},
        }

    def call(self, formula: Callable[..., Any], what: str, **more: Any) -> Any:
        """What the formula returns, which must be real."""
        return as_real(self.call_complex(formula, what, **more), what)

    def call_complex(self, formula: Callable[..., Any], what: str, **more: Any) -> Any:
        """What the formula returns. Any error in it becomes an `InputError` that says where."""
        symbols, wanted = more | self.symbols, arguments_of(formula)
        for name, needed in wanted.items():
            if needed and name not in symbols:
                raise unknown(f"argument of {what}:", name, symbols)
        try:
            return formula(**{name: symbols[name] for name in wanted if name in symbols})
        except Exception as error:
            cure = next((cure for sign, cure in _CURES.items() if sign in str(error)), "")
            cause = str(error) if isinstance(error, InputError) else _cause(error)
            raise InputError(f"{what}{_place(error, formula)}: {cause} {cure}".rstrip()) from None

    def with_fixed_quadrature(self, form: Any, what: str) -> ufl.Form:
        """The form with a fixed quadrature in each integral.

        UFL would choose anew for each derivative, and gradients would not be those of the values.
        Terms over one place share the highest degree that any of them needs, so a sum of integrals
        equals the integral of the sum.
        """
        form = form.form() if isinstance(form, PointTerm) else form
        require(
            isinstance(form, ufl.Form),
            f"{what} must be a form, such as f * dx, not {describe(form)}.",
        )
        measures = self.domain.measures
        terms = remove_complex_nodes(expand_derivatives(as_real(form, what))).integrals()
        places = [measures.subdomain_of(term) for term in terms]
        degrees: dict[Subdomain, int] = {}
        for term, place in zip(terms, places, strict=True):
            require(
                place.kind != "interior_facet" or self._has_ghosts,
                f"{what} integrates over interior facets: it must take dS as an argument.",
            )
            measures.require_extent(place)
            require_numbers(term.integrand(), what)
            if "quadrature_degree" not in term.metadata():
                degrees[place] = max(degrees.get(place, 0), self._degree_of(term))
        integrals = []
        for term, place in zip(terms, places, strict=True):
            metadata = {"quadrature_degree": degrees.get(place), **term.metadata()}
            rule = repr(sorted((key, np.asarray(x).tolist()) for key, x in metadata.items()))
            integrals.append(term.reconstruct(metadata=metadata, **measures.address(place, rule)))
        return ufl.Form(integrals)

    def at_point(self, expression: Any, where: Any) -> ufl.Form:
        """A scalar's value at a point, as a form: a quadrature rule of that one point."""
        mesh = self.domain.mesh
        cell, place = self._located(*coordinates(self.domain, where))
        rule = {"quadrature_points": place[None], "quadrature_weights": np.ones(1)}
        metadata = {"quadrature_rule": "custom", "quadrature_degree": 0, **rule}
        address = self.domain.measures.address(Subdomain("cell", cell=cell))
        measure = ufl.Measure("dx", mesh, metadata=metadata, **address)
        return expression / abs(ufl.JacobianDeterminant(mesh)) * measure

    def point_term(self, expression: Any, where: Any) -> PointTerm:
        """What `at` is in a residual."""
        point = tuple(coordinates(self.domain, where).tolist())
        self.points.append(point)
        return PointTerm(ufl.as_ufl(expression), point, self.at_point)

    def _degree_of(self, term: ufl.Integral) -> int:
        """UFL's estimate, capped, plus that of the cell's own measure where it is not constant."""
        warped = self.domain.moves or self.domain.summary.jacobian_degree
        own = compute_integrand_scaling_factor(term)[1] if warped else 0
        return min(estimate_total_polynomial_degree(term), self._degree) + own


def require_numbers(expression: Any, what: str) -> None:
    """Refuse a NaN, which is what a formula gets that reads the value of a `Variable`."""
    literals = extract_type(expression, ufl.classes.RealValue)
    require(
        not any(np.isnan(float(literal)) for literal in literals),
        f"{what} holds a NaN. If it comes from .value: {NOT_A_NUMBER}",
    )


def map_terms(form: ufl.Form, change: Callable[[Any, str], Any]) -> ufl.Form:
    """The form with each integrand replaced by change(integrand, type of integral)."""
    terms = [i.reconstruct(change(i.integrand(), i.integral_type())) for i in form.integrals()]
    return expand_derivatives(ufl.Form(terms))


def derivative(form: ufl.Form, function: ufl.Coefficient) -> ufl.Form:
    """The derivative by a function, without the terms that vanish; it may be empty."""
    if function not in form.coefficients():
        return ufl.Form([])
    return expand_derivatives(ufl.derivative(form, function))


def partial(expression: Any, constant: ufl.Constant) -> Any:
    """The derivative of a scalar expression by a constant, in the constant's shape."""
    variable = ufl.variable(constant)
    return ufl.diff(ufl.replace(expression, {constant: variable}), variable)


def describe(thing: Any) -> str:
    shape = getattr(thing, "ufl_shape", None)
    if shape is None:
        return "None" if thing is None else f"a {type(thing).__name__}"
    return f"an expression of shape {shape}" if shape else "an expression without a measure"


def _diameters(domain: Domain) -> fem.Function:
    """Those of the unmoved cells: UFL's own would move with a shape, but have no derivative."""
    diameters = Function(fem.functionspace(domain.mesh, ("DG", 0)))
    cells = np.arange(domain.cell_numbers.size, dtype=np.int32)
    dofs = diameters.function_space.dofmap.list[:, 0]
    diameters.x.array[dofs] = domain.mesh.h(domain.summary.dimension, cells)
    return diameters


def _cause(error: Exception) -> str:
    return (
        f"{type(error).__name__}: {str(error).splitlines()[0] if str(error) else ''}".rstrip(".")
        + "."
    )


def _place(error: Exception, formula: Callable[..., Any]) -> str:
    frames = traceback.extract_tb(error.__traceback__)[1 + hasattr(formula, "__wrapped__") :]
    return f" ({Path(frames[0].filename).name}, line {frames[0].lineno})" if frames else ""
