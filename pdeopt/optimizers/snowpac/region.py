"""SNOWPAC's trust region: the estimates so far, their smoothing, the nodes and the radius."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from pdeopt.arrays import Indices, Mask, Matrix, Vector
from pdeopt.errors import RunError
from pdeopt.optimizers.base import State
from pdeopt.optimizers.snowpac.inner_path import InnerPath
from pdeopt.surrogates.interpolation import Interpolation
from pdeopt.surrogates.smoothing import Smoother

if TYPE_CHECKING:
    from pdeopt.evaluator import Evaluator
    from pdeopt.optimizers.snowpac.snowpac import SNOWPAC
    from pdeopt.uncertainty.estimators import Estimator

_POISED = 50.0
_MOST_NODES = 120  # or 4 n + 1: a full quadratic in many variables takes too long to renew
_MOST_SMOOTHED = 300
_PROBE_SPACING, _PROBES = 1e-5, 3
_ATTEMPTS = 12


@dataclass(kw_only=True)
class SNOWPACState(State):
    """`points` are offsets from `origin` in units of each variable's span. Each has a row of `raw`
    estimates with their standard `errors` (NaN if unknown), of smoothed `values`, and of `doubts`:
    the errors e of these, two standard errors."""

    origin: Vector
    radius: float
    points: Matrix
    raw: Matrix
    errors: Matrix
    values: Matrix
    doubts: Matrix
    noise: Vector
    """Each output's standard error where the estimator cannot tell it."""
    units: Vector
    """Each output's change over one span, at the start."""
    path: Vector
    nodes: list[int] = field(default_factory=list)
    centre: int = 0
    last_step: float = 1.0
    hyperparameters: dict[str, Vector] = field(default_factory=dict)
    fitted_at: int = 0
    effort: int = 1
    """The factor by which the default number of common samples has grown."""


