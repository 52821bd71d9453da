"""A `PDE` on one mesh: its symbols, forms and solvers."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from numbers import Real
from typing import TYPE_CHECKING, Any

from mpi4py import MPI  # noqa: F401  # isort: skip  (DOLFINx finds libmpi only after this)

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.check_arities import ArityMismatch, check_integrand_arity

from pdeopt.core.arrays import Indices, Matrix, Vector
from pdeopt.fem.design.controls import Control
from pdeopt.fem.design.density import at_stage
from pdeopt.fem.design.maps import ConstantMap
from pdeopt.fem.design.moving_mesh import MovingMesh
from pdeopt.fem.design.steps import NOMINAL, Variant
from pdeopt.fem.distribution.layout import Layout
from pdeopt.fem.domain import Domain
from pdeopt.fem.forms.assembly import owned
from pdeopt.fem.forms.clock import Clock
from pdeopt.fem.forms.complex_parts import real_form
from pdeopt.fem.forms.facet_checks import check_facet_integrals
from pdeopt.fem.forms.formulas import Formulas, arguments_of
from pdeopt.fem.forms.outputs import Output
from pdeopt.fem.forms.point_terms import points_in
from pdeopt.fem.forms.symbols import Function, Variable
from pdeopt.fem.periodic import periodic_space
from pdeopt.fem.state.adjoint import Adjoint, add_gradients
from pdeopt.fem.state.eigenvalues import Eigenvalues
from pdeopt.fem.state.equation import Equation
from pdeopt.fem.state.nodal import NodalData
from pdeopt.fem.state.trajectory import Trajectory
from pdeopt.models.pde.complex_unknowns import join, turned
from pdeopt.models.pde.data.declaration import Data
from pdeopt.models.pde.declarations import Stages, Unknown
from pdeopt.models.pde.design import Design
from pdeopt.models.pde.load_cases import ByCase
from pdeopt.models.pde.modes import densities, mode_symbols
from pdeopt.system.errors import InputError, require
from pdeopt.uncertainty.distributions import is_random, value_at
from pdeopt.uncertainty.fields import Expansion, RandomField

if TYPE_CHECKING:
    from pdeopt.models.pde.model import PDE


def normals_taken(given: Any) -> int:
    """How many of a sample's normal numbers an input takes."""
    if isinstance(given, ByCase):
        return given.normals
    return given.terms if isinstance(given, RandomField) else int(is_random(given))


def needs_ghosts(model: PDE) -> bool:
    return any("dS" in arguments_of(f) for f in (model.residual, *model.outputs.values()) if f)


Expansions = Callable[[str, Indices], Expansion]
"""From a random field's name and this rank's cells to its expansion on them. Collective."""


