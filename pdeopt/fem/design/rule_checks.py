"""Whether a finished part keeps the rules of manufacture that its field was given."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from pdeopt.core.arrays import Mask
from pdeopt.fem.design.geometry import cell_widths, unit_vector
from pdeopt.fem.design.overhang import Layers
from pdeopt.system.words import counted

if TYPE_CHECKING:
    from pdeopt.fem.design.part import Density

_CORE_GAP = 1.8  # in cells: centres of balls are neighbours up to a cube's diagonal


def check_least_sizes(density: Density, solid: Mask) -> list[str]:
    faults = []
    for setting, cells, fault in (
        ("least_member", solid, "a member thinner"),
        ("least_hole", ~solid, "a hole narrower"),
    ):
        size = getattr(density.settings, setting, 0.0)
        if size and (narrow := _narrow(density, cells, size) & density.free).any():
            faults.append(f"has {fault} than {size:g}{_where(density, narrow)}.")
    return faults


def check_overhang(density: Density, solid: Mask) -> list[str]:
    field, mesh = density.settings, density.mesh
    if (layers := _layers(density)) is None:
        return []
    hanging = solid & ~layers.borne(solid)
    if hanging.any() and not (layers.on_centres and field.on == "cells"):
        # Cells that do not follow the layers draw a slope only to within their own width.
        gaps = KDTree(mesh.centres[solid & ~hanging]).query(mesh.centres)[0]
        hanging &= gaps > cell_widths(mesh)
    if not hanging.any():
        return []
    return [f"overhangs by more than {field.overhang:g} degrees{_where(density, hanging)}."]


def borne(density: Density, solid: Mask) -> Mask:
    """The cells that a printer could add to a part; all of them if it is not printed."""
    layers = _layers(density)
    return np.ones_like(solid) if layers is None else layers.borne(solid)


def _layers(density: Density) -> Layers | None:
    field, mesh = density.settings, density.mesh
    if getattr(field, "print_direction", None) is None:
        return None
    direction = unit_vector(field.print_direction, mesh.dimension, "print_direction")
    return Layers(mesh, "cells", direction, field.overhang)


def _narrow(density: Density, cells: Mask, size: float) -> Mask:
    """Those of the cells that a ball of this diameter cannot reach or pass, to within a cell.

    The ball stays within the cells, but may stick out of the body.
    """
    if cells.all() or not cells.any():
        return np.zeros_like(cells)
    mesh = density.mesh
    centres, widths = mesh.centres, cell_widths(mesh)
    # Between centres a thickness is known to half a cell, and a radius to a quarter.
    room = KDTree(centres[~cells]).query(centres)[0]
    core = cells & (room >= size / 2 - widths / 4)
    if not core.any():
        return cells
    distances, nearest = KDTree(centres[core]).query(centres)
    # The reach is that into a cube's corner, which is no thin member.
    narrow = cells & (distances > size / 2 * math.sqrt(mesh.dimension) + widths / 2)
    # A neck is too short for that, but the balls on its two sides do not meet.
    pairs = KDTree(centres[core]).query_pairs(_CORE_GAP * np.median(widths), output_type="ndarray")
    links = sparse.coo_array((np.ones(len(pairs)), pairs.T), shape=(core.sum(),) * 2)
    sides = connected_components(links, directed=False)[1][nearest]
    touching = density.contacts.pairs[cells[density.contacts.pairs].all(axis=1)]
    narrow[touching[sides[touching[:, 0]] != sides[touching[:, 1]]]] = True
    return narrow


def _where(density: Density, cells: Mask) -> str:
    place = ", ".join(f"{x:.4g}" for x in density.mesh.centres[cells][0])
    return f" in {counted(int(cells.sum()), 'cell')}, as near ({place})"
