"""A `PDE` that is built: its levels, pictures and files."""

from __future__ import annotations

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mpi4py import MPI  # isort: skip  (DOLFINx finds libmpi only after this)

import numpy as np
import ufl
from dolfinx import fem

from pdeopt.core.arrays import Indices, Vector
from pdeopt.core.model import HIGH, Constraint, Outcome, Request
from pdeopt.core.panels import Panel, Series
from pdeopt.fem.design.part import Density
from pdeopt.fem.design.steps import Variant
from pdeopt.fem.distribution.fields import DistributedField
from pdeopt.fem.distribution.root import on_root
from pdeopt.fem.domain import Domain
from pdeopt.fem.forms.formulas import describe
from pdeopt.fem.forms.jit import compile_expression
from pdeopt.fem.output import node_values, write_fields
from pdeopt.meshes.mesh import Mesh
from pdeopt.meshes.msh import write_msh
from pdeopt.models.mesh_model import MeshSolver
from pdeopt.models.pde import histories, modes
from pdeopt.models.pde.declarations import Field, Shape
from pdeopt.models.pde.design import Design
from pdeopt.models.pde.least_size import WorstCase
from pdeopt.models.pde.level import Level, needs_ghosts, normals_taken
from pdeopt.models.pde.load_cases import Rows
from pdeopt.models.pde.parts import Parts
from pdeopt.models.pde.pictures import cell_panel
from pdeopt.models.pde.remeshing import Remesher
from pdeopt.system.errors import require
from pdeopt.uncertainty.fields import Expansion, RandomField

if TYPE_CHECKING:
    from pdeopt.models.pde.model import PDE


