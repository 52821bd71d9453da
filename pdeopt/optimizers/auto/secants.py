"""The curvature that `auto` learns from changes of the gradient, noisy ones too."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from pdeopt.arrays import Vector
from pdeopt.optimizers.auto.quadratic import Curvature

_PAIRS = 30
_SIGNAL_TO_NOISE = 4.0


@dataclass
class Secants:
    """The latest steps, the gradient's changes along them, and the curvature `level` elsewhere."""

    steps: list[Vector] = field(default_factory=list)
    changes: list[Vector] = field(default_factory=list)
    level: float = 0.0
    power: float = 0.0
    """The squared length of a gradient's error: quick to rise, and slow to fall."""

    def curvature(self, size: int) -> Curvature:
        steps, changes = (np.reshape(rows, (-1, size)) for rows in (self.steps, self.changes))
        return Curvature.bfgs(self.level, steps, changes)

    def stands_out(self, change: Vector, noise: Vector) -> bool:
        """Whether a change between independent readings is more than their noise."""
        power = float(noise @ noise)
        self.power = max(power, 0.7 * self.power + 0.3 * power)
        return bool(change @ change >= _SIGNAL_TO_NOISE * self.power)

    def add(self, step: Vector, change: Vector, image: Vector) -> None:
        """Keep a pair, with Powell's damping toward the model's own change `image` if need be."""
        seen, expected = step @ change, step @ image
        if not expected > 0:
            return
        if seen > 1e-3 * np.linalg.norm(step) * np.linalg.norm(change):
            # Variables that a bound holds say nothing of the scale of the others.
            moved = np.abs(step) > 1e-9 * np.abs(step).max()
            self.level = float(change[moved] @ change[moved] / seen)
        elif seen < 0.2 * expected:
            share = 0.8 * expected / (expected - seen)
            change = share * change + (1 - share) * image
        self.steps, self.changes = [*self.steps, step][-_PAIRS:], [*self.changes, change][-_PAIRS:]
