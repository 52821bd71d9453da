"""The design of a `PDE`: its parts, side by side in one vector on the finest mesh."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pdeopt.core.arrays import Array, Indices, Matrix, Vector
from pdeopt.core.design_space import DesignSpace
from pdeopt.fem.design.controls import at_knots
from pdeopt.fem.design.extension import extend
from pdeopt.fem.design.filters import cone_rows
from pdeopt.fem.design.free_form import FreeBoundary, FreeMotion
from pdeopt.fem.design.maps import ConstantMap, DesignMap, FieldMap
from pdeopt.fem.design.moving_mesh import Modes, MovingMesh
from pdeopt.fem.design.steps import NOMINAL, PullBack, Step, Variant
from pdeopt.fem.distribution.layout import Layout
from pdeopt.fem.distribution.root import from_root, on_root
from pdeopt.fem.distribution.rows import DistributedMatrix, Rows
from pdeopt.fem.distribution.transfers import restriction
from pdeopt.fem.domain import Domain
from pdeopt.meshes.mesh import Mesh
from pdeopt.models.mesh_model import NO_VARIABLES
from pdeopt.models.pde.data.declaration import Data
from pdeopt.models.pde.data.symbols import DataReader
from pdeopt.models.pde.declarations import Field, Parameters, Shape
from pdeopt.models.pde.manufacture import steps_of
from pdeopt.system.errors import InputError


class Design:
    """The variables, and their way to each mesh. All calls are collective.

    The root has the whole vector, whose fields are those of the finest mesh. A part with knots in
    time has its variables at one knot after another. Each rank has local variables: all parameters,
    and the values of the fields on its own cells or vertices. Those of a free-form shape stay on
    the root.

    Maps take the `physical` design. A cone filter that no other step follows is left to them: on
    each mesh it is one sparse matrix with the restriction, of which a rank holds its own rows.

    Args:
        parts: The parts of the design, by name.
        fine: The finest mesh.
        knots: The times of the knots, for each part that has any.
        duration: The model's, or 0.

    Attributes:
        space: The variables, on the root. On other ranks it has none.
        places: Where each part lies in the whole vector.
        local_places: Where each part lies among the local variables. Two empty ones may be equal,
            so compare them with `is`.
        local_size: The number of local variables.
        free: The free-form shapes by name; each is None off the root.
        random_size: How many normal numbers the etching errors of a `Variant` take.
    """

    def __init__(
        self,
        parts: dict[str, Parameters | Field],
        fine: Domain,
        knots: dict[str, Vector],
        duration: float,
    ) -> None:
        self.parts, self.fine, self.knots, self._comm = parts, fine, knots, fine.comm
        self.data = DataReader(fine)
        self.free = {
            name: on_root(self._comm, partial(_free_boundary, part, fine.data))
            for name, part in parts.items()
            if isinstance(part, Shape) and part.modes is None and part.boundary is not None
        }
        self._spaces = {name: on_root(self._comm, partial(self._space, name)) for name in parts}
        sizes = from_root(self._comm, lambda: [space.size for space in self._spaces.values()])
        self._sizes = dict(zip(parts, sizes, strict=True))
        self.places = _side_by_side({name: self._sizes[name] * self._times(name) for name in parts})
        self.space = on_root(self._comm, lambda: self._joined(duration)) or NO_VARIABLES

        numbers = {name: self._local_numbers(name) for name in parts}
        self.local_places = _side_by_side({name: own.size for name, own in numbers.items()})
        self.local_size = sum(own.size for own in numbers.values())
        size = max(place.stop for place in self.places.values())
        self._layout = Layout(self._comm, np.concatenate([*numbers.values()]), size)

        self._steps: list[tuple[slice, Step]] = []
        self.random_size = 0
        for name, part in parts.items():
            if isinstance(part, Field):
                steps = steps_of(name, part, self._spaces[name], fine, self.random_size)
                self._steps += [(p, step) for step in steps for p in self._places_at_knots(name)]
                self.random_size += part.etching_normals
        self._last, self._made, self._physical = np.zeros(0), (0, NOMINAL), np.zeros(0)
        self._pull_backs: list[tuple[slice, PullBack]] = []

    def physical(self, design: Vector, stage: int, variant: Variant = NOMINAL) -> Vector:
        """The local variables of the root's design after their steps.

        It is the same array for as long as it is the same.
        """
        known = from_root(self._comm, lambda: np.array_equal(design, self._last))
        if (stage, variant) != self._made or not known:
            values, pull_backs = np.array(self._layout.scatter(design), dtype=float), []
            for place, step in self._steps:
                values[place], pull_back = step(values[place].copy(), stage, variant)
                pull_backs.append((place, pull_back))
            if self._comm.rank == 0:
                self._last = design.copy()
            self._made, self._physical = (stage, variant), values
            self._pull_backs = pull_backs[::-1]
        return self._physical

    def pull_back(self, shares: Matrix) -> Matrix:
        """The gradients by the design, on the root, from each rank's by its last `physical` one."""
        for gradient in shares:
            for place, pull_back in self._pull_backs:
                gradient[place] = pull_back(gradient[place])
        return np.ascontiguousarray(self._layout.gather(shares.T).T)

    def maps(self, name: str, domain: Domain) -> list[DesignMap]:
        """How a part enters the forms on a mesh. The first map has its `symbol`, if it has one."""
        part = self.parts[name]
        if isinstance(part, Field):
            mapping = FieldMap(domain, part.on)
            rows = self._rows(name, part, domain, mapping.numbers)
            mapping.connect(DistributedMatrix(rows, self.fine.layout(part.on)))
            return [mapping]
        if name in self.free:
            motion = on_root(self._comm, lambda: FreeMotion.on(self.free[name], domain))
            return [MovingMesh(domain, motion)]
        constant = ConstantMap(domain, np.shape(part.start))
        if isinstance(part, Shape):
            modes = on_root(self._comm, lambda: Modes(_modes(name, part, domain.data)))
            return [constant, MovingMesh(domain, modes)]
        return [constant]

    def _times(self, name: str) -> int:
        return len(self.knots[name]) if name in self.knots else 1

    def _space(self, name: str) -> DesignSpace:
        part = self.parts[name]
        if isinstance(part, Shape) and name in self.free:
            return self.free[name].space(part.lower, part.upper)
        return _space(name, part, self.fine, self.data)

    def _joined(self, duration: float) -> DesignSpace:
        spaces = [
            at_knots(space, self.knots[name], duration) if name in self.knots else space
            for name, space in self._spaces.items()
        ]
        labels = np.arange(sum(space.size for space in spaces))
        for name, place in self.places.items():
            if isinstance(self.parts[name], Field | Shape):
                labels[place] = place.start
            elif name in self.knots:
                labels[place] = place.start + (labels[place] - place.start) % self._sizes[name]
        if len(spaces) == 1:
            return replace(spaces[0], labels=labels)
        columns = ((s.start, s.lower, s.upper, s.weights) for s in spaces)
        start, lower, upper, weights = map(np.concatenate, zip(*columns, strict=True))
        return DesignSpace(start, lower, upper, weights, None, labels)

    def _local_numbers(self, name: str) -> Indices:
        part, size = self.parts[name], self._sizes[name]
        if isinstance(part, Field):
            own = self.fine.layout(part.on).numbers
        else:
            own = np.arange(0 if name in self.free and self._comm.rank else size)
        firsts = self.places[name].start + size * np.arange(self._times(name))
        return np.add.outer(firsts, own).ravel()

    def _places_at_knots(self, name: str) -> list[slice]:
        place = self.local_places[name]
        ends = np.linspace(place.start, place.stop, self._times(name) + 1).round().astype(int)
        return [*map(slice, ends[:-1].tolist(), ends[1:].tolist())]

    def _rows(self, name: str, part: Field, domain: Domain, numbers: Indices) -> Rows:
        """Those of a rank's values on a mesh, in the map from the field on the finest."""
        comm, space = self._comm, self._spaces[name]
        filtered = part.radius and part.filter == "cone" and part.only_filtered
        if domain is self.fine and filtered:
            return cone_rows(comm, space, part.radius, numbers)
        if domain is self.fine:
            return Rows.picking(numbers)
        rows = restriction(self.fine, domain, numbers, part.on)
        if not filtered:
            return rows
        cone = cone_rows(comm, space, part.radius, rows.columns)
        return Rows(rows.matrix @ cone.matrix, cone.columns)


