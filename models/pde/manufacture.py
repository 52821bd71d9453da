"""The steps of a `Field`, from its filter to its rules of manufacture."""

import logging
from functools import partial

import numpy as np
from scipy import sparse

from pdeopt.core.arrays import Vector
from pdeopt.core.design_space import DesignSpace
from pdeopt.fem.design.filters import cone_rows
from pdeopt.fem.design.geometry import AXES, cell_widths, unit_vector
from pdeopt.fem.design.helmholtz import HelmholtzFilter
from pdeopt.fem.design.overhang import Layers
from pdeopt.fem.design.steps import (
    Bounds,
    Closing,
    Linear,
    OnRoot,
    Printing,
    Projection,
    Step,
    Variant,
)
from pdeopt.fem.design.symmetry import symmetry
from pdeopt.fem.design.thresholds import MOST_SIZE, eroded_threshold, etched_threshold, hat_width
from pdeopt.fem.distribution.fields import DistributedField
from pdeopt.fem.distribution.root import for_each_rank, on_root
from pdeopt.fem.distribution.rows import DistributedMatrix, Rows
from pdeopt.fem.domain import Domain
from pdeopt.meshes.mesh import Mesh
from pdeopt.models.pde.declarations import Field
from pdeopt.system.errors import require
from pdeopt.uncertainty.distributions import value_at
from pdeopt.uncertainty.fields import RandomField

logger = logging.getLogger(__name__)

_LEAST_CELLS = 2.0  # across a least size: with fewer, a filter hardly sees a cell's neighbours
_SQUARE = 1e-9  # a cosine this near to 0 or 1 is a right angle, or none


def steps_of(name: str, part: Field, space: DesignSpace, fine: Domain, first: int) -> list[Step]:
    """The steps in their order: filter, symmetry, projection, closing, overhang. Collective.

    Args:
        name: The field's name in the design.
        part: Its settings.
        space: Its variables, on the root.
        fine: The finest mesh.
        first: Where the normal numbers of its etching start, among those of a variant.
    """
    what, comm, layout = f"the design {name!r}", fine.comm, fine.layout(part.on)
    steps: list[Step] = []
    radius = fine.ask(lambda mesh: _radius(what, part, mesh))
    if radius and part.filter == "helmholtz":
        helmholtz = HelmholtzFilter(fine, radius, part.on)
        steps.append(Linear(helmholtz.apply, helmholtz.pull_back))
    elif radius and not part.only_filtered:
        cone = DistributedMatrix(cone_rows(comm, space, radius, layout.numbers), layout)
        steps.append(Linear(cone.apply, cone.pull_back))
    planes = fine.ask(lambda mesh: _planes(what, part, mesh))
    along, upward = fine.ask(lambda mesh: _directions(what, part, mesh, planes))
    if planes or along is not None:
        mean = on_root(comm, lambda: symmetry(fine.data, part.on, planes, along))
        steps.append(OnRoot(mean, layout))
    if not part.sharpness:
        return steps
    whole = on_root(comm, lambda: _bounds(what, space))
    bounds = for_each_rank(comm, lambda own: whole.subset(own), layout.numbers)
    thresholds = _Thresholds(part, fine, radius, first)
    steps.append(Projection(bounds, part.sharpness, thresholds))
    if part.least_hole:
        back = 1 - thresholds(Variant("closed"))
        steps.append(Closing(steps[0], Projection(bounds, part.sharpness, lambda _: back)))
    if upward is not None:
        layers = partial(Layers, fine.data, part.on, upward, part.overhang)
        steps.append(OnRoot(on_root(comm, lambda: Printing(whole, layers().printed)), layout))
    return steps


def _bounds(what: str, space: DesignSpace) -> Bounds:
    require(
        space.bounded and space.free.any(),
        f"{what} is projected toward its bounds, so give it lower and upper.",
    )
    return Bounds.of(space)


