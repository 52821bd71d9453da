"""The densities among a `PDE`'s fields, and the level on which their part is solved."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from pdeopt.core.arrays import Indices, Mask, Vector
from pdeopt.fem.design.part import Density
from pdeopt.fem.distribution.root import from_root, on_root
from pdeopt.fem.domain import Domain
from pdeopt.meshes.planes import Plane
from pdeopt.meshes.transfers.transfer import Transfer
from pdeopt.models.pde.declarations import Field
from pdeopt.models.pde.design import Design
from pdeopt.models.pde.level import Level
from pdeopt.system.errors import require

if TYPE_CHECKING:
    from pdeopt.models.pde.model import PDE

_SOFT = 10.0  # a projection up to this sharpness saturates no cell on an edge
_NEARLY_VOID = 0.02  # a lower bound up to this, with an upper one of 1, is that of a density


class Parts:
    """All calls are collective. Designs, parts and densities count on the root alone.

    Args:
        model: The problem.
        design: Its design.
        level: Its finest level.
        make_level: Builds a level on a mesh for another design.
    """

    def __init__(
        self,
        model: PDE,
        design: Design,
        level: Level,
        make_level: Callable[[Domain, Design], Level],
    ) -> None:
        self._model, self._design, self._level, self._make_level = model, design, level, make_level
        self._cellwise: dict[Level, tuple[Level, Design]] = {}
        self._comm = level.domain.comm
        self._fields: dict[str, Field] = {}
        self._ends: dict[str, tuple[float, float]] = {}
        for name, part in model.design.items():
            if isinstance(part, Field) and (
                ends := from_root(self._comm, partial(self._void_and_solid, name, part))
            ):
                self._fields[name], self._ends[name] = part, ends
        self._mirrors = {n: on_root(self._comm, partial(self._planes, n)) for n in self._fields}

    def densities(self, design: Vector) -> list[Density]:
        if not self._fields:
            return []
        level = self._level
        level.set_design(design)
        values = {name: level.domain.values(level.formulas.symbols[name]) for name in self._fields}
        softer = {name: self._softer(design, name) for name in self._fields}
        return on_root(self._comm, lambda: self._densities(values, softer)) or []

    def level_with(self, part: Mask, design: Vector, like: Level) -> Level:
        """A level on the mesh of `like` that now holds a part, and the design's other variables."""
        if like not in self._cellwise:
            self._cellwise[like] = self._on_cells(like)
        level, own = self._cellwise[like]

        def variables() -> Vector:
            values = own.space.start.copy()
            for name, place in own.places.items():
                if own.parts[name] is self._design.parts[name]:
                    values[place] = design[self._design.places[name]]
            return values

        def cells(row: int, name: str) -> Vector:
            values = np.where(part[row], self._ends[name][1], self._ends[name][0])
            if level.domain is own.fine:
                return values
            return Transfer.between(own.fine.data, level.domain.data).restrict(values)

        rows = enumerate(self._fields)
        fields = {name: on_root(self._comm, partial(cells, row, name)) for row, name in rows}
        level.set_part(on_root(self._comm, variables), fields)
        return level

    def _densities(
        self, values: dict[str, Vector], softer: dict[str, Vector | None]
    ) -> list[Density]:
        level, space, found = self._level, self._design.space, []
        mesh, places = level.domain.data, self._places()
        if not np.array_equal(level.points, mesh.points):
            mesh = mesh.moved(level.points)
        for name, part in self._fields.items():
            place = self._design.places[name]
            fixed = np.where(space.free, np.nan, space.lower)[place]
            own, fixed = self._shares(name, values[name]), self._shares(name, fixed)
            soft = softer[name]
            soft = None if soft is None else self._shares(name, soft)
            found.append(Density(name, mesh, own, fixed, places, self._mirrors[name], part, soft))
        return found

    def _shares(self, name: str, values: Vector) -> Vector:
        """A density's values on the cells, from 0 to 1."""
        void, solid = self._ends[name]
        if self._fields[name].on == "vertices":
            values = values[self._level.domain.data.cells].mean(axis=1)
        return ((values - void) / (solid - void)).clip(0, 1)

    def _softer(self, design: Vector, name: str) -> Vector | None:
        """A projected density in its last stage that still has grey edges."""
        part, own = self._fields[name], self._design
        stages = np.flatnonzero(np.array(part.sharpness) <= _SOFT)
        if not stages.size:
            return None
        values = own.physical(design, int(stages[-1]))[own.local_places[name]]
        return own.fine.layout(part.on).gather(values)

    def _planes(self, name: str) -> tuple[Plane, ...]:
        mesh, what = self._level.domain.data, f"unfold of the design {name!r}"
        return tuple(Plane.of(mesh, side, what) for side in self._fields[name].unfold)

    def _on_cells(self, like: Level) -> tuple[Level, Design]:
        """A function on vertices cannot jump from cell to cell, so its part needs other forms."""
        nodal = [name for name, part in self._fields.items() if part.on == "vertices"]
        if not nodal:
            return like, self._design
        cellwise = {name: Field(np.mean(self._ends[name]), *self._ends[name]) for name in nodal}
        model = self._model
        design = Design(
            model.design | cellwise, self._design.fine, model.knots, model.duration or 0.0
        )
        return self._make_level(like.domain, design), design

    def _void_and_solid(self, name: str, part: Field) -> tuple[float, float] | None:
        """The two values of a field that is a density."""
        space, place = self._design.space, self._design.places[name]
        free = space.lower[place] < space.upper[place]
        void = float(space.lower[place].min(where=free, initial=np.inf))
        solid = float(space.upper[place].max(where=free, initial=-np.inf))
        possible = part.knots is None and np.isfinite(solid - void)
        usual = bool(part.sharpness or part.unfold) or (0 <= void <= _NEARLY_VOID and solid == 1)
        require(
            (possible and part.density is not False) or not (part.density or part.unfold),
            f"the design {name!r} is no density, so it has no part: a density has finite bounds,"
            " no knots, and not density=False.",
        )
        return (
            (void, solid)
            if possible and (usual if part.density is None else part.density)
            else None
        )

    def _places(self) -> dict[str, Indices]:
        """Where boundary values are given, and where a term of the residual acts alone."""
        domain, places = self._level.domain, {}
        for unknown in self._model.unknowns:
            for key in unknown.dirichlet:
                for name in key if isinstance(key, tuple) else (key,):
                    places[f"the support {name!r}"] = domain.covered(name, cells=False)
        for subdomain in self._level.residual_subdomains:
            for name in subdomain.names if subdomain.kind != "interior_facet" else ():
                mesh = domain.data
                rows = (
                    mesh.cells[mesh.region(name)]
                    if subdomain.kind == "cell"
                    else mesh.boundary(name)
                )
                places[f"the load on {name!r}"] = np.unique(rows)
        for point in self._level.formulas.points:
            nearest = np.argmin(np.linalg.norm(domain.data.points - point, axis=1))
            places[f"the load at ({', '.join(f'{x:g}' for x in point)})"] = np.array([nearest])
        return places
