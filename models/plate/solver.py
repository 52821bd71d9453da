"""The plate's objective, constraint and pictures, from the stress round its hole."""

from __future__ import annotations

import math
from pathlib import Path
from typing import TYPE_CHECKING

from mpi4py import MPI  # isort: skip  (DOLFINx finds libmpi only after this)

import numpy as np

from pdeopt.core.arrays import Matrix, Vector
from pdeopt.core.design_space import DesignSpace
from pdeopt.core.model import HIGH, Constraint, Outcome, Request, Solver
from pdeopt.core.panels import Panel, Polygons, Series
from pdeopt.meshes.msh import write_msh
from pdeopt.meshes.xdmf import write_xdmf
from pdeopt.models.plate.elasticity import QuarterPlate
from pdeopt.models.plate.hole import START, hole_area, radius
from pdeopt.uncertainty.distributions import is_random, value_at

if TYPE_CHECKING:
    from pdeopt.models.plate.model import Plate

_EXCESS = 2.5e-4  # the share by which the stress may pass its limit: far below the mesh's error
_MIRRORS = np.array([(1, 1), (-1, 1), (-1, -1), (1, -1)])


def rim_norm(stress: Matrix, exponent: float) -> tuple[float, Matrix]:
    """(10 mean(tension^p))^(1/p), and its derivative by each stress.

    A mean, unlike a sum, is the same on every mesh. The factor 10 centres the error: at p = 200 it
    is 0.5% below a circle's narrow peak, and at most 1.2% above a level stress.
    """
    peak = stress.max()
    if peak <= 0:
        return 0.0, np.zeros_like(stress)
    relative = np.maximum(stress / peak, 0.0)  # scaled, or the power overflows
    weights = relative ** (exponent - 1)
    power = np.sum(weights * relative)
    excess = (10 * power / stress.size) ** (1 / exponent)
    return peak * excess, weights * excess / power


class PlateSolver(Solver):
    def __init__(self, model: Plate, comm: MPI.Comm) -> None:
        self._model = model
        self.levels = [QuarterPlate(cells, comm) for cells in model.levels]
        self._inputs = (model.load, model.ratio, model.direction)
        self._last_gradient: dict[int, tuple[object, Vector]] = {}
        self.space = DesignSpace.of(START, -1.0, 1.0)
        self.random_size = sum(map(is_random, self._inputs))
        if model.stress_limit is not None:
            self.constraints = (Constraint("stress", tolerance=_EXCESS * model.stress_limit),)

    def evaluate(self, request: Request) -> Outcome:
        model, level = self._model, self.levels[request.level]
        size, far = self._load(request.sample.normals(self.random_size))
        level.set_design(request.design, request.safe)
        stress, slopes = rim_norm(level.rim_stress(far), model.exponent)
        area, area_gradient = hole_area(request.design)
        if model.stress_limit is None:
            values = [size * stress + model.area_weight * (math.pi - area) ** 2]
            chain = [[size, 2 * model.area_weight * (area - math.pi)]]
        else:
            values = [math.pi / area, size * stress - model.stress_limit]
            chain = [[0.0, -math.pi / area**2], [size, 0.0]]
        if not request.gradient:
            return Outcome(np.array(values))
        # Samples that differ in the size of the load alone share one adjoint.
        key = (request.design.tobytes(), far.tobytes(), request.safe)
        if self._last_gradient.get(request.level, (None,))[0] != key:
            self._last_gradient[request.level] = key, level.gradient(far, slopes)
        parts = np.array([self._last_gradient[request.level][1], area_gradient])
        return Outcome(np.array(values), np.array(chain) @ parts)

    def sketch(self, design: Vector) -> Panel:
        outlines = (
            Series(*_outline(self.space.start), "the paper's start", "dashed"),
            Series(*_outline(design), "design"),
        )
        return Panel("Hole", outlines, equal_axes=True, window=(-1.8, 1.8, -1.6, 2.0))

    def panels(self, design: Vector) -> list[Panel]:
        level, far = self._at_median_load(design)
        stresses = [level.fields(far * (1, 1, mirror.prod()))[1] for mirror in _MIRRORS]
        rim = level.rim_stress(far)
        if level.domain.comm.rank:
            return []
        mesh = level.domain.data
        points, corners, values = [], [], []
        for number, (mirror, tensors) in enumerate(zip(_MIRRORS, stresses, strict=True)):
            points.append(level.shape.points * mirror)
            corners.append(mesh.polygons + number * len(mesh.points))
            values.append(np.linalg.eigvalsh(tensors)[:, -1])
        field = Polygons(np.vstack(points), np.vstack(corners), np.concatenate(values), "stress")
        angles = np.degrees(level.angles[1:] + level.angles[:-1]) / 2
        round_rim = Series(np.r_[angles, 180 - angles[::-1]], np.r_[rim[0], rim[1, ::-1]])
        return [
            self.sketch(design),
            Panel("Largest principal stress, median load", field=field, window=(-3, 3, -3, 3)),
            Panel("Stress along the rim", (round_rim,), x_label="degrees", y_label="stress"),
        ]

    def save(self, design: Vector, folder: Path) -> None:
        level, far = self._at_median_load(design)
        displacement, tensors = level.fields(far)
        if level.domain.comm.rank:
            return
        points = level.shape.points
        mesh = level.domain.data.moved(points)
        write_xdmf(
            folder / "fields.xdmf",
            mesh,
            {"stress": tensors, "principal_stress": np.linalg.eigvalsh(tensors)[:, -1]},
            {"design": points - level.domain.data.points, "displacement": displacement},
        )
        write_msh(folder / "shape.msh", mesh)

    def _load(self, normals: Vector) -> tuple[float, Vector]:
        """The size of the load, and the far stress (xx, yy, xy) at unit size."""
        draws = iter(normals)
        size, ratio, direction = (
            value_at(scalar, next(draws) if is_random(scalar) else 0.0) for scalar in self._inputs
        )
        c, s = math.cos(math.radians(direction)), math.sin(math.radians(direction))
        far = [c * c + ratio * s * s, s * s + ratio * c * c, (1 - ratio) * s * c]
        return abs(size), np.array(far)

    def _at_median_load(self, design: Vector) -> tuple[QuarterPlate, Vector]:
        size, far = self._load(np.zeros(self.random_size))
        self.levels[HIGH].set_design(design)
        return self.levels[HIGH], size * far


def _outline(design: Vector) -> tuple[Vector, Vector]:
    angles = np.linspace(0, 2 * np.pi, 241)
    r = radius(design, np.arccos(np.abs(np.cos(angles))))
    return r * np.cos(angles), r * np.sin(angles)
