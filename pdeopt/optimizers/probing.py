"""What values alone tell about a design: each variable's length, the noise, and the slopes."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pdeopt.core.arrays import Array, Mask, Matrix, Vector
from pdeopt.core.design_space import DesignSpace
from pdeopt.core.optimality import optimality

if TYPE_CHECKING:
    from pdeopt.core.evaluator import Evaluator
    from pdeopt.core.problem import Problem
    from pdeopt.optimizers.base import State

FIRST_PROBE = 0.1
"""Of a variable's length: far enough to show curvature, and near enough to be of this design."""
DIFFERENCE_STEP = 1e-5
"""Of a variable's length: near the cube root of round-off, the best for a central difference."""

_WIDEST_RANGE = 100  # times the start's size, at least 1; a wider range only says "far away"
_START_UNCERTAINTY = 10  # starts within this factor above the median share one length
_SMALL_START = 1e-2  # of a length: such a start may tell that the variable is in a small unit
_MOST_PROBED_ALONE = 8  # doubtful variables; more are moved together, by their orders of size

_ROUNDS = 6  # of probes: with the factors below they span many orders
_GROWTH, _MOST_GROWTHS = 30.0, 4  # a variable that shows nothing even then has no effect here
_RETREAT = 0.3  # after a failure to both sides
_FAINT = 1e-3  # of an output's size; a straight line that changes less hardly begins to matter
_EXCESSIVE = 100  # times the objective's size; such a change has left all that a model can follow
_LEAST_CUT, _MOST_CUT = 0.3, 1e-3  # of a probe, which is cut as if the change were quadratic
_VISIBLE = 4  # deviations of the noise
_ROUND_OFF = 1e-11  # of a value; a smaller change has too few digits for a slope
_NOISY_ZERO = 10  # deviations; a smaller value has no size to speak of
_ROUGHNESS = 3 / FIRST_PROBE  # the optimality of a design a few tolerances from the optimum
_SHORTEST_SIDE = 4  # a move that a bound cuts to under one in so many goes to the other side


class AxisProbes(NamedTuple):
    """Two `moves` (2, n) of each variable, and the `changes` (2, n, outputs) that they made.

    `lengths` are those that the moves were meant to have; a bound may have cut them short.
    """

    lengths: Vector
    moves: Matrix
    changes: Array

    @property
    def secants(self) -> Array:
        return self.changes / self.moves[:, :, None]

    @property
    def slopes(self) -> Matrix:
        """(outputs, n), exact for a quadratic. Where one move failed, the other's secant."""
        (a, b), (first, second) = self.moves[:, :, None], self.secants
        both = (first * b - second * a) / (b - a)
        return np.where(np.isnan(both), np.fmax(first, second), both).T


