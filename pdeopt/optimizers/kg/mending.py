"""Newton steps that bring a promising design onto its equality constraints.

A long step along a curved equality always misses it a little. If such designs were discarded,
only steps too short to matter would count.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.optimize import LinearConstraint, minimize

from pdeopt.arrays import Vector
from pdeopt.optimizers.kg.evidence import Evidence, KGState, nearby_rows, violations

if TYPE_CHECKING:
    from pdeopt.problem import Problem

_MOST_CANDIDATES = 8


class Mend(NamedTuple):
    """A design where the linearized constraints hold, and how far it lies from its origin."""

    point: Vector
    length: float
    worst_case: float
    """Its objective if the whole move were uphill."""


def best_mend(state: KGState, problem: Problem, reach: float) -> Mend | None:
    """The most promising mend of the unmended rows that are infeasible but beat the best."""
    rows = state.answered[state.answered >= state.unmended]
    missing = violations(state.values[rows], state.errors[rows], problem).any(axis=1)
    rows = rows[missing & (state.infeasible | (state.values[rows, 0] < state.objective))]
    mends = (_mend(state, problem, row, reach) for row in rows[:_MOST_CANDIDATES])
    return min(filter(None, mends), key=lambda mend: mend.worst_case, default=None)


def _mend(state: KGState, problem: Problem, row: int, reach: float) -> Mend | None:
    """The nearest one, unless it lies out of reach or no longer beats the best."""
    point = state.points[row]
    fit = Evidence.fit(state, nearby_rows(state, row), "mending", True, None)
    values = np.array([warp(state.values[[row], k])[0] for k, warp in enumerate(fit.warps)])
    slopes = np.array([process.gradient(point[None])[0] for process in fit.processes])
    equality = np.array([constraint.equality for constraint in problem.constraints])

    # In units of the largest distance to a boundary, so that tiny misses are mended as well.
    norms = np.maximum(np.linalg.norm(slopes[1:], axis=1), 1e-100)
    distances, normals = values[1:] / norms, slopes[1:] / norms[:, None]
    unit = float(np.where(equality, np.abs(distances), distances).max())
    if not 0 < unit < reach:
        return None
    limits = -distances / unit
    found = minimize(
        lambda step: (step @ step / 2, step),
        np.zeros(point.size),
        jac=True,
        method="SLSQP",
        bounds=np.column_stack([-point, 1 - point]) / unit,
        constraints=[
            LinearConstraint(normals[rows], least[rows], limits[rows])
            for rows, least in ((equality, limits), (~equality, limits - np.inf))
            if rows.any()
        ],
    )
    step, undo = unit * found.x, fit.warps[0].undo
    length = float(np.linalg.norm(step))
    likely, worst = undo(values[0] + [slopes[0] @ step, np.linalg.norm(slopes[0]) * length])
    if not (found.success and length < reach and (state.infeasible or likely < state.objective)):
        return None
    return Mend(np.clip(point + step, 0, 1), length, worst)