class PDESolver(MeshSolver):
    def __init__(self, model: PDE, comm: MPI.Comm, distributed: bool = False) -> None:
        super().__init__(comm, distributed)
        self._model = model
        meshes = on_root(comm, lambda: model.sized_meshes) or model.meshes
        make = partial(Domain, comm=comm, ghosts=needs_ghosts(model), places=model.places)
        fine = make(meshes[0], replicated=False)
        coarse = [make(mesh, fine=fine.data, replicated=False) for mesh in meshes[1:]]
        for domain in coarse:
            domain.ask(partial(_require_same_body, fine.data))
        self.design = Design(model.design, fine, model.knots, model.duration or 0.0)
        fields = {
            name: DistributedField(field, fine)
            for name, field in model.inputs.items()
            if isinstance(field, RandomField)
        }

        def expansion(domain: Domain, name: str, cells: Indices) -> Expansion:
            return fields[name].on(domain, cells)

        def make_level(domain: Domain, design: Design) -> Level:
            return Level(model, domain, design, partial(expansion, domain))

        self.levels = [make_level(domain, self.design) for domain in (fine, *coarse)]
        self._parts = Parts(model, self.design, self.levels[HIGH], make_level)
        self._remesher = (
            Remesher(model, self.design, self.levels, expansion) if model.remeshes else None
        )
        self._drawn_anchor: Vector | None = None
        self._drawn = {name: self._expression(name) for name in model.fields}

        self.space = self._shared(self.design.space)
        self._input_normals = sum(map(normals_taken, model.all_inputs.values()))
        self.random_size = self._input_normals + self.design.random_size
        self._rows = Rows([*model.load_cases], [*model.outputs], self.levels[0].varies_by_case())
        constraints = [
            Constraint(name, output in model.equalities, model.constraint_tolerance)
            for name, output in self._rows.constraints.items()
        ]
        self._worst = WorstCase(model.design.values(), constraints)
        self.constraints = self._worst.constraints
        self.notes = tuple(f"{name}: {field.note}" for name, field in fields.items())

    def evaluate(self, request: Request) -> Outcome:
        return self._shared(self._outcome(request))

    def _outcome(self, request: Request) -> Outcome:
        self._take_meshes(request.design, request.anchor)
        level, normals = self.levels[request.level], request.sample.normals(self.random_size)
        if request.part is not None:
            level = self._parts.level_with(request.part, request.design, level)
            outcome = self._solve_load_cases(level, request, normals)
            return self._worst.combine([outcome] * len(self._worst.edges))
        etching, by_edge = tuple(normals[self._input_normals :].tolist()), []
        for edge in self._worst.edges:
            level.set_design(request.design, request.stage, Variant(edge, etching))
            by_edge.append(self._solve_load_cases(level, request, normals))
        return self._worst.combine(by_edge)

    def _solve_load_cases(self, level: Level, request: Request, normals: Vector) -> Outcome:
        values, gradients = [], []
        for case in range(self._rows.count):
            level.set_inputs(normals, request.stage, case)
            values.append(level.solve(request.safe, keep=request.gradient))
            gradients += [level.gradients(request.safe)] if request.gradient else []
        combine = self._rows.combine
        return Outcome(combine(values), combine(gradients) if gradients else None)

    def densities(self, design: Vector) -> list[Density]:
        return self._shared(self._parts.densities(design))

    def singular_outputs(self) -> tuple[str, ...]:
        read = self.levels[HIGH].read_under_point_loads()
        singular = dict(zip(self._model.outputs, read, strict=True))
        sources = {"objective": "objective"} | self._rows.constraints
        names = [name for name, output in sources.items() if singular[output]]
        return (*names, *(f"{name}_{edge}" for name in names for edge in self._worst.edges[1:]))

    def next_anchor(self, design: Vector, anchor: Vector) -> Vector:
        assert self._remesher is not None
        self._drawn_anchor = self._remesher.next_anchor(design, anchor)
        return self._drawn_anchor

    def named_variables(self, design: Vector) -> dict[str, Any]:
        named = {}
        for name, part in self._model.design.items():
            if not (isinstance(part, Field) or name in self.design.free or part.knots is not None):
                values = design[self.design.places[name]].tolist()
                named[name] = values if np.ndim(part.start) or len(values) > 1 else values[0]
        return {name: values for name, values in named.items() if np.size(values) <= 12}

    def sketch(self, design: Vector) -> Panel:
        panels = self._design_panels(design)
        return self._shared(panels[0] if panels else super().sketch(design))

    def panels(self, design: Vector) -> list[Panel]:
        return self._shared(self._panels(design))

    def _panels(self, design: Vector) -> list[Panel]:
        panels = self._design_panels(design)
        cells, vertices = self._solution(design)
        if self._comm.rank:
            return []
        mesh = self._moved_mesh()
        means = {name: values[mesh.cell_nodes].mean(axis=1) for name, values in vertices.items()}
        when = ", at the end" if self._model.duration else ""
        when += ", median inputs" if self.random else ""
        fields = (means | cells).items()
        return panels + [cell_panel(name + when, mesh, v, self._cut_axis) for name, v in fields]

    @property
    def _cut_axis(self) -> int:
        """The axis across which a solid is cut for pictures: z, unless a field is extruded."""
        axes = [part.extrude for part in self._model.design.values() if isinstance(part, Field)]
        return next(("xyz".index(axis) for axis in axes if axis in ("x", "y")), 2)

    def save(self, design: Vector, folder: Path) -> None:
        self._take_meshes(design, self._drawn_anchor)
        level = self.levels[HIGH]
        cells, vertices = self._solution(design)
        for name, part in self._model.design.items():
            if isinstance(part, Field):
                (cells if part.on == "cells" else vertices)[name] = level.formulas.symbols[name]
            elif isinstance(part, Shape) and self._comm.rank == 0:
                vertices[name] = self._moved_mesh().nodes - level.domain.origins
        points = on_root(self._comm, lambda: level.points)
        write_fields(folder / "fields.xdmf", level.domain, cells, vertices, points)
        if level.domain.comm.rank == 0:
            modes.save_eigenvalues(folder, self._eigenvalues)
            if any(isinstance(part, Shape) for part in self._model.design.values()):
                write_msh(folder / "shape.msh", self._moved_mesh())
        if self._model.duration:
            cases = self._model.load_cases
            histories.save_states(folder, level, cases, self._set_median_inputs, self._fields_now)
        for name, times in self.design.knots.items():
            if isinstance(part := self._model.design[name], Field):
                histories.save_field(folder, level, name, times, part.on == "cells")
            elif level.domain.comm.rank == 0:
                histories.save_parameters(folder, name, times, design[self.design.places[name]])

    def _take_meshes(self, design: Vector, anchor: Vector | None) -> None:
        """Make `levels` those of the anchor."""
        if self._remesher is None:
            return
        levels = self._remesher.levels(design if anchor is None else anchor)
        if levels is not self.levels:
            self.levels = levels
            self._drawn = {name: self._expression(name) for name in self._model.fields}

    def _design_panels(self, design: Vector) -> list[Panel]:
        self._take_meshes(design, self._drawn_anchor)
        level, panels = self.levels[HIGH], []
        level.set_design(design)
        mesh = on_root(self._comm, self._moved_mesh)
        for name, part in self._model.design.items():
            place = self.design.places[name]
            times = self.design.knots.get(name)
            if isinstance(part, Field):
                draw = partial(self._field_panel, name, part, mesh)
                panels += (
                    [draw()] if times is None else histories.field_panels(level, name, times, draw)
                )
            elif self._comm.rank:
                pass
            elif times is not None:
                panels.append(histories.parameter_panel(name, times, design[place]))
            elif isinstance(part, Shape):
                moves = (mesh.nodes - level.domain.origins)[mesh.cells].mean(axis=1)
                panels.append(cell_panel(f"{name}: distance moved", mesh, moves))
            elif design[place].size > 1:  # a lone number stands in the verdict
                series = Series(
                    np.arange(design[place].size, dtype=float), design[place], style="points"
                )
                panels.append(Panel(name, (series,), x_label="component", y_label=name))
        return [] if self._comm.rank else panels

    def _field_panel(self, name: str, part: Field, mesh: Mesh) -> Panel:
        """The field as formulas now see it, on the root. Collective."""
        level = self.levels[HIGH]
        values = level.domain.values(level.formulas.symbols[name])
        return on_root(self._comm, lambda: self._panel_of(name, part, mesh, values))

    def _panel_of(self, name: str, part: Field, mesh: Mesh, values: Vector) -> Panel:
        place = self.design.places[name]
        values = values if part.on == "cells" else values[mesh.cells].mean(axis=1)
        bounds = (self.space.lower[place].min(), self.space.upper[place].max())
        if np.allclose(bounds, (0, 1), atol=0.02):
            return cell_panel(
                name, mesh, values, self._cut_axis, limits=(0.0, 1.0), colors="gray_r"
            )
        return cell_panel(name, mesh, values, self._cut_axis)

    def _solution(self, design: Vector) -> tuple[dict[str, Any], dict[str, Any]]:
        """What `_solution_of` gives for all load cases, with each one's name after the field's."""
        found: tuple[dict[str, Any], dict[str, Any]] = {}, {}
        self._eigenvalues: dict[str, float] = {}
        for case, suffix in enumerate([f"_{name}" for name in self._model.load_cases] or [""]):
            for fields, own in zip(found, self._solution_of(design, case), strict=True):
                fields |= {name + suffix: values for name, values in own.items()}
            for label, value, _ in self.levels[HIGH].eigenvalues.modes():
                self._eigenvalues[label + suffix] = value
        return found

    def _solution_of(self, design: Vector, case: int) -> tuple[dict[str, Any], dict[str, Any]]:
        """The user's fields on the cells and the unknowns at the nodes, for median inputs."""
        level = self.levels[HIGH]
        level.set_design(design)
        self._set_median_inputs(case)
        level.solve()
        cells, vertices = self._fields_now()
        declared = self._model.declared_unknowns
        return cells, vertices | modes.nodal_modes(level.eigenvalues, declared, level.domain)

    def _set_median_inputs(self, case: int) -> None:
        self.levels[HIGH].set_inputs(np.zeros(self.random_size), self._model.stages - 1, case)

    def _fields_now(self) -> tuple[dict[str, Any], dict[str, Any]]:
        level, unknowns = self.levels[HIGH], self._model.unknowns
        domain = level.domain
        local = np.arange(domain.owned_cells, dtype=np.int32)
        numbers, size = domain.cell_numbers[local], domain.summary.cell_count
        cells = {
            name: domain.gather(expression.eval(domain.mesh, local)[:, 0], numbers, size)
            for name, expression in self._drawn.items()
        }
        vertices = {}
        for index, unknown in enumerate(unknowns if self._model.residual else ()):
            part = level.u.sub(index).collapse() if len(unknowns) > 1 else level.u
            vertices[unknown.name] = node_values(domain, part)
        return cells, vertices

    def _expression(self, name: str) -> fem.Expression:
        """A field to draw. It is compiled at the start, so that a slip costs no run."""
        level, what = self.levels[HIGH], f"the field {name!r}"
        expression = level.formulas.call(self._model.fields[name], what)
        require(
            isinstance(expression, ufl.core.expr.Expr)
            and not ufl.algorithms.extract_arguments(expression),
            f"{what} must be an expression without a test function, not {describe(expression)}.",
        )
        return compile_expression(expression, level.domain.summary.reference.corners.mean(axis=0))

    def _moved_mesh(self) -> Mesh:
        return self.levels[HIGH].domain.data.moved(self.levels[HIGH].points)


def _require_same_body(fine: Mesh, coarse: Mesh) -> None:
    boxes = [np.array([mesh.nodes.min(axis=0), mesh.nodes.max(axis=0)]) for mesh in (fine, coarse)]
    require(
        fine.dimension == coarse.dimension
        and np.allclose(boxes[0], boxes[1], rtol=0, atol=0.15 * np.ptp(fine.points, axis=0).max()),
        f"a coarse mesh must cover the same body as the fine one, but it spans {boxes[1].tolist()}"
        f" and not {boxes[0].tolist()}.",
    )