@dataclass(frozen=True)
class Probe:
    """The outputs about one design, as a function of the offset from it.

    Args:
        outputs: From offsets (k, n) to the objective and the constraints (k, 1 + m); NaN if failed.
        here: The outputs without an offset.
        below: The offsets to the lower bounds.
        above: The offsets to the upper bounds.
    """

    outputs: Callable[[Matrix], Matrix]
    here: Vector
    below: Vector
    above: Vector

    @classmethod
    def at(
        cls, design: Vector, here: Vector, space: DesignSpace, values: Callable[[Matrix], Matrix]
    ) -> Probe:
        """From a function of whole designs."""
        below, above = space.lower - design, space.upper - design
        return cls(lambda offsets: values(space.clip(design + offsets)), here, below, above)

    def axes(self, lengths: Vector, which: Mask | None = None) -> AxisProbes:
        """Move each variable, or those in `which`, to both sides, in one batch."""
        rows = np.arange(lengths.size) if which is None else np.flatnonzero(which)
        moves = two_moves(lengths, self.below, self.above)
        offsets = np.zeros((2, rows.size, lengths.size))
        offsets[:, np.arange(rows.size), rows] = moves[:, rows]
        changes = np.full((2, lengths.size, self.here.size), np.nan)
        found = self.outputs(offsets.reshape(-1, lengths.size))
        changes[:, rows] = (found - self.here).reshape(2, rows.size, -1)
        return AxisProbes(lengths.copy(), moves, changes)

    def fitted_axes(self, lengths: Vector, noise: Vector) -> AxisProbes:
        """The same, at lengths at which the function shows its shape.

        A move is shortened while it fails or changes the objective out of all proportion, and is
        lengthened while it hardly changes any output. `noise` holds the outputs' deviations.
        """
        found, due = None, np.ones(lengths.size, dtype=bool)
        growths, level = np.zeros(lengths.size), np.abs(self.here)
        for _ in range(_ROUNDS):
            new = self.axes(lengths, due)
            failed = np.isnan(new.changes).any(axis=2).all(axis=0)
            sizes = np.abs(np.nan_to_num(new.changes)).max(axis=0)
            hidden = sizes <= _VISIBLE * noise + _ROUND_OFF * level
            # A longer move that fails or still shows nothing is no better than the first.
            kept = due & ~((growths > 0) & hidden.all(axis=1))
            found = found or new
            found.lengths[kept], found.moves[:, kept] = lengths[kept], new.moves[:, kept]
            found.changes[:, kept] = new.changes[:, kept]

            straight = np.ptp(new.secants, axis=0) < np.abs(new.secants).max(axis=0) / 2
            rises, usual = sizes[:, 0], max(level[0], _VISIBLE * noise[0]) or np.inf
            excessive = ~straight[:, 0] & (rises > _EXCESSIVE * usual)
            factors = np.where(due & failed & (growths <= 0), _RETREAT, 1.0)
            factors[excessive] = np.clip(np.sqrt(usual / rises[excessive]), _MOST_CUT, _LEAST_CUT)
            growths[factors < 1] = -1  # what was too long is never lengthened
            faint = (hidden | (straight & (sizes < _FAINT * level))).all(axis=1) & ~failed
            grows = faint & (growths >= 0) & (growths < _MOST_GROWTHS)
            grows &= _GROWTH * lengths <= self.above - self.below
            factors[grows], growths = _GROWTH, growths + grows
            lengths, due = lengths * factors, factors != 1
            if not due.any():
                break
        assert found is not None
        return found

    def scatter(self, lengths: Vector, count: int, sloped: bool) -> tuple[Vector, Vector]:
        """The outputs' noise and their mean, from `count` more values on a very short line.

        With `sloped` the scatter is taken about a line, for noise that repeats at equal designs.
        """
        move = DIFFERENCE_STEP * lengths * np.where(self.above >= -self.below, 1.0, -1.0)
        places = np.arange(count + 1.0)
        changes = np.vstack([self.here, self.outputs(np.outer(places[1:], move))]) - self.here
        good = np.isfinite(changes).all(axis=1)
        terms = np.vander(places[good], 1 + sloped)
        fitted = terms @ np.linalg.lstsq(terms, changes[good], rcond=None)[0]
        freedom = max(good.sum() - terms.shape[1], 1)
        noise = np.linalg.norm(changes[good] - fitted, axis=0) / math.sqrt(freedom)
        return noise, self.here + fitted[0]

    def optimality(self, problem: Problem, design: Vector, lengths: Vector) -> float:
        """The shared test, on central differences. Longer secants tell what a large slope is."""
        lengths = np.maximum(lengths, FIRST_PROBE * np.abs(design - problem.space.start))
        slopes = self.axes(DIFFERENCE_STEP * lengths).slopes
        large = np.nan_to_num(np.fmin(*np.abs(self.axes(FIRST_PROBE * lengths).secants))).T
        return optimality(problem, design, self.here, slopes, large)


def conclude(state: State, optimality: float, tolerance: float, reason: str) -> None:
    """End the run. A `tolerance` that the user has loosened lets a design be that much rougher."""
    state.conclude(0.0 if optimality <= _ROUGHNESS * tolerance else optimality, reason)


def noise_level(value: float, noise: float) -> float:
    """The size of a value, with which its noise may scale."""
    return float(max(abs(value), _NOISY_ZERO * noise))