class _Thresholds:
    """Where the projection of each variant has its step, for a rank's own values."""

    def __init__(self, part: Field, fine: Domain, radius: float, first: int) -> None:
        self._part, self._width = part, hat_width(radius, fine.summary.dimension)
        self._normals = slice(first, first + part.etching_normals)
        self._levels = {}
        if part.least_member:
            self._levels["eroded"] = eroded_threshold(part.least_member / self._width)
        if part.least_hole:
            self._levels["closed"] = 1 - eroded_threshold(part.least_hole / self._width)
        if self._levels:
            logger.info("the filter's radius is %g, and the thresholds %s", radius, self._levels)
        if isinstance(field := part.etching, RandomField):
            comm, own = fine.comm, fine.layout(part.on).numbers
            self._means = Rows.picking(own)
            if part.on == "vertices":
                means = on_root(comm, lambda: _means_at_vertices(fine.data))
                self._means = Rows.from_root(comm, means, own)
            self._expansion = DistributedField(field, fine).on(fine, self._means.columns)

    def __call__(self, variant: Variant) -> float | Vector:
        level, normals = self._levels.get(variant.edge, 0.5), variant.normals[self._normals]
        if not normals:
            return level
        return etched_threshold(level, self._depths(np.array(normals)) / self._width)

    def _depths(self, normals: Vector) -> Vector:
        etching = self._part.etching
        if not isinstance(etching, RandomField):
            assert etching is not None
            return np.array([value_at(etching, *normals)])
        return self._means.matrix @ self._expansion.values(normals)


def _means_at_vertices(mesh: Mesh) -> sparse.csr_array:
    """The matrix that gives each vertex the mean of the cells round it."""
    corners, cells = mesh.cells.ravel(), np.arange(len(mesh.cells)).repeat(mesh.cells.shape[1])
    return sparse.csr_array((1 / np.bincount(corners)[corners], (corners, cells)))


def _radius(what: str, part: Field, mesh: Mesh) -> float:
    """The filter's radius. A least size chooses the one that gives it the threshold 3/4."""
    sizes = [size for size in (part.least_member, part.least_hole) if size]
    if not sizes:
        return part.radius
    cell, natural = np.median(cell_widths(mesh)), max(sizes) / hat_width(1.0, mesh.dimension)
    require(
        min(sizes) >= _LEAST_CELLS * cell * (1 - 1e-9),
        f"{what}: a least size of {min(sizes):g} is under {_LEAST_CELLS:g} cells, which are"
        f" {cell:.3g} wide. Sizes are in the mesh's units; refine the mesh, or ask for more.",
    )
    require(
        max(sizes) < np.ptp(mesh.points, axis=0).max(),
        f"{what}: a least size of {max(sizes):g} is more than the whole body."
        " Sizes are in the mesh's units.",
    )
    require(
        not part.radius or part.radius >= natural / MOST_SIZE,
        f"{what}: a least size of {max(sizes):g} needs a radius of {natural / MOST_SIZE:.3g} or"
        f" more, not {part.radius:g}. Leave the radius out, and it is chosen.",
    )
    return part.radius or natural


def _planes(what: str, part: Field, mesh: Mesh) -> dict[int, float]:
    axes = AXES[: mesh.dimension]
    for axis, place in part.mirror.items():
        require(axis in axes, f"{what}: mirror takes the axes {', '.join(axes)}, not {axis!r}.")
        coordinates = mesh.points[:, axes.index(axis)]
        require(
            coordinates.min() < place < coordinates.max(),
            f"{what}: the mirror plane {axis} = {place:g} must cut the body, which reaches from"
            f" {coordinates.min():g} to {coordinates.max():g}.",
        )
    return {axes.index(axis): place for axis, place in part.mirror.items()}


def _directions(
    what: str, part: Field, mesh: Mesh, planes: dict[int, float]
) -> tuple[Vector | None, Vector | None]:
    """Those of extrusion and of printing, if they fit the mesh, the mirrors and one another."""
    along, upward = (
        None if given is None else unit_vector(given, mesh.dimension, f"{what}: {setting}")
        for setting, given in (("extrude", part.extrude), ("print_direction", part.print_direction))
    )
    require(
        mesh.dimension > 1 or (along is None and upward is None),
        f"{what}: extrude and print_direction need a mesh in two or three dimensions.",
    )
    if along is not None:
        cosines = np.abs([*along[list(planes)], *([] if upward is None else [along @ upward])])
        require(
            (np.minimum(cosines, 1 - cosines) < _SQUARE).all(),
            f"{what}: extrude must run along or across each mirror plane and the print_direction.",
        )
    require(
        upward is None or (np.abs(upward[list(planes)]) < _SQUARE).all(),
        f"{what}: the print_direction must lie in each mirror plane, or printing would break the"
        " symmetry.",
    )
    return along, upward