class Region:
    """The operations on a state for one step. Arrays are replaced, never written into."""

    def __init__(
        self, method: SNOWPAC, estimator: Estimator, state: SNOWPACState, evaluator: Evaluator
    ) -> None:
        self.method, self.estimator, self.state, self.evaluator = (
            method,
            estimator,
            state,
            evaluator,
        )
        self.space = space = evaluator.problem.space
        self._lower = (space.lower - state.origin) / space.span
        self._upper = (space.upper - state.origin) / space.span
        self._largest = 1.0 if space.bounded else 1e6

    @property
    def noisy(self) -> bool:
        return bool(self.state.doubts[self.state.centre, self._relevant(self.state.nodes)].any())

    @property
    def standard_errors(self) -> Matrix:
        return np.where(np.isnan(self.state.errors), self.state.noise, self.state.errors)

    @property
    def scales(self) -> Vector:
        """The size of each output that counts as one: its slope here, or a constraint's slack."""
        state = self.state
        if self.method.published:
            return state.units
        here = state.values[state.centre]
        distances = np.maximum(np.linalg.norm(self._steps(state.nodes), axis=1), 1.0) * state.radius
        slopes = np.max(np.abs(state.values[state.nodes] - here) / distances[:, None], axis=0)
        slopes[1:] = np.maximum(slopes[1:], -here[1:])
        return np.where(slopes > 0, slopes, state.units)

    def values(self, rows: int | list[int]) -> Matrix:
        """Smoothed values, with the constraints raised by the margin."""
        errors = self.state.doubts[self.state.centre, 1:] / 2
        return self.state.values[rows] + np.append(0.0, self.method.margin * errors)

    def design(self, points: Matrix) -> Matrix:
        return self.space.clip(self.state.origin + points * self.space.span)

    def begin(self) -> None:
        """Evaluate the centre and a step along each variable, and learn the units and the noise."""
        state, size = self.state, self.space.size
        self.evaluator.reserve((size + 1) * self.estimator.cost(self.evaluator.problem))
        centre = self._first_centre()
        ahead, behind = self._upper - centre, self._lower - centre
        inward = np.where(ahead >= np.minimum(state.radius, -behind), 1.0, -1.0)
        state.nodes, missing = [0], np.arange(size)
        for attempt in range(_ATTEMPTS):
            # After a failure, a shorter step to the other side if there is room for it.
            moves = inward * state.radius * (-0.7) ** attempt
            if attempt % 2:
                moves = np.where((behind <= moves) & (moves <= ahead), moves, -moves)
            found = self._evaluate(centre + np.diag(np.clip(moves, behind, ahead))[missing])
            state.nodes += [index for index in found if index is not None]
            missing = missing[[index is None for index in found]]
            if not missing.size:
                break
        else:
            raise RunError(f"snowpac cannot move variable {missing[0]}: every evaluation failed.")

        units = np.linalg.norm(state.raw[1:] - state.raw[0], axis=0) / state.radius
        units = np.where(units > 0, units, np.abs(state.raw[0]))
        state.units = np.where(units > 0, units, 1.0)
        self._probe_noise(centre, inward)
        state.doubts = 2 * self.standard_errors

    def subproblem(self) -> InnerPath:
        state = self.state
        models = self._interpolation().fit(self.values(state.nodes))
        path = state.path * state.radius**2 * self.scales[1:]
        return InnerPath(models, path, *self._box(), 1e-6 if self.noisy else 1e-9)

    def try_step(self, step: Vector) -> int | None:
        """Evaluate and smooth. Returns the new point's number, or None if it failed."""
        index = self._evaluate(self._points(step[None]))[0]
        if index is not None:
            self._smooth([*self.state.nodes, index])
        return index

    def add_node(self, index: int, as_centre: bool) -> None:
        """Add the point to the nodes, or let it displace the one with the largest w_j |l_j|."""
        state, size = self.state, self.space.size
        before, step = self._interpolation(), self._steps([index])[0]
        most = min((size + 1) * (size + 2) // 2, max(_MOST_NODES, 4 * size + 1))
        # Noise, and far less so round-off, is magnified by a node that lies close to the others.
        least = 0.1 if self.noisy else 1e-4
        if len(state.nodes) < most and before.novelty(step) > least**2:
            state.nodes.append(index)
        else:
            sizes = np.abs(before.lagrange(step[None])[0])
            merits = np.where(sizes * before.weights > least, sizes * before.weights, 0.0)
            if not as_centre:
                merits[state.nodes.index(state.centre)] = 0.0
            if merits.any() or as_centre:
                state.nodes[int(np.argmax(merits if merits.any() else sizes))] = index
        if as_centre:
            state.centre = index

    def resize(self, factor: float) -> None:
        """Scale the radius, but not below the noise floor lambda sqrt(e_max)."""
        state = self.state
        errors = (state.doubts[state.centre] / self.scales)[self._relevant(state.nodes)]
        floor = self.method.noise_floor * math.sqrt(errors.max())
        if not self.method.published:
            floor = min(floor, 1.4 * state.radius, 1.0)
        state.radius = min(self._largest, max(factor * state.radius, floor))

    def well_poised(self) -> bool:
        keep = self.state.nodes.index(self.state.centre)
        return self._interpolation().worst_node(*self._box(), keep)[2] <= _POISED

    def repair(self, factor: float) -> bool:
        """Resize, mend the geometry, and under noise feed the process. False if a node failed."""
        state, size = self.state, self.space.size
        self.resize(factor)
        steps, keep, places = self._steps(state.nodes), state.nodes.index(state.centre), []
        # The geometry does not depend on values, so all new points go out as one batch.
        for _ in range(max(2, int(math.sqrt(size)))):
            place, step, badness = Interpolation(steps).worst_node(*self._box(), keep)
            if badness <= _POISED:
                break
            steps[place] = step
            places += [place] * (place not in places)
        wanted = steps[places]
        if self.noisy and (self.method.published or not places):
            extra = self.evaluator.rng.normal(0.0, 0.2, size)
            if not self.method.published:
                extra /= np.linalg.norm(extra)  # the rim tells most about the slope
            wanted = np.vstack([wanted, extra])
        if not len(wanted):
            return True
        found = self._evaluate(self._points(wanted))
        for place, index in zip(places, found, strict=False):
            state.nodes[place] = state.nodes[place] if index is None else index
        spare = [index for index in found[len(places) :] if index is not None]
        self._smooth(state.nodes + spare)
        if spare and not self.method.published:
            self.add_node(spare[0], as_centre=False)
        return None not in found[: len(places)]

    def _relevant(self, rows: list[int]) -> Mask:
        """The objective, and the constraints that are not far from binding at these points."""
        raw, errors = self.state.raw[rows], self.standard_errors[rows]
        relevant = np.max(raw + 4 * errors, axis=0) + np.ptp(raw, axis=0) > 0
        relevant[0] = True
        return relevant | self.method.published

    def _first_centre(self) -> Vector:
        """The start, or if that fails a random point ever further from it."""
        centre = np.zeros(self.space.size)
        for attempt in range(_ATTEMPTS):
            if self._evaluate(centre[None])[0] is not None:
                return centre
            jump = (
                self.state.radius * 1.3**attempt * self.evaluator.rng.standard_normal(centre.size)
            )
            centre = np.clip(jump, self._lower, self._upper)
        raise RunError("snowpac found no design near the start that can be evaluated.")

    def _steps(self, indices: list[int]) -> Matrix:
        state = self.state
        return (state.points[indices] - state.points[state.centre]) / state.radius

    def _points(self, steps: Matrix) -> Matrix:
        points = self.state.points[self.state.centre] + self.state.radius * steps
        return np.clip(points, self._lower, self._upper)

    def _box(self) -> tuple[Vector, Vector]:
        here, radius = self.state.points[self.state.centre], self.state.radius
        return (self._lower - here) / radius, (self._upper - here) / radius

    def _interpolation(self) -> Interpolation:
        return Interpolation(self._steps(self.state.nodes))

    def _evaluate(self, points: Matrix) -> list[int | None]:
        state, estimator = self.state, self.estimator
        found = estimator.estimate(self.evaluator, self.design(points))
        good = np.isfinite(found.values).all(axis=1)
        numbers = len(state.points) + np.cumsum(good) - 1
        # The error that common samples leave is the same at neighbouring designs: it is not noise.
        errors = np.full_like(found.errors, np.nan) if estimator.shares_samples else found.errors
        state.points = np.vstack([state.points, points[good]])
        state.raw = np.vstack([state.raw, found.values[good]])
        state.values = np.vstack([state.values, found.values[good]])
        state.errors = np.vstack([state.errors, errors[good]])
        state.doubts = np.vstack([state.doubts, 2 * self.standard_errors[len(state.doubts) :]])
        return [int(number) if ok else None for number, ok in zip(numbers, good, strict=True)]

    def _probe_noise(self, centre: Vector, inward: Vector) -> None:
        """Where errors are unknown, take the scatter about a line too short for any curvature."""
        state, problem = self.state, self.evaluator.problem
        shared = self.estimator.shares_samples
        if shared and problem.gradients == "exact":
            return
        unknown = np.isnan(state.errors).any(axis=0)
        if problem.noise is not None and not shared:
            state.noise = np.append(problem.noise, state.noise[1:])
            unknown[0] = False
        if not unknown.any():
            return
        line = centre + _PROBE_SPACING * np.outer(np.arange(1, _PROBES + 1), inward)
        rows = [0, *(index for index in self._evaluate(line) if index is not None)]
        along = (state.points[rows] - centre) @ inward / _PROBE_SPACING
        terms = np.vander(along, 2 if problem.repeatable else 1)
        changes = state.raw[rows] - state.raw[0]
        scatter = changes - terms @ np.linalg.lstsq(terms, changes, rcond=None)[0]
        noise = np.linalg.norm(scatter, axis=0) / math.sqrt(max(len(rows) - terms.shape[1], 1))
        state.noise = np.where(unknown, np.where(noise > 1e-7 * state.units, noise, 0), state.noise)

    def _smooth(self, targets: list[int]) -> None:
        """Renew the values at the targets, from a Gaussian process for each noisy output."""
        state, method, size = self.state, self.method, self.space.size
        if method.smoothing == "none" or not state.doubts[state.centre].any():
            return
        distances = np.linalg.norm(state.points - state.points[state.centre], axis=1)
        nearest = np.argsort(distances, kind="stable")[:_MOST_SMOOTHED]
        near = np.union1d(nearest[distances[nearest] <= 3 * state.radius], targets)
        if len(near) < size + 3:
            return
        smoother, rows, scales = (
            Smoother(state.points[near]),
            np.searchsorted(near, targets),
            self.scales,
        )
        period = 5 * size if method.published else max(size + 1, len(near) // 4)
        refit = len(state.points) >= state.fitted_at + period
        if refit:
            state.fitted_at = len(state.points)
        values, doubts, errors = state.values.copy(), state.doubts.copy(), self.standard_errors
        for output in np.flatnonzero(errors[near].any(axis=0) & self._relevant(targets)).tolist():
            raw, variances = state.raw[near, output], errors[near, output] ** 2
            if not method.published:  # an error from few samples is itself noisy
                variances = (variances + variances.mean()) / 2
            known = state.hyperparameters.get(str(output))
            if refit and self._learns_noise(output, near):
                known, noise = smoother.fit_with_noise(raw, state.noise[output], known)
                state.noise = np.where(np.arange(len(scales)) == output, noise, state.noise)
                variances = np.full(len(near), noise**2)
            elif refit or known is None:
                known = smoother.fit(raw, variances, known)
            state.hyperparameters[str(output)] = known
            values[targets, output], doubts[targets, output] = smoother.smooth(
                raw, variances, known, rows, method.smoothing, scales[output]
            )
        state.values, state.doubts = values, doubts

    def _learns_noise(self, output: int, near: Indices) -> bool:
        given = output == 0 and self.evaluator.problem.noise is not None
        enough = len(near) >= 3 * (self.space.size + 2)
        return enough and not given and bool(np.isnan(self.state.errors[near, output]).all())