class Level:
    """All calls are collective. Designs and gradients count on the root alone."""

    def __init__(self, model: PDE, domain: Domain, design: Design, expansions: Expansions) -> None:
        self.domain, self._model, self._design = domain, model, design
        degree = model.quadrature or 2 * max(unknown.degree for unknown in model.unknowns) + 2
        self.formulas = Formulas(domain, degree, needs_ghosts(model))
        self._shown: Vector | None = None
        self.clock = clock = Clock(domain.mesh, model.duration, model.steps, model.scheme)
        self._declare_design()
        self._declare_inputs(expansions)
        self.u, self._past, dirichlet, initial = self._declare_state(clock)

        residual = self._residual()
        self.residual_subdomains = list(map(domain.measures.subdomain_of, residual.integrals()))
        self._point_loads = points_in(residual, domain.measures)
        self.eigenvalues = self._declare_eigenvalues()
        self._outputs = [
            Output(name, formula, self.formulas, clock) for name, formula in model.outputs.items()
        ]
        require(
            not any(output.holds(clock.dt) for output in self._outputs),
            "to sum over time, dt must stand inside the form: integral(f * dt * dx).",
        )
        for name in design.knots:
            symbols = (self.formulas.symbols[name + end] for end in ("", "_t"))
            require(
                not any(output.holds(symbol) for symbol in symbols for output in self._outputs),
                f"the design {name!r} changes in time, so it must stand inside a form, as in"
                f" {name}**2 * dt * dx.",
            )
        kind = "positive" if model.matrix == "auto" else model.matrix
        equation = Equation(
            residual, self.u, dirichlet, kind, model.petsc_options, model.newton, model.steps
        )
        self._trajectory = Trajectory(equation, self._past, initial, clock)
        self._adjoints = [
            Adjoint(output, residual, self._trajectory, self._maps) for output in self._outputs
        ]
        self.eigenvalues.prepare(self._outputs, residual, self._trajectory, self._maps)
        self._require_design_is_used()
        self._take_typical_values()
        integrands = [form for output in self._outputs for form in output.integrands]
        check_facet_integrals([residual, *integrands, *self.eigenvalues.forms], domain.measures)
        if model.residual:
            equation.require_regular()

    @property
    def equation(self) -> Equation:
        return self._trajectory.equation

    @property
    def shape(self) -> MovingMesh | None:
        """What moves the mesh, if anything does."""
        return next((mapping for _, mapping in self._maps if isinstance(mapping, MovingMesh)), None)

    @property
    def points(self) -> Matrix:
        """Where the vertices now lie. For the root alone."""
        return self.shape.points if self.shape else self.domain.data.points

    def varies_by_case(self) -> list[bool]:
        """For each output, whether it holds the state or an input that a load case sets."""
        inputs = self._model.all_inputs.items()
        symbols = [self.formulas.symbols[name] for name, x in inputs if isinstance(x, ByCase)]
        return [
            adjoint.needs_state
            or any(output.holds(x) or output.integrates(x) for x in symbols)
            or self.eigenvalues.vary(output, symbols)
            for output, adjoint in zip(self._outputs, self._adjoints, strict=True)
        ]

    def read_under_point_loads(self) -> list[bool]:
        """For each output, whether it takes the state where a point load makes that infinite.

        It stays finite on a line, and in a plate, whose form has interior facets or two unknowns.
        """
        measures, model = self.domain.measures, self._model
        on_a_line = self.domain.summary.dimension == 1
        finite = on_a_line or needs_ghosts(model) or len(model.unknowns) > 1
        loads = set() if finite else self._point_loads
        return [
            any(loads & points_in(form, measures, self.u) for form in output.integrands)
            for output in self._outputs
        ]

    def set_design(
        self, design: Vector, stage: int | None = None, variant: Variant = NOMINAL
    ) -> None:
        """At a stage of the continuation, or else at the last."""
        stage = self._model.stages - 1 if stage is None else stage
        physical = self._design.physical(design, stage, variant)
        if physical is not self._shown:
            self._shown = None
            for place, mapping in self._maps:
                mapping.set(physical[place])
            self._shown = physical

    def set_part(self, design: Vector, cells: dict[str, Vector]) -> None:
        """Set a design, but give some cellwise fields these values, in the mesh's order."""
        self.set_design(design)
        self._shown = None
        for name, values in cells.items():
            mapping = next(m for place, m in self._maps if place is self._design.local_places[name])
            layout = Layout(self.domain.comm, mapping.numbers, self.domain.summary.cell_count)
            mapping.symbol.x.array[:] = layout.scatter(values)

    def set_inputs(self, normals: Vector, stage: int, case: int = 0) -> None:
        first = 0
        for name, given in self._model.all_inputs.items():
            symbol, draws = self.formulas.symbols[name], normals[first:][: normals_taken(given)]
            first += draws.size
            if isinstance(given, RandomField):
                symbol.x.array[:] = self._expansions[name].values(draws)
            elif isinstance(given, ByCase):
                symbol.value = given.value(case, draws)
            elif isinstance(given, Stages):
                symbol.value = at_stage(given.values, stage)
            elif not isinstance(given, Data):
                symbol.value = value_at(given, *draws)

    def solve(self, safe: bool = False, keep: bool = False) -> Vector:
        """The objective and the constraints. `keep` holds on to the states, for `gradients`."""
        return self._trajectory.solve(self._outputs, safe, keep, self.eigenvalues.solve)

    def march(self) -> Iterator[int]:
        """Solve in time without the outputs, and pause at each step, from 0 on."""
        return self._trajectory.forward()

    def gradients(self, safe: bool = False) -> Matrix:
        """The gradients of the last solve by the design. Off the root they have no columns."""
        shares = np.zeros((len(self._outputs), self._design.local_size))
        add_gradients(self._adjoints, self._trajectory, shares, safe)
        self.eigenvalues.add_gradients(shares, safe)
        if self.domain.comm.rank == 0:  # the ranks' shares are summed, and all know these slopes
            for output, gradient in zip(self._outputs, shares, strict=True):
                for place, constant in self._parameters:
                    gradient[place] += output.slope(constant).ravel()
        return self._design.pull_back(shares)

    def _declare_design(self) -> None:
        self._maps: list[tuple[slice, Any]] = []
        for name, place in self._design.local_places.items():
            maps: list[Any] = self._design.maps(name, self.domain)
            if (times := self._design.knots.get(name)) is not None:
                rates = self._design.maps(name, self.domain)
                maps = [Control(maps[0], times), Control(rates[0], times, rate=True)]
                self.formulas.symbols[f"{name}_t"] = maps[1].symbol
                for control in maps:
                    self.clock.follow(control.follow)
            if name not in self._design.free:
                self.formulas.symbols[name] = maps[0].symbol
            self._maps += [(place, mapping) for mapping in maps]
        self._parameters = [(p, c.symbol) for p, c in self._maps if isinstance(c, ConstantMap)]

    def _declare_inputs(self, expansions: Expansions) -> None:
        mesh, self._expansions = self.domain.mesh, {}
        for name, given in self._model.all_inputs.items():
            if isinstance(given, RandomField):
                cells = fem.functionspace(mesh, ("DG", 0))
                self._expansions[name] = expansions(name, self.domain.dof_numbers(cells))
                self.formulas.symbols[name] = Function(cells)
            elif isinstance(given, Data):
                self.formulas.symbols[name] = self._datum(given, f"the input {name!r}")
            elif isinstance(given, Real):
                self.formulas.symbols[name] = fem.Constant(mesh, float(given))
            else:
                self.formulas.symbols[name] = Variable(mesh)

    def _datum(self, given: Any, what: str, where: Any = None) -> Any:
        """`Data` as a symbol that is as smooth as the state. Anything else stays as it is."""
        if not isinstance(given, Data):
            return given
        degree = max(unknown.degree for unknown in self._model.unknowns)
        return self._design.data.symbol(given, what, self.domain, self.clock, degree, where)

    def _declare_state(
        self, clock: Clock
    ) -> tuple[fem.Function, list[fem.Function], NodalData, NodalData]:
        unknowns, symbols = self._model.unknowns, self.formulas.symbols
        elements = [_element(unknown, self.domain) for unknown in unknowns]
        mixed = len(elements) > 1
        space = fem.functionspace(
            self.domain.mesh, basix.ufl.mixed_element(elements) if mixed else elements[0]
        )
        space = periodic_space(space, self.domain, [unknown.periodic for unknown in unknowns])
        states: list[fem.Function] = [Function(space) for _ in range(1 + clock.depth)]
        wholes = (ufl.TestFunction(space), *states)
        parts = list(
            zip(*(ufl.split(whole) if mixed else [whole] for whole in wholes), strict=True)
        )
        if clock.running:
            symbols |= {"t": clock.t, "dt": clock.dt}

        # Data are read before the state is a symbol, as they cannot depend on it.
        dirichlet, initial = (NodalData(space, self.formulas, self._maps) for _ in range(2))
        for index, (unknown, (test, *_)) in enumerate(zip(unknowns, parts, strict=True)):
            part = space.sub(index) if mixed else space
            what = f"the initial value of {unknown.name}"
            initial.add(part, test, self._datum(unknown.initial, what), None, what)
            for names, datum in unknown.dirichlet.items():
                for name in names if isinstance(names, tuple) else (names,):
                    what = f"the value of {unknown.name} on {name!r}"
                    dirichlet.add(part, test, self._datum(datum, what, name), str(name), what)
        for unknown, (test, now, *before) in zip(unknowns, parts, strict=True):
            symbols |= {unknown.name: now, unknown.test: test}
            if clock.running:
                symbols[f"{unknown.name}_old"] = before[0]
                symbols[f"{unknown.name}_t"] = clock.rate(now, *before)
        join(self._model.declared_unknowns, symbols)
        return states[0], states[1:], dirichlet, initial

    def _declare_eigenvalues(self) -> Eigenvalues:
        declared, symbols = self._model.declared_unknowns, self.formulas.symbols
        space, voids = self.u.function_space, densities(self._model.design, symbols)
        eigenvalues = Eigenvalues(self.formulas, self.clock, voids, turned(declared, space))
        new = {"eigenvalue": eigenvalues, **mode_symbols(declared, space)}
        for name, symbol in new.items():
            symbols.setdefault(name, symbol)  # a design or an input keeps its name
        return eigenvalues

    def _residual(self) -> ufl.Form:
        what, declared = "the residual", self._model.declared_unknowns
        if self._model.residual is None:
            return self._residual_at_rest()
        residual = self.formulas.call_complex(
            self._model.residual, what, at=self.formulas.point_term
        )
        residual = real_form(residual, turned(declared, self.u.function_space), what)
        residual = self.formulas.with_fixed_quadrature(residual, what)
        tests = " or ".join(unknown.test for unknown in declared)
        try:
            arguments = residual.arguments()
            for term in residual.integrals():
                check_integrand_arity(term.integrand(), arguments)
        except (ArityMismatch, ValueError):
            arguments = ()
        require(
            len(arguments) == 1,
            f"each term of the residual must hold the test function {tests} once, linearly.",
        )
        if self.clock.lags(residual, self._past[0]):
            warnings.warn(
                "the residual holds a last value such as u_old, which lags by a step, so the scheme"
                " is of first order after all. With bdf2, write it in u and u_t.",
                stacklevel=1,
            )
        return residual

    def _residual_at_rest(self) -> ufl.Form:
        """Without a residual no output holds the state. It stays 0, which takes no factors."""
        model = self._model
        asked = {name for formula in model.outputs.values() for name in arguments_of(formula)}
        for name in (unknown.name for unknown in model.declared_unknowns):
            require(
                name not in asked,
                f"an output takes the state {name}, but no residual determines it. Give one; or"
                f" in an eigenvalue, take the mode {name}_mode.",
            )
        rest = ufl.inner(self.u, ufl.TestFunction(self.u.function_space)) * self.domain.dx
        return self.formulas.with_fixed_quadrature(rest, "the residual")

    def _require_design_is_used(self) -> None:
        used = [place for adjoint in self._adjoints for place in adjoint.places]
        used += self.eigenvalues.places
        used += [p for p, c in self._parameters if any(o.holds(c) for o in self._outputs)]
        for name, place in self._design.local_places.items():
            require(
                any(place is other for other in used),
                f"the design {name!r} changes neither the objective nor a constraint. Use it in"
                " the residual, a boundary value or an output, and the state in an output.",
            )

    def _take_typical_values(self) -> None:
        """Set everything to values near the start, at which nothing vanishes by chance."""
        space, rng, model = self._design.space, np.random.default_rng(0), self._model
        nearby = space.start + 1e-2 * space.span * rng.uniform(-1, 1, space.size)
        nearby = np.where(
            nearby == space.clip(nearby), nearby, space.clip(2 * space.start - nearby)
        )
        for place, mapping in self._maps:
            if not isinstance(mapping, MovingMesh):
                mapping.set(self._design.physical(nearby, 0)[place])
        self.set_inputs(
            rng.uniform(0.1, 0.3, sum(map(normals_taken, model.all_inputs.values()))), 0
        )
        self.clock.set(self._model.steps)
        for state in (self.u, *self._trajectory.past):
            self._trajectory.initial.put(state.x.array)
            values = owned(state)
            values += 1e-3 * np.where(values, values, 1.0) * rng.random(values.size)
            state.x.scatter_forward()


def _element(unknown: Unknown, domain: Domain) -> Any:
    cell, shape = domain.summary.cell_type, (domain.summary.dimension,) if unknown.vector else None
    try:
        return basix.ufl.element(unknown.family, cell, unknown.degree, shape=shape)
    except (ValueError, RuntimeError) as error:
        raise InputError(
            f"the unknown {unknown.name}: there is no {unknown.family!r} element of degree"
            f" {unknown.degree} on a {cell} ({error})."
        ) from None
