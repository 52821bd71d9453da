"""What a long step is, for each variable: the scale of move limits and asymptotes."""

import numpy as np

from pdeopt.core.arrays import Vector
from pdeopt.core.design_space import DesignSpace
from pdeopt.core.scales import stated_lengths, usual_lengths


def is_density(space: DesignSpace) -> bool:
    """Whether the design is a field of shares of material."""
    return space.points is not None and bool((space.lower >= 0).all() and (space.upper <= 1).all())


def lengths(space: DesignSpace, point: Vector) -> Vector:
    """Each variable's range, or where its bounds are far the larger of its start and its value."""
    if is_density(space):
        return space.upper - space.lower
    return np.maximum(usual_lengths(space), stated_lengths(space, point))
