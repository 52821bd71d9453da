"""The beam, built: its levels, its design space, and the files and pictures of a design."""

from __future__ import annotations

import math
from pathlib import Path
from typing import TYPE_CHECKING

from mpi4py import MPI  # isort: skip  (DOLFINx finds libmpi only after this)

import numpy as np

from pdeopt.core.arrays import Array, Indices, Vector
from pdeopt.core.design_space import DesignSpace
from pdeopt.core.model import Constraint, Outcome, Request
from pdeopt.core.panels import Panel, Raster
from pdeopt.fem.design.density import DensityMap
from pdeopt.fem.design.filters import cone_rows
from pdeopt.fem.design.outline_files import write_outline
from pdeopt.fem.design.part import Density
from pdeopt.fem.distribution.fields import DistributedField
from pdeopt.fem.distribution.layout import Layout
from pdeopt.fem.distribution.root import for_each_rank, on_root
from pdeopt.fem.output import write_fields
from pdeopt.meshes.planes import Plane
from pdeopt.models.beam.elasticity import Elasticity
from pdeopt.models.beam.level import Draw, Level
from pdeopt.models.beam.parts import Region
from pdeopt.models.mesh_model import NO_VARIABLES, MeshSolver
from pdeopt.system.errors import SolveError, require
from pdeopt.uncertainty.distributions import Scalar, is_random, value_at
from pdeopt.uncertainty.fields import Expansion, RandomField

if TYPE_CHECKING:
    from pdeopt.models.beam.model import Beam

LEAST_DENSITY = 1e-3
_USUAL_MASS_WEIGHT = 0.25


