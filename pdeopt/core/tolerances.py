"""How far a constraint may be violated when the user has named no tolerance."""

from collections.abc import Callable

import numpy as np

from pdeopt.core.arrays import Vector
from pdeopt.core.design_space import DesignSpace
from pdeopt.core.scales import usual_lengths

_USUAL = 1e-6
_LARGEST_SHARE = 1e-4  # of a constraint's size: more would void a constraint in small units
_LEAST_SHARE = 1e-10  # less would be lost in the round-off of one in large units


def usual_tolerances(values: Callable[[Vector], Vector], space: DesignSpace, count: int) -> Vector:
    """1e-6 for each constraint, but from 1e-10 to 1e-4 of its size near the start.

    Args:
        values: Returns the constraints at a design. It is called two or three times;
            a call that fails or
            returns a NaN says nothing of the size.
        space: The start, and the bounds that the calls respect.
        count: The number of constraints.
    """
    # The start may lie on a constraint's boundary, so a point some way off has a say too.
    shares = np.random.default_rng(0).uniform(0.05, 0.15, space.size)

    def sizes_at(lengths: Vector) -> Vector:
        steps = lengths * shares
        steps[space.start + steps > space.upper] *= -1
        try:
            found = np.abs(values(space.clip(space.start + steps))).reshape(count)
        except (Exception, SystemExit):  # the run itself reports what is wrong with the function
            return np.zeros(count)
        return np.where(np.isfinite(found), found, 0.0)

    at_start, lengths = sizes_at(np.zeros(space.size)), usual_lengths(space)
    sizes = near = np.maximum(at_start, sizes_at(np.maximum(lengths, np.minimum(space.span, 1.0))))
    if (_LEAST_SHARE * sizes > _USUAL).any():
        # A steep function must not loosen its tolerance by what it does far from the start.
        own = space.largest(np.abs(space.start))
        near = np.maximum(at_start, sizes_at(np.where(own > 0, np.minimum(own, lengths), lengths)))
    fitted = np.clip(_USUAL, _LEAST_SHARE * np.minimum(near, sizes), _LARGEST_SHARE * sizes)
    return np.where(sizes > 0, fitted, _USUAL)
