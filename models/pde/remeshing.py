"""The meshes on which a free-form shape is solved: the given ones, or new ones made at an anchor.

An anchor is a design. It alone decides the meshes, so an outcome depends on its request alone.
"""

from __future__ import annotations

import gc
import logging
import warnings
from collections.abc import Callable
from functools import partial
from hashlib import sha256
from itertools import repeat
from typing import TYPE_CHECKING, Any

import numpy as np

from pdeopt.core.arrays import Indices, Matrix, Vector
from pdeopt.fem.design.free_form import RefilledDomain
from pdeopt.fem.distribution.root import for_each_rank, from_root, on_root
from pdeopt.fem.domain import Domain
from pdeopt.meshes.mesh import Mesh
from pdeopt.meshes.meshing.refill import Refill, refill
from pdeopt.meshes.quality import evenness, kept_quality
from pdeopt.models.pde.data.declaration import Data
from pdeopt.models.pde.declarations import Field
from pdeopt.models.pde.design import Design
from pdeopt.models.pde.level import Level, needs_ghosts
from pdeopt.system.errors import InputError, SolveError
from pdeopt.system.logs import timed
from pdeopt.system.signals import stop_reason
from pdeopt.uncertainty.fields import Expansion

if TYPE_CHECKING:
    from pdeopt.models.pde.model import PDE

logger = logging.getLogger(__name__)

_LEAST_QUALITY = 0.4  # of the worst cell: in the plane, a stretch of about 5 to 1
_THIN, _MOST_THIN = 0.2, 0.05  # an evenness, and a share of cells below it that is no accident
_KEPT_ANCHORS = 2  # the search's, and that of a design judged beside it


class Remesher:
    """Gives the levels for an anchor. All calls are collective; designs count on the root.

    Args:
        model: It has a free-form shape.
        design: Its design.
        levels: Those on the given meshes.
        expansion: That of a named random field, on some cells of one of the given meshes.
    """

    def __init__(
        self,
        model: PDE,
        design: Design,
        levels: list[Level],
        expansion: Callable[[Domain, str, Indices], Expansion],
    ) -> None:
        self._model, self._design, self._comm = model, design, design.fine.comm
        self._given, self._expansion = levels, expansion
        (name,) = design.free
        self._place = design.places[name]
        self._hindrance = from_root(
            self._comm, lambda: _hindrance(model, [level.domain.data for level in levels])
        )
        self._made: dict[bytes, list[Level]] = {}
        self._warned = False

    def levels(self, anchor: Vector) -> list[Level]:
        """New ones if the given meshes are poor at the anchor, and new ones can be made."""
        key = from_root(self._comm, lambda: sha256(anchor[self._place].tobytes()).digest())
        levels = self._made.pop(key, None)
        if levels is None:
            poor = self._quality(self._given, anchor) < _LEAST_QUALITY
            levels = self._new_levels(anchor) if poor else self._given
        self._made[key] = levels
        if (
            len(self._made) > _KEPT_ANCHORS
            and self._made.pop(next(iter(self._made))) is not self._given
        ):
            gc.collect()  # a level holds factors and communicators, in cycles of references
        return levels

    def next_anchor(self, design: Vector, anchor: Vector) -> Vector:
        """The design if it has better meshes than the anchor's poor ones, and else the anchor."""
        try:
            quality = self._quality(self.levels(anchor), design)
            if quality < _LEAST_QUALITY <= self._quality(self.levels(design), design):
                logger.info("the quality of a cell has fallen to %.2g: meshing anew", quality)
                return design
        except SolveError:  # the outline crosses itself, which the next solve reports
            pass
        return anchor

    def _quality(self, levels: list[Level], design: Vector) -> float:
        qualities = (kept_quality(own.domain.data, self._nodes(own, design)) for own in levels)
        return from_root(self._comm, lambda: min(qualities))

    def _nodes(self, level: Level, design: Vector) -> Matrix:
        assert level.shape is not None
        return level.shape.points_at(design[self._place])

    @timed("making meshes")
    def _new_levels(self, anchor: Vector) -> list[Level]:
        comm = self._comm
        moved = [on_root(comm, partial(self._nodes, level, anchor)) for level in self._given]
        refills: Any = self._hindrance or on_root(comm, lambda: self._refills(moved))
        if hindrance := from_root(comm, lambda: isinstance(refills, str) and refills):
            if not self._warned and not comm.rank:
                warnings.warn(
                    f"the shape has distorted some cells badly, and the body cannot be meshed anew,"
                    f" since {hindrance}. The old mesh stays in use: look at it before you trust"
                    " the result.",
                    stacklevel=1,
                )
            self._warned = True
            return self._given
        levels = []
        for old, nodes, new in zip(self._given, moved, refills or repeat(None), strict=False):
            ghosts, parameters = needs_ghosts(self._model), anchor[self._place].copy()
            domain = RefilledDomain(old.domain, nodes, new, parameters, ghosts)
            carried = partial(self._carried, old.domain, new)
            levels.append(Level(self._model, domain, self._design, carried))
        return levels

    def _carried(self, old: Domain, new: Refill, name: str, cells: Indices) -> Expansion:
        """A random field on new cells: each has the value of the old one that it lies in."""
        parents = for_each_rank(self._comm, lambda own: new.parents[own], cells)
        return self._expansion(old, name, parents)

    def _refills(self, moved: list[Matrix]) -> list[Refill] | str:
        """A new mesh for each level, or why there is none."""
        # A place that names a moving boundary also has the cells along it.
        loose = frozenset(self._model.places) & next(iter(self._design.free.values())).names
        meshes = [level.domain.data for level in self._given]
        try:
            return [refill(mesh, nodes, loose) for mesh, nodes in zip(meshes, moved, strict=True)]
        except InputError as error:
            return str(error).rstrip(".")
        except KeyboardInterrupt:
            if not stop_reason():
                raise
            return self._refills(moved)  # the signal has ended gmsh; the run stops in good order


def _hindrance(model: PDE, meshes: list[Mesh]) -> str:
    """Why this model can have no new meshes, if so."""
    values = [v for u in model.declared_unknowns for v in (u.initial, *u.dirichlet.values())]
    if any(isinstance(part, Field) for part in model.design.values()):
        return "a Field of the design lives on its cells"
    if any(isinstance(value, Data) for value in (*values, *model.inputs.values())):
        return "Data have been placed on its cells"
    if not all(mesh.reference.simplex for mesh in meshes):
        return "its cells are not triangles or tetrahedra"
    if any(np.mean(evenness(mesh) < _THIN) > _MOST_THIN for mesh in meshes):
        return "it has layers of thin cells, which would be lost"
    return ""
