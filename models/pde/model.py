"""Any PDE as a model, from its residual in UFL."""

from __future__ import annotations

import math
import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from numbers import Real
from typing import TYPE_CHECKING, Any, Literal

from pdeopt.core.arrays import Vector
from pdeopt.core.model import LOW, Footprint, Refinement
from pdeopt.core.settings import Count, Positive
from pdeopt.fem.design.controls import knot_times
from pdeopt.fem.design.density import at_stage
from pdeopt.fem.solvers.newton_settings import Newton
from pdeopt.fem.solvers.sizes import count_unknowns, solver_memory
from pdeopt.fem.state.schedule import Schedule
from pdeopt.meshes.grids import Box, Interval, Rectangle
from pdeopt.meshes.mesh import Mesh, MeshMaker
from pdeopt.meshes.places import Place
from pdeopt.meshes.readers.from_dolfinx import converted
from pdeopt.meshes.refinement import refine
from pdeopt.models.coarse_cost import CoarseCost, level_costs
from pdeopt.models.mesh_model import ROOT_BYTES, MeshModel, MeshSolver
from pdeopt.models.pde.complex_unknowns import real_unknowns
from pdeopt.models.pde.data.declaration import Data
from pdeopt.models.pde.declarations import Field, Formula, Parameters, Shape, Stages, Unknown
from pdeopt.models.pde.load_cases import LoadCases, inputs_by_case
from pdeopt.system.errors import require
from pdeopt.system.logs import timed
from pdeopt.uncertainty.distributions import Scalar, is_random
from pdeopt.uncertainty.fields import RandomField

if TYPE_CHECKING:
    from mpi4py import MPI

AnyMesh = MeshMaker | Mesh

_BUILT_IN = ("x", "n", "h", "dx", "ds", "dS", "integral")
_DESIGN_COPIES = 12  # its bounds, weights and gradients, and those of an optimizer
# Unknowns that take as long as the fixed part of a solve; many more where steps share one matrix.
_OVERHEAD, _OVERHEAD_IN_TIME = 300, 2000
_UNCOUNTED_COST = 0.5  # a level must declare one, though `verify` has no budget
_GENTLE_SHARPNESS = 4.0  # a sharper projection magnifies a step, until noise cuts members
_FINE_VERTICES = 8  # take as long as an unknown: the design is the fine one on every mesh