def _side_by_side(sizes: dict[str, int]) -> dict[str, slice]:
    ends = np.cumsum([0, *sizes.values()]).tolist()
    return dict(zip(sizes, map(slice, ends, ends[1:]), strict=True))


def _free_boundary(shape: Shape, mesh: Mesh) -> FreeBoundary:
    assert shape.boundary is not None
    return FreeBoundary(mesh, shape.boundary, shape.sliding, shape.smoothing)


def _space(name: str, part: Parameters | Field, domain: Domain, data: DataReader) -> DesignSpace:
    mesh = domain.data
    try:
        if isinstance(part, Parameters):
            return DesignSpace.of(part.start, part.lower, part.upper)
        on_cells = part.on == "cells"
        points, volumes = (
            (mesh.centres, mesh.volumes) if on_cells else (mesh.points, mesh.vertex_volumes)
        )
        start, lower, upper = (
            data.profile(p, "its data", on_cells) if isinstance(p, Data) else _profile(p, points)
            for p in (part.start, part.lower, part.upper)
        )
        for where, value in part.fixed.items():
            fixed = domain.covered(where, on_cells)
            lower[fixed] = upper[fixed] = value
        return DesignSpace.of(start, lower, upper, volumes, points)
    except ValueError as error:
        raise InputError(f"the design {name!r}: {error}") from None


def _profile(profile: Any, points: Matrix) -> Vector:
    return np.full(len(points), profile(points.T) if callable(profile) else profile, dtype=float)


def _modes(name: str, shape: Shape, mesh: Mesh) -> Array:
    """The displacements of a shape, (parameters, nodes, dimension)."""
    assert shape.modes is not None
    count = np.size(shape.start)
    try:
        given = [
            [_profile(axis, mesh.nodes) for axis in mode] for mode in shape.modes(mesh.nodes.T)
        ]
        modes = np.array(given).transpose(0, 2, 1)
    except (TypeError, ValueError, IndexError) as error:
        modes, remark = np.zeros(0), f" ({error})"
    else:
        remark = f", not {len(modes)} with {modes.shape[2]}"
    if modes.shape != (count, *mesh.nodes.shape):
        raise InputError(
            f"the modes of {name!r} must be a NumPy function of x that returns a list of {count}"
            f" displacements with {mesh.dimension} components each{remark}."
        )
    if shape.boundary is not None:
        modes = extend(mesh, modes, shape.boundary, shape.sliding)
    if not np.isfinite(modes).all():
        raise InputError(f"the modes of {name!r} hold a NaN or an infinity.")
    return modes
