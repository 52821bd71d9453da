"""The curvature that `auto` learns from changes of the gradients, noisy ones too."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from pdeopt.core.arrays import Matrix, Vector
from pdeopt.core.design_space import DesignSpace
from pdeopt.optimizers.auto.quadratic import Curvature, is_convex

PAIRS = 30  # more than L-BFGS usually keeps, since a solve costs far more than the algebra
_SIGNAL_TO_NOISE = 4.0  # in squared lengths: a change counts at twice the error of one gradient
_LEAST_MOVE = 1e-9  # of the largest; a smaller one is the subproblem's round-off
_FLATTENING = 0.3  # of the level, for each latest step that met no curvature
_STRETCH = 0.5  # a length changes by at most exp of this in a step, so one pair cannot spoil it

_POWER_PAST, _POWER_NEW = 0.7, 0.3  # weights of a running mean in which about three draws count


@dataclass
class Secants:
    """The latest steps, the gradients' changes along them, and the curvature `level` elsewhere.

    Each output's change is kept apart, so that all pairs follow the latest multipliers.
    """

    steps: list[Vector] = field(default_factory=list)
    changes: list[Matrix] = field(default_factory=list)
    level: float = 0.0
    power: float = 0.0
    """The squared length of a gradient's error: quick to rise, and slow to fall."""

    def curvature(self, size: int, multipliers: Vector, caution: float) -> Curvature:
        """That of the Lagrangian.

        Its level comes from the latest pair: s.y / s.s if `caution` is 0, and the usual and larger
        y.y / s.y if it is 1. BFGS soon mends a low level and is slow to mend a high one, but a low
        one magnifies noise.
        """
        steps = np.reshape(self.steps, (-1, size))
        changes = np.reshape([_lagrangian(rows, multipliers) for rows in self.changes], (-1, size))
        level, flat = self.level, 1.0
        for step, change in zip(steps[::-1], changes[::-1], strict=True):
            if is_convex(step, change):
                # Variables on an active bound say nothing of the scale of the others.
                moved = np.abs(step) > _LEAST_MOVE * np.abs(step).max()
                seen = float(step @ change)
                low, high = seen / (step @ step), change[moved] @ change[moved] / seen
                level = low * (high / low) ** caution
                break
            flat *= _FLATTENING
        return Curvature.bfgs(level * flat, steps, changes)

    def stands_out(self, change: Vector, noise: Vector) -> bool:
        """Whether a change between independent batches is more than their noise."""
        power = float(noise @ noise)
        self.power = max(power, _POWER_PAST * self.power + _POWER_NEW * power)
        return bool(change @ change >= _SIGNAL_TO_NOISE * self.power)

    def add(self, step: Vector, changes: Matrix) -> None:
        self.steps, self.changes = [*self.steps, step][-PAIRS:], [*self.changes, changes][-PAIRS:]

    def stretch(self, space: DesignSpace, lengths: Vector, multipliers: Vector) -> Vector:
        """Better lengths, from the latest pair; all pairs are converted to them.

        With the best lengths a step and its change are parallel. So a variable, or a whole field,
        gets a longer one if it has a greater part in the step than in the change.
        """
        step, change = self.steps[-1], _lagrangian(self.changes[-1], multipliers)
        if not (step @ step and change @ change and space.groups.any()):
            return lengths
        moved, felt = (
            np.bincount(space.groups, part**2) / (part @ part) for part in (step, change)
        )
        stretched = lengths * np.exp(_STRETCH * (moved - felt))[space.groups]
        stretched = np.minimum(stretched, space.upper - space.lower)
        self.steps = [step * (lengths / stretched) for step in self.steps]
        self.changes = [changes * (stretched / lengths) for changes in self.changes]
        return stretched


def _lagrangian(changes: Matrix, multipliers: Vector) -> Vector:
    """Older checkpoints hold the Lagrangian's own change."""
    return changes if changes.ndim == 1 else changes[0] + multipliers @ changes[1:]