@dataclass(frozen=True, kw_only=True)
class PDE(MeshModel):
    """A model from your own equation: minimize `objective` while `residual` vanishes.

    Gradients come from the discrete adjoint, which is derived for you.

    The residual, the outputs and the `fields` are *formulas*: functions that return UFL. Their
    arguments are filled in by name, from the `state`, the `design`, the `inputs`, and `x`, `n`,
    `h`, `dx`, `ds`, `dS`, `integral` and `at`. An *output* is the objective or a constraint. It is
    a form, or any expression in `integral(form)`, `at(expression, point)` and
    `eigenvalue(a, b, k)`, where a and b are forms in `u_mode` and the test function.

    With a `duration`, formulas also get `t`, `dt`, and for an unknown u its rate `u_t` and its last
    value `u_old`. Terms of an output that hold `dt` are summed over the steps, and the others count
    at the end. `integral` and `at` take `times` at which to observe instead.

    Not collective, unless a mesh is one of DOLFINx: making the model is then collective on that
    mesh's communicator. See docs/models/pde.md.

    Args:
        mesh: The finest mesh, on which the design lives: a `MeshMaker`, a `Mesh`, a DOLFINx mesh
            alone or in a tuple with its tags, or the `MeshData` of `dolfinx.io.gmsh`.
        coarse_mesh: A coarser mesh of the same body, for cheap solves, or a tuple of them from fine
            to coarse. Cell types may differ. Default: none.
        state: The `Unknown` to solve for, or a tuple of them for a mixed problem. Default: a scalar
            `u` of degree 1, with the test function `v`.
        design: Names and their `Parameters`, `Field` or `Shape`. The design vector and `design.npy`
            hold them in this order.
        inputs: Names and their numbers, distributions, random fields, `Stages` or `Data`, in the
            units that the formulas give them. Default: none.
        places: Names for parts of every mesh: each a point in the mesh's units, or a NumPy function
            of the coordinates that is true there. They work in `dirichlet`, `dx`, `ds`, `at` and
            `fixed`. Default: none.
        load_cases: Names of load cases, each with its values of some further inputs, in their own
            units. Every evaluation solves all cases. The objective is their mean, and the
            constraints hold in each. Default: one case.
        residual: The formula of the weak form, which vanishes for all test functions.
            Default: none, for outputs that need no state, as eigenvalues may not.
        objective: The formula of the number to minimize.
        constraints: Names and formulas of outputs that must be at most 0. Default: none.
        equalities: Names and formulas of outputs that must be 0. Default: none.
        constraint_tolerance: The violation that still counts as met, in each constraint's own
            units. Default: 1e-4.
        duration: The end time, in the units of time of the formulas. Default: a steady problem.
        steps: The number of equal steps in time. Default: 1.
        scheme: How `u_t` is taken: "euler" is backward Euler, of first order, and "bdf2" is of
            second order. Default: "euler".
        fields: Names and formulas of further fields to draw and to write to `fields.xdmf`. They are
            taken at the cells' centres. Default: none.
        coarse_cost: What a solve on each coarse mesh counts against the budget, in fine solves.
            Default: (its unknowns + c) / (the fine ones + c). Here c stands for the work that does
            not shrink: 300, or 2,000 with a `duration`, or an eighth of the fine vertices if that
            is more.
        quadrature: The cap on UFL's estimate of an integrand's degree. Default: twice the highest
            degree of the unknowns, plus 2.
        matrix: The most that the linearized operator is taken for: "general", "symmetric" or
            "positive" definite. The first two skip the faster solvers. Whatever it says, each
            matrix is tested. Default: "auto".
        petsc_options: Options for PETSc's linear solver, without the dash: `{"pc_type": "lu"}`.
            Default: the solver is chosen from the problem.
        newton: The settings for a nonlinear residual. Default: `Newton()`.

    Example:
        >>> from ufl import dot, grad
        >>> from pdeopt.meshes import Rectangle
        >>> from pdeopt.models import Field, Unknown
        >>> from pdeopt.uncertainty import LogNormal
        >>> wall = PDE(
        ...     mesh=Rectangle(cells=(32, 32)),
        ...     coarse_mesh=Rectangle(cells=(8, 8)),
        ...     state=Unknown(dirichlet={"left": 0.0}),
        ...     design={"f": Field(lower=0.0)},
        ...     inputs={"k": LogNormal(sigma=0.3)},
        ...     residual=lambda u, v, f, k, dx: (k * dot(grad(u), grad(v)) - f * v) * dx,
        ...     objective=lambda u, f, dx: ((u - 1) ** 2 + 1e-3 * f**2) * dx,
        ... )
        >>> [round(cost, 2) for cost in wall.costs]
        [1.0, 0.27]
    """

    mesh: AnyMesh
    coarse_mesh: AnyMesh | tuple[AnyMesh, ...] | None = None
    state: Unknown | tuple[Unknown, ...] = Unknown()
    design: dict[str, Parameters | Field]
    inputs: dict[str, Scalar | RandomField | Stages | Data] = field(default_factory=dict)
    places: dict[str, Place] = field(default_factory=dict)
    load_cases: LoadCases = field(default_factory=dict)
    residual: Formula | None = None
    objective: Formula
    constraints: dict[str, Formula] = field(default_factory=dict)
    equalities: dict[str, Formula] = field(default_factory=dict)
    constraint_tolerance: Positive = 1e-4
    duration: Positive | None = None
    steps: Count = 1
    scheme: Literal["euler", "bdf2"] = "euler"
    fields: dict[str, Formula] = field(default_factory=dict)
    coarse_cost: CoarseCost = None
    quadrature: Count | None = None
    matrix: Literal["auto", "general", "symmetric", "positive"] = "auto"
    petsc_options: dict[str, Any] = field(default_factory=dict)
    newton: Newton = Newton()

    def __post_init__(self) -> None:
        for name in ("mesh", "coarse_mesh"):
            object.__setattr__(self, name, converted(getattr(self, name)))
        super().__post_init__()

    def validate(self) -> None:
        require(self.unknowns, "PDE: state must hold an Unknown.")
        require(self.design, 'PDE: declare a design, such as design={"f": Field()}.')
        require(self.residual or not self.duration, "PDE: a duration needs a residual.")
        require(self.duration or self.steps == 1, "PDE: steps need a duration.")
        require(self.duration or self.scheme == "euler", "PDE: a scheme needs a duration.")
        for name, part in self.design.items():
            require(
                isinstance(part, Parameters | Field),
                f"PDE: design[{name!r}]={part!r} must be Parameters, a Field or a Shape.",
            )
            require(
                self.duration or part.knots is None, f"PDE: the knots of {name!r} need a duration."
            )
        shapes = [part for part in self.design.values() if isinstance(part, Shape)]
        require(len(shapes) <= 1, "PDE: give one Shape, with all the modes.")
        for name, given in self.inputs.items():
            require(
                math.isfinite(given)
                if isinstance(given, Real)
                else isinstance(given, RandomField | Stages | Data) or is_random(given),
                f"PDE: inputs[{name!r}]={given!r} must be a number, a distribution, a random"
                " field, Stages or Data.",
            )
        for name, formula in {**self.constraints, **self.equalities, **self.fields}.items():
            require(callable(formula), f"PDE: {name!r} must be a function that returns UFL.")
        for name in self.places:
            require(
                isinstance(name, str) and name and not name.isdigit(),
                f"PDE: the place {name!r} needs a word for its name.",
            )
        self._check_names()
        require(
            self.coarse_cost is None or len(_several(self.coarse_cost)) == len(self.meshes) - 1,
            "PDE: coarse_cost needs one number for each coarse mesh.",
        )

    def _check_names(self) -> None:
        symbols = [*_BUILT_IN, *self.design, *self.inputs, *inputs_by_case(self.load_cases)]
        named = (*self.unknowns, *(u for u in self.declared_unknowns if u.complex))
        symbols += [name for unknown in named for name in (unknown.name, unknown.test)]
        if self.duration:
            symbols += ["t", "dt", *(u.name + end for u in self.unknowns for end in ("_t", "_old"))]
            symbols += [f"{name}_t" for name, part in self.design.items() if part.knots is not None]
        for name, count in Counter(symbols).items():
            require(str(name).isidentifier(), f"PDE: {name!r} cannot be an argument's name.")
            taken = f", since {', '.join(_BUILT_IN)} are built in" * (name in _BUILT_IN)
            require(count == 1, f"PDE: the name {name!r} has two meanings{taken}. Choose another.")
        for name, count in Counter(["objective", *self.constraints, *self.equalities]).items():
            require(count == 1, f"PDE: two outputs are called {name!r}.")

    @property
    def unknowns(self) -> tuple[Unknown, ...]:
        """The unknowns that are solved for: a complex one stands as two real ones."""
        return real_unknowns(self.declared_unknowns)

    @property
    def declared_unknowns(self) -> tuple[Unknown, ...]:
        """The `state`, always as a tuple."""
        return _several(self.state)

    @cached_property
    def all_inputs(self) -> dict[str, Any]:
        """The `inputs`, and then those that the load cases set."""
        return self.inputs | inputs_by_case(self.load_cases)

    @property
    def outputs(self) -> dict[str, Formula]:
        """The formulas by name: the objective, the constraints, and then the equalities."""
        return {"objective": self.objective, **self.constraints, **self.equalities}

    @cached_property
    def knots(self) -> dict[str, Vector]:
        """The times of the knots, for each part of the design that changes in time."""
        return {
            name: knot_times(part.knots, self.duration or 0.0, self.steps, f"the design {name!r}")
            for name, part in self.design.items()
            if part.knots is not None
        }

    @property
    def meshes(self) -> tuple[AnyMesh, ...]:
        """The meshes of all levels, from the finest down."""
        return (self.mesh, *_several(self.coarse_mesh or ()))

    @cached_property
    @timed("making meshes")
    def sized_meshes(self) -> tuple[Any, ...]:
        """`meshes`, with those made whose size cannot be told otherwise."""
        grids = (Interval, Rectangle, Box)
        with warnings.catch_warnings():
            if any(unknown.periodic for unknown in self.unknowns):
                warnings.filterwarnings("ignore", "the mesh has periodic sides")
            return tuple(mesh if isinstance(mesh, grids) else mesh.make() for mesh in self.meshes)

    @property
    def costs(self) -> tuple[float, ...]:
        if self.coarse_cost is not None:
            return (1.0, *_several(self.coarse_cost))
        sizes = [self._footprint(mesh).unknowns for mesh in self.sized_meshes]
        require(
            all(coarse < fine for fine, coarse in zip(sizes, sizes[1:], strict=False)),
            f"PDE: the meshes give about {' and '.join(map(str, sizes))} unknowns, but each"
            " coarse_mesh must have fewer than the one before.",
        )
        fine_work = _size(self.sized_meshes[0])[0] / _FINE_VERTICES
        overhead = max(_OVERHEAD_IN_TIME if self.duration else _OVERHEAD, fine_work)
        return level_costs(None, [size + overhead for size in sizes])

    @property
    def stages(self) -> int:
        schedules = [s.values for s in self.inputs.values() if isinstance(s, Stages)]
        schedules += [part.sharpness for part in self.design.values() if isinstance(part, Field)]
        return max([1, *map(len, schedules)])

    @property
    def remeshes(self) -> bool:
        return any(isinstance(part, Shape) and part.modes is None for part in self.design.values())

    def move_share(self, stage: int) -> float:
        schedules = [part.sharpness for part in self.design.values() if isinstance(part, Field)]
        sharpness = [at_stage(schedule, stage) for schedule in schedules if schedule]
        return _GENTLE_SHARPNESS / max([_GENTLE_SHARPNESS, *sharpness])

    def footprint(self) -> Footprint:
        sizes = [self._footprint(mesh) for mesh in self.sized_meshes]
        memory, leader = sum(size.memory for size in sizes), sum(size.leader for size in sizes)
        return Footprint(sizes[0].unknowns, memory, leader)

    def _footprint(self, mesh: Mesh | Interval | Rectangle | Box) -> Footprint:
        """A rough count of the numbers in the mesh, the matrix, its factors and the states."""
        vertices, dimension = _size(mesh)
        fields = [(u.degree, dimension if u.vector else 1) for u in self.unknowns]
        unknowns = count_unknowns(vertices, dimension, fields)
        terms = sum(f.terms for f in self.inputs.values() if isinstance(f, RandomField))
        parts = [part for part in self.design.values() if isinstance(part, Field)]
        counts = (self.steps if p.knots == "steps" else p.knots or 0 for p in parts)
        knots = sum(len(count) if isinstance(count, tuple) else count for count in counts)
        states = Schedule(self.steps, unknowns, 2 if self.scheme == "bdf2" else 1).most
        cells = mesh.cell_count
        numbers = unknowns * (30 + states) + cells * (50 + terms)
        numbers += vertices * _DESIGN_COPIES * knots
        grid = None
        if isinstance(mesh, Rectangle | Box) and mesh.cell_type in ("quadrilateral", "hexahedron"):
            grid = mesh.cells
        memory = 8.0 * numbers + solver_memory(vertices, dimension, fields, grid)
        return Footprint(unknowns, memory, ROOT_BYTES * cells)

    def refined(self, cuts: int) -> Refinement:
        """The finer mesh stands in place of the coarse ones, which take design and inputs alike."""
        own = cache(lambda: self.sized_meshes[0].make())
        mesh, finer = _Deferred(own), _Deferred(lambda: refine(own(), cuts))
        model = replace(self, mesh=mesh, coarse_mesh=finer, coarse_cost=_UNCOUNTED_COST)
        return Refinement(model, LOW, lambda: self._footprint(model.sized_meshes[1]).unknowns)

    def _solver(self, comm: MPI.Comm, distributed: bool) -> MeshSolver:
        from pdeopt.models.pde.solver import PDESolver

        return PDESolver(self, comm, distributed)


@dataclass(frozen=True)
class _Deferred(MeshMaker):
    """A mesh that only the ranks which need it make."""

    source: Callable[[], Mesh]

    def make(self) -> Mesh:
        return self.source()


def _several(given: Any) -> tuple[Any, ...]:
    return given if isinstance(given, tuple) else (given,)


def _size(mesh: Mesh | Interval | Rectangle | Box) -> tuple[int, int]:
    """The numbers of vertices and dimensions."""
    if isinstance(mesh, Mesh):
        return len(mesh.points), mesh.dimension
    return math.prod(count + 1 for count in _several(mesh.cells)), len(_several(mesh.cells))
