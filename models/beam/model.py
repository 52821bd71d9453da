"""Half of an MBB beam in two or three dimensions, for topology optimization by SIMP."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Annotated, Literal

import numpy as np

from pdeopt.core.model import LOW, Footprint, Refinement
from pdeopt.core.settings import Count, Fraction, NonNegative, Positive, Rule
from pdeopt.fem.design.density import stage_count
from pdeopt.fem.solvers.sizes import Method, grid_memory, grid_method
from pdeopt.meshes.transfers.nested import nests
from pdeopt.models.beam.parts import PointLoad, Region
from pdeopt.models.coarse_cost import CoarseCost, level_costs
from pdeopt.models.mesh_model import ROOT_BYTES, MeshModel, MeshSolver
from pdeopt.system.errors import require
from pdeopt.uncertainty.distributions import Scalar, is_random, value_at
from pdeopt.uncertainty.fields import RandomField

if TYPE_CHECKING:
    from mpi4py import MPI

Cells = tuple[Count, Count] | tuple[Count, Count, Count]
Penalty = Annotated[float, Rule(lambda p: 1 <= p < math.inf, "a number, 1 or more")]
Poisson = Annotated[float, Rule(lambda nu: -1 < nu < 0.5, "a number between -1 and 0.5")]

_UNSEPARABLE = ("exponential", "matern")
# Milliseconds of a gradient. The design and its gradient are the fine ones on every level.
_FIXED, _FINE_CELL, _PLANE_UNKNOWN, _SOLID_UNKNOWN = 0.5, 1.6e-4, 2.2e-6, 1.5e-3
_WIDEST = 50_000  # unknowns


@dataclass(frozen=True, kw_only=True)
class Beam(MeshModel):
    """Half of an MBB beam: minimize compliance plus `mass_weight` times mass, over cell densities.

    The left edge is the symmetry line, `load` acts down on its top, and the bottom right corner is
    a roller. Cells are squares or cubes, of side 1 unless `height` is given. Any consistent units
    will do. Not collective. See docs/models/beam.md.

    Args:
        cells: The numbers of cells along x and y. A third, along z, makes a solid beam whose plane
            z = 0 is one of symmetry too. Default: (120, 40).
        coarse_cells: The low fidelity: counts that divide `cells`, a tuple of such from fine to
            coarse, or None for none. "auto" halves a mesh whose counts are all even.
            Default: "auto".
        load: The main load, in units of force, or in 3-D of force for each unit of depth: a number
            or a distribution; 0 for none. Default: 1.0.
        modulus: Young's modulus E_0 of the solid, in units of stress: a number, a distribution or a
            random field. Default: 1.0.
        loads: One or more further `PointLoad`, which may form load cases of their own.
            Default: none.
        mass_weight: The price lambda of material, in units of compliance for each volume. The
            default suits a load, a modulus and cells of 1; in other units, scale it or give a
            `volume`. Default: 0.25, or 0 with a `volume`.
        volume: The largest share of the box that material may fill. It adds the constraint
            "volume". Default: no limit.
        filter_radius: The radius of the cone filter, in the units of `height`. Default: 1.5 cells.
        penalty: The dimensionless exponent p by which stiffness follows density (SIMP). A tuple is
            a continuation, with one value for each stage. Default: 3.0.
        sharpness: The dimensionless steepness b of the Heaviside projection; 0 for none. A tuple is
            a continuation. Default: 0.0.
        threshold: The filtered density t at which the projection has its step, as a share of solid.
            Default: 0.5.
        solid: One or more `Block` or `Disc` whose density stays 1. Default: none.
        void: Those whose density stays 0. Void wins over solid. Default: none.
        height: The beam's height, in your units of length. Give it to keep one problem while
            `cells` changes. Default: the number of cells along y.
        poisson: Poisson's ratio, dimensionless. Default: 0.3.
        prolongation: How coarse gradients return to the fine cells: by the paper's "spline", or by
            the "transpose" of the averaging, which is exact. Default: "spline".
        solver: "direct" or "multigrid". "auto" chooses by the mesh's size. Default: "auto".
        tolerance: The residual at which multigrid stops, as a share of the load. Default: 1e-7.
        coarse_cost: What a solve on each coarse level counts against the budget, in fine solves.
            Default: an estimate that is fitted to measured times.
        unfold: Whether the part's outline is that of the whole beam, mirrored in its planes of
            symmetry. Default: False.

    Example:
        >>> from pdeopt.uncertainty import LogNormalField, Uniform
        >>> beam = Beam(
        ...     cells=(60, 20),
        ...     load=Uniform(1.0, 1.5),
        ...     modulus=LogNormalField(sigma=1.0, length=6.0),
        ...     volume=0.5,
        ... )
        >>> beam.grids
        ((60, 20), (30, 10))
    """

    cells: Cells = (120, 40)
    coarse_cells: Literal["auto"] | Cells | tuple[Cells, ...] | None = "auto"
    load: Scalar = 1.0
    modulus: Scalar | RandomField = 1.0
    loads: PointLoad | tuple[PointLoad, ...] = ()
    mass_weight: NonNegative | None = None
    volume: Fraction | None = None
    filter_radius: Positive | None = None
    penalty: Penalty | tuple[Penalty, ...] = 3.0
    sharpness: NonNegative | tuple[NonNegative, ...] = 0.0
    threshold: Fraction = 0.5
    solid: Region | tuple[Region, ...] = ()
    void: Region | tuple[Region, ...] = ()
    height: Positive | None = None
    poisson: Poisson = 0.3
    prolongation: Literal["spline", "transpose"] = "spline"
    solver: Method = "auto"
    tolerance: Fraction = 1e-7
    coarse_cost: CoarseCost = None
    unfold: bool = False

    def validate(self) -> None:
        for above, coarse in zip(self.grids, self.grids[1:], strict=False):
            require(
                nests(self.cells, coarse),
                f"model.cells={self.cells} is not a multiple of model.coarse_cells={coarse}."
                ' Choose one that divides it, or "auto".',
            )
            require(
                math.prod(coarse) <= math.prod(above),
                f"model.coarse_cells must run from fine to coarse: {coarse} follows {above}.",
            )
        require(
            np.size(self.penalty) and np.size(self.sharpness),
            "model.penalty and model.sharpness each need at least one value.",
        )
        require(
            isinstance(self.modulus, RandomField) or value_at(self.modulus) > 0,
            f"model.modulus={self.modulus!r} must be positive.",
        )
        require(self.acting_loads, "the beam carries no load: set model.load, or model.loads.")
        for load in self.acting_loads:
            require(
                len(load.at) <= len(self.cells),
                f"a load at {load.at} has three coordinates, and the beam has two.",
            )

    @property
    def grids(self) -> tuple[tuple[int, ...], ...]:
        """The cells of each level, from the finest down."""
        coarse = self.coarse_cells
        if coarse == "auto":
            even = not any(count % 2 for count in self.cells)
            return (self.cells, *([tuple(count // 2 for count in self.cells)] if even else []))
        if not coarse:
            return (self.cells,)
        grids = coarse if isinstance(coarse[0], tuple) else (coarse,)
        return (self.cells, *grids)

    @property
    def spacing(self) -> float:
        """The side of a fine cell."""
        return 1.0 if self.height is None else self.height / self.cells[1]

    @property
    def acting_loads(self) -> tuple[PointLoad, ...]:
        """The main load and the further ones, less those that are always zero."""
        further = (self.loads,) if isinstance(self.loads, PointLoad) else self.loads
        loads = (PointLoad((0.0, 1.0), self.load), *further)
        return tuple(load for load in loads if is_random(load.force) or load.force != 0)

    @property
    def costs(self) -> tuple[float, ...]:
        return level_costs(self.coarse_cost, [self._time(grid) for grid in self.grids])

    def _time(self, grid: tuple[int, ...]) -> float:
        """Of a gradient on a grid, in milliseconds, as fitted to `benchmarks/coarse_costs.py`."""
        unknowns = len(grid) * math.prod(count + 1 for count in grid)
        # A band's work for each unknown grows with its width, until multigrid takes over.
        each = _SOLID_UNKNOWN if len(grid) == 3 else _PLANE_UNKNOWN * min(unknowns, _WIDEST) ** 0.6
        return _FIXED + _FINE_CELL * math.prod(self.cells) + each * unknowns

    @property
    def stages(self) -> int:
        return stage_count(self.penalty, self.sharpness)

    def footprint(self) -> Footprint:
        dimension, cells = len(self.cells), math.prod(self.cells)
        reach = 1.5 if self.filter_radius is None else self.filter_radius / self.spacing
        neighbours = min(math.pi * reach**dimension * (1 if dimension == 2 else 4 / 3) + 5, cells)
        each_level = 24.0 * cells * neighbours  # the filter and its transpose
        if isinstance(self.modulus, RandomField) and self.modulus.covariance in _UNSEPARABLE:
            each_level += 24.0 * cells * self.modulus.terms  # whole modes, and their search
        memory = sum(
            grid_memory(grid, grid_method(grid, self.solver)) + each_level for grid in self.grids
        )
        unknowns, root = dimension * math.prod(n + 1 for n in self.cells), ROOT_BYTES * cells
        return Footprint(unknowns, memory - root, root)

    def refined(self, cuts: int) -> Refinement:
        settings = {entry.name: getattr(self, entry.name) for entry in fields(Beam)}
        settings["coarse_cost"] = None
        model = _RefinedBeam(**settings, cuts=cuts)
        unknowns = len(self.cells) * math.prod(count + 1 for count in model.grids[LOW])
        return Refinement(model, LOW, lambda: unknowns)

    def _solver(self, comm: MPI.Comm, distributed: bool) -> MeshSolver:
        from pdeopt.models.beam.solver import BeamSolver

        return BeamSolver(self, comm, distributed)


@dataclass(frozen=True, kw_only=True)
class _RefinedBeam(Beam):
    """On level 1 each cell of the design is cut `cuts` times along each axis."""

    cuts: Count = 2

    def validate(self) -> None:
        """The beam that this is made from has been checked, and its levels do not get coarser."""

    @property
    def grids(self) -> tuple[tuple[int, ...], ...]:
        return self.cells, tuple(self.cuts * count for count in self.cells)