class BeamSolver(MeshSolver):
    """A sample's normals go to the loads' forces and angles in turn, and then to the modulus."""

    state_type = Elasticity
    level_type = Level

    def __init__(self, beam: Beam, comm: MPI.Comm, distributed: bool = False) -> None:
        super().__init__(comm, distributed)
        self.beam = beam
        states = [self.state_type(beam, grid, comm) for grid in beam.grids]
        self._mesh = states[0].domain.data
        self._passive = on_root(comm, self._passive_densities)
        self._variables = on_root(comm, self._design_space) or NO_VARIABLES
        self.levels = [
            self.level_type(state, self._density_map, field)
            for state, field in zip(states, self._fields(states), strict=True)
        ]
        self._scalars: list[Scalar | None] = [
            *(part for load in beam.acting_loads for part in (load.force, load.angle)),
            1.0 if isinstance(beam.modulus, RandomField) else beam.modulus,
        ]
        self._random = [i for i, s in enumerate(self._scalars) if s is not None and is_random(s)]
        self._medians = [None if s is None else value_at(s) for s in self._scalars]
        terms = beam.modulus.terms if isinstance(beam.modulus, RandomField) else 0
        self.random_size = len(self._random) + terms
        weight = beam.mass_weight
        if weight is None:
            weight = _USUAL_MASS_WEIGHT if beam.volume is None else 0.0
        self._solid_mass = weight * beam.spacing ** len(beam.cells) * math.prod(beam.cells)
        self.space = self._shared(self._variables)
        if beam.volume is not None:
            self._require_room(beam.volume)
            self.constraints = (Constraint("volume", tolerance=1e-4),)

    def evaluate(self, request: Request) -> Outcome:
        level = self.levels[request.level]
        if request.part is None:
            material = level.material(request.design, request.stage)
        else:
            material = level.material(request.part[0].astype(float), request.stage, physical=True)
        draw, force, modulus = self._draw(request.sample.normals(self.random_size))
        compliance, gradient = level.compliance(material, draw, request.safe)
        scale = force**2 / modulus
        values = [scale * compliance + self._solid_mass * material.share]
        if self.beam.volume is not None:
            values.append(material.share - self.beam.volume)
        if not request.gradient:
            return Outcome(np.array(values))
        gradients = [scale * gradient + self._solid_mass * material.share_gradient]
        gradients += [material.share_gradient] * len(self.constraints)
        return Outcome(np.array(values), self._shared(np.array(gradients)))

    def density(self, design: Vector) -> Array:
        """The physical densities at the last stage, in the shape of the grid. Collective."""
        return self._shared(self._whole_density(design))

    def densities(self, design: Vector) -> list[Density]:
        density = self._whole_density(design)
        return self._shared(on_root(self._comm, lambda: [self._with_places(density)]) or [])

    def _whole_density(self, design: Vector) -> Array:
        """What `density` gives, on the root."""
        fine = self.levels[0]
        own = fine.material(design, self.beam.stages - 1).density
        whole = fine.state.domain.gather(own, fine.nesting.fine_cells, design.size)
        return whole.reshape(-1, *self.beam.cells[1:])

    def _with_places(self, density: Array) -> Density:
        beam, mesh = self.beam, self._mesh
        nodes = np.rint(mesh.points / beam.spacing)
        places = {
            "the plane of symmetry": np.flatnonzero(nodes[:, 0] == 0),
            "the roller": np.flatnonzero((nodes[:, :2] == (beam.cells[0], 0)).all(axis=1)),
        }
        for load in beam.acting_loads:
            gaps = np.abs(
                nodes[:, : len(load.at)] - np.multiply(load.at, beam.cells[: len(load.at)])
            )
            places[f"the load at {load.at}"] = np.flatnonzero((gaps < 1).all(axis=1))
        sides = ("left", "back")[: mesh.dimension - 1] if beam.unfold else ()
        mirrors = tuple(Plane.of(mesh, side, "model.unfold") for side in sides)
        values = density.ravel().clip(0, 1)
        return Density("density", mesh, values, self._passive, places, mirrors, beam)

    def singular_outputs(self) -> tuple[str, ...]:
        return ("objective",)

    def sketch(self, design: Vector) -> Panel:
        panels = self.panels(design)
        return panels[0] if panels else super().sketch(design)

    def panels(self, design: Vector) -> list[Panel]:
        density = self._whole_density(design)
        return self._shared(on_root(self._comm, lambda: self._views(density)) or [])

    def save(self, design: Vector, folder: Path) -> None:
        """Displacement and stress are those with every random input at its median."""
        density, fine = self._whole_density(design), self.levels[0]
        if self._comm.rank == 0:
            plain = self._with_places(density)
            np.save(folder / "density.npy", density)
            if not (folder / "part.npy").exists():  # a run that was stopped has judged no part
                write_outline(folder / "shape", plain, plain.cut(0.5))
        material, domain = fine.material(design, self.beam.stages - 1), fine.state.domain
        draw, force, modulus = self._draw(np.zeros(self.random_size))
        cells, vertices = {"design": design, "density": density.ravel()}, {}
        for case in fine.cases:
            suffix = f"_{case}" if len(fine.cases) > 1 else ""
            fine.solve(material, draw, case)
            stress = abs(force) * fine.state.von_mises()
            cells[f"stress{suffix}"] = domain.gather(stress, fine.state.cells, design.size)
            vertices[f"displacement{suffix}"] = force / modulus * domain.values(fine.state.u)
        write_fields(folder / "fields.xdmf", domain, cells, vertices)

    def _draw(self, normals: Vector) -> tuple[Draw, float, float]:
        """The inputs, with the largest force and a uniform modulus taken out as factors.

        Samples that differ in those alone then share one solve.
        """
        values: list = self._medians.copy()
        for index, normal in zip(self._random, normals, strict=False):
            values[index] = value_at(self._scalars[index], normal)  # type: ignore[arg-type]
        forces, angles, modulus = values[0:-1:2], values[1:-1:2], values[-1]
        if not modulus > 0:
            raise SolveError(f"the modulus {modulus:.3g} is not positive. Use a LogNormal.")
        largest = max(forces, key=abs) or 1.0
        relative = tuple(force / largest for force in forces)
        draw = Draw(relative, tuple(angles), tuple(normals[len(self._random) :].tolist()))
        return draw, largest, modulus

    def _fields(self, states: list[Elasticity]) -> list[Expansion | None]:
        """The modulus on this rank's cells of each level, if it is a random field."""
        field = self.beam.modulus
        if not isinstance(field, RandomField):
            return [None] * len(states)
        require(
            field.transform(np.zeros(1))[0] > 0,
            f"model.modulus={field!r} must be positive. Use a LogNormalField.",
        )
        modulus = DistributedField(field, states[0].domain)
        self.notes = (modulus.note,)
        return [modulus.on(state.domain, state.cells) for state in states]

    def _density_map(self, cells: Indices) -> tuple[DensityMap, Layout]:
        """The map to the densities of some fine cells, and the variables that it reads."""
        beam, comm = self.beam, self._comm
        rows = cone_rows(comm, self._variables, beam.filter_radius or 1.5 * beam.spacing, cells)
        passive = for_each_rank(comm, lambda own: self._passive[own], cells)
        near = Layout(comm, rows.columns, math.prod(beam.cells))
        return DensityMap(rows.matrix, passive, beam.threshold), near

    def _passive_densities(self) -> Vector:
        beam, centres = self.beam, self._mesh.centres
        passive = np.full(len(centres), np.nan)
        for regions, density in ((beam.solid, 1.0), (beam.void, 0.0)):
            for region in (regions,) if isinstance(regions, Region) else regions:
                within = region.holds(centres, beam.spacing * np.array(beam.cells))
                require(
                    within.any(),
                    f"{region} holds no cell's centre on a mesh of {beam.cells}. Its places are"
                    " shares of the beam's sides: make it larger, or the mesh finer.",
                )
                passive[within] = density
        return passive

    def _design_space(self) -> DesignSpace:
        free, volume = np.isnan(self._passive), self.beam.volume
        lower, upper = (np.where(free, bound, self._passive) for bound in (LEAST_DENSITY, 1.0))
        start = 0.5
        if volume is not None:
            start = (volume * free.size - np.nansum(self._passive)) / max(free.sum(), 1)
        mesh = self._mesh
        return DesignSpace.of(np.full(free.size, start), lower, upper, mesh.volumes, mesh.centres)

    def _require_room(self, volume: float) -> None:
        lower, stages = self._variables.lower, range(self.beam.stages)
        least = max(self.levels[0].material(lower, stage).share for stage in stages)
        require(
            least < volume,
            f"model.volume={volume} cannot be met: the solid regions, the filter's rim round"
            f" them and the least density already fill {least:.4g} of the beam. Raise the"
            " volume, or shrink the regions.",
        )

    def _views(self, density: Array) -> list[Panel]:
        if density.ndim == 2:
            return [self._view("Density", density, "xy")]
        return [
            self._view("Density from the side, mean over the depth", density.mean(axis=2), "xy"),
            self._view("Density from above, mean over the height", density.mean(axis=1), "xz"),
        ]

    def _view(self, title: str, values: Array, axes: str) -> Panel:
        width, height = self.beam.spacing * np.array(values.shape)
        raster = Raster(values, (0.0, width, 0.0, height), "density", (0.0, 1.0), "gray_r")
        return Panel(title, field=raster, x_label=axes[0], y_label=axes[1], equal_axes=True)
