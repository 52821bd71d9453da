"""The beam at one fidelity, on one rank's part of the mesh."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from mpi4py import MPI  # isort: skip  (DOLFINx finds libmpi only after this)

import numpy as np

from pdeopt.core.arrays import Indices, Vector
from pdeopt.fem.design.density import DensityMap, at_stage, simp
from pdeopt.fem.distribution.layout import Layout
from pdeopt.fem.distribution.root import from_root, on_root
from pdeopt.meshes.transfers.nested import Nesting, Splitting, nests
from pdeopt.models.beam.elasticity import Elasticity
from pdeopt.system.errors import SolveError
from pdeopt.uncertainty.fields import Expansion


@dataclass(frozen=True)
class Draw:
    """A sample's inputs: a force and an angle (or None) for each load, and the field's normals."""

    forces: tuple[float, ...]
    angles: tuple[float | None, ...]
    normals: tuple[float, ...] = ()


class Material:
    """What a design alone decides: the densities of the fine cells, and the cells' stiffness."""

    def __init__(self, level: Level, design: Vector, stage: int, physical: bool = False) -> None:
        self.stage, self.physical, self._level = stage, physical, level
        self.design = on_root(level.comm, design.copy)
        beam, near = level.state.beam, level.near.scatter(design)
        if physical:
            self.density = near[np.searchsorted(level.near.numbers, level.nesting.fine_cells)]
            self.slopes = np.zeros(self.density.size)
        else:
            self.density, self.slopes = level.density(near, at_stage(beam.sharpness, stage))
        averaged = level.nesting.restrict(self.density)
        self.stiffness, self.stiffening = simp(averaged, at_stage(beam.penalty, stage))
        self.share: float = level.comm.allreduce(self.density.sum()) / level.nesting.size
        """The mean density of the whole beam."""

    @cached_property
    def share_gradient(self) -> Vector:
        return self._level.pull_back(np.full(self.density.size, 1 / self._level.nesting.size), self)


class Level:
    """The compliance on one mesh, as a function of the fine design. All calls are collective.

    Designs and gradients count on the root. A rank filters only the fine cells that lie within its
    own cells, and gets the variables `near` them. The last material, matrix and answer are kept:
    each is found the same way whether or not it was kept, so an outcome depends on its request
    alone.
    """

    def __init__(
        self,
        state: Elasticity,
        density: Callable[[Indices], tuple[DensityMap, Layout]],
        field: Expansion | None,
    ) -> None:
        self.state, self.comm = state, state.domain.comm
        beam = state.beam
        kind = Nesting if nests(beam.cells, state.shape) else Splitting
        self.nesting = kind(beam.cells, state.shape, state.cells)
        self.density, self.near = density(self.nesting.fine_cells)
        self._field = field
        self._splines = beam.prolongation == "spline" and self.nesting.ratio > 1
        if self._splines and self.comm.size > 1:  # a spline reads the whole of each line of cells
            self._whole = on_root(self.comm, lambda: Nesting(beam.cells, state.shape))
            self._fine = Layout(self.comm, self.nesting.fine_cells, self.nesting.size)
        self._coarse = Layout(self.comm, state.cells, math.prod(state.shape))
        self._loads = [(load.case, *state.nodal_weights(load.at)) for load in beam.acting_loads]
        self.cases = sorted({load.case for load in beam.acting_loads})
        self._material: Material | None = None
        self._assembled: tuple[Material, tuple[float, ...]] | None = None
        self._answered: tuple[Material, Draw, bool] | None = None

    def material(self, design: Vector, stage: int, physical: bool = False) -> Material:
        """A `physical` design holds the densities themselves, as a part does."""
        last = self._material
        if (
            last is not None
            and (last.stage, last.physical) == (stage, physical)
            and from_root(self.comm, lambda: np.array_equal(last.design, design))
        ):
            return last
        self._material = Material(self, design, stage, physical)
        return self._material

    def compliance(self, material: Material, draw: Draw, safe: bool) -> tuple[float, Vector]:
        """The sum over the load cases, and its gradient by the design."""
        if self._answered != (material, draw, safe):
            self._answer = self._compliance(material, draw, safe)
            self._answered = material, draw, safe
        return self._answer

    def solve(self, material: Material, draw: Draw, case: int, safe: bool = False) -> float:
        """Solve one load case, and return this rank's share of its compliance."""
        if self._assembled != (material, draw.normals):
            self._assembled = None
            self._modulus = self._moduli(draw)
            self.state.set_modulus(material.stiffness * self._modulus)
            self._assembled = material, draw.normals
        forces = self.state.no_forces()
        for (own, nodes, weights), force, angle in zip(
            self._loads, draw.forces, draw.angles, strict=True
        ):
            if own == case:
                along, down = (0.0, 1.0) if angle is None else (math.cos(angle), math.sin(angle))
                forces[nodes, :2] += weights[:, None] * (force * along, -force * down)
        return self.state.solve(safe)

    def pull_back(self, derivatives: Vector, material: Material) -> Vector:
        """Derivatives by the densities of this rank's fine cells, as the whole gradient."""
        return self.near.gather(self.density.pull_back(derivatives, material.slopes))

    def _compliance(self, material: Material, draw: Draw, safe: bool) -> tuple[float, Vector]:
        compliance, energies = 0.0, np.zeros(self.state.cells.size)
        for case in self.cases:  # compliance is self-adjoint, so no further solve is needed
            compliance += self.solve(material, draw, case, safe)
            energies -= self.state.energies()
        derivatives = energies * self._modulus * material.stiffening
        if self._splines:
            derivatives = self._interpolate(self._coarse.gather(derivatives / self.nesting.ratio))
        else:
            derivatives = self.nesting.transpose(derivatives)
        return self.comm.allreduce(compliance), self.pull_back(derivatives, material)

    def _moduli(self, draw: Draw) -> Vector | float:
        if self._field is None:
            return 1.0
        moduli = self._field.values(np.array(draw.normals))
        if not self.comm.allreduce(bool(moduli.min(initial=1.0) > 0), MPI.LAND):
            raise SolveError("the modulus is not positive in every cell. Use a LogNormalField.")
        return moduli

    def _interpolate(self, whole: Vector) -> Vector:
        """The root's values on all cells, at this rank's fine cells."""
        if self.comm.size == 1:
            return self.nesting.interpolate(whole)
        return self._fine.scatter(on_root(self.comm, lambda: self._whole.interpolate(whole)))