def for_trials(evaluator: Evaluator) -> Evaluator:
    """The same evaluator and ledger, for designs that the method can step back from."""
    trying = copy.copy(evaluator)
    vars(trying)["evaluate"] = partial(evaluator.evaluate, trial=True)
    return trying


def two_moves(lengths: Vector, below: Vector, above: Vector) -> Matrix:
    """To both sides; or where a bound is near, a whole and a half move to the other."""
    ahead, behind = np.minimum(lengths, above), np.maximum(-lengths, below)
    first = np.where(ahead >= -behind, ahead, behind)
    second = np.where(ahead >= -behind, behind, ahead)
    cut = _SHORTEST_SIDE * np.abs(second) < np.abs(first)
    return np.array([first, np.where(cut, first / 2, second)])


def telling_ranges(space: DesignSpace) -> Mask:
    """Which variables have a range that is near enough to be their length."""
    return space.upper - space.lower <= _WIDEST_RANGE * np.maximum(np.abs(space.start), 1.0)


def own_lengths(space: DesignSpace) -> Vector:
    """Each variable's range if that is telling, or else its start's size, and 1 for 0."""
    size = np.abs(space.start)
    return np.where(telling_ranges(space), space.upper - space.lower, np.where(size > 0, size, 1.0))


def shared_lengths(space: DesignSpace) -> Vector:
    """For methods that learn no length: a start is a rough guide, so like ones share a length."""
    lengths, untold = space.upper - space.lower, ~telling_ranges(space)
    if untold.any():
        sizes = np.maximum(np.abs(space.start[untold]), 1.0)
        lengths[untold] = np.maximum(sizes / _START_UNCERTAINTY, np.median(sizes))
    return lengths


def doubtful_lengths(space: DesignSpace) -> Mask:
    """Where the start or the range differs from the shared length by orders. Never in a field."""
    far = np.isfinite(space.upper - space.lower) & ~telling_ranges(space)
    return (_small_starts(space) | far) & (space.points is None)


def _small_starts(space: DesignSpace) -> Mask:
    return (space.start != 0) & (np.abs(space.start) < _SMALL_START * shared_lengths(space))


def probed_lengths(space: DesignSpace, probe: Probe) -> Vector:
    """The shared lengths, with the doubtful ones corrected by a `probe` at the start."""
    lengths, doubtful = shared_lengths(space), np.flatnonzero(doubtful_lengths(space))
    if not doubtful.size:
        return lengths
    keys = doubtful
    if doubtful.size > _MOST_PROBED_ALONE:
        keys = np.floor(np.log10(own_lengths(space) / lengths))[doubtful]
    groups = np.unique(keys, return_inverse=True)[1]
    ways = np.zeros((groups.max() + 1, space.size))
    ways[groups, doubtful] = lengths[doubtful]
    below, above = np.full((2, len(ways)), [[-np.inf], [np.inf]])
    np.maximum.at(below, groups, (probe.below / lengths)[doubtful])
    np.minimum.at(above, groups, (probe.above / lengths)[doubtful])
    small = np.bincount(groups, _small_starts(space)[doubtful]) > 0
    # A small start is no reason to look farther than the shared length.
    below, above = np.where(small, np.clip([below, above], -1, 1), [below, above])
    above = np.where(above > below, above, 1.0)  # a group may touch bounds to both sides
    grouped = Probe(lambda moves: probe.outputs(moves @ ways), probe.here, below, above)
    found = grouped.fitted_axes(np.full(len(ways), FIRST_PROBE), 0 * probe.here).lengths
    # A move that had to be cut already reaches as far as the function lets it.
    cut = np.zeros(space.size, dtype=bool)
    cut[doubtful] = (found < FIRST_PROBE)[groups]
    lengths[doubtful] *= found[groups] / np.where(cut[doubtful], 1.0, FIRST_PROBE)
    # That also shows a small start to be the variable's size, unless it is as good as 0.
    own = cut & (np.abs(space.start) > _SMALL_START * lengths)
    lengths[own] = np.minimum(lengths, np.abs(space.start))[own]
    return np.minimum(lengths, space.upper - space.lower)
