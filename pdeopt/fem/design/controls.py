"""Parts of the design that change in time: values at knots, and straight lines between them."""

from __future__ import annotations

import warnings
from typing import Any, Literal

import numpy as np

from pdeopt.core.arrays import Vector
from pdeopt.core.design_space import DesignSpace
from pdeopt.core.settings import Count
from pdeopt.fem.design.design_map import DesignMap
from pdeopt.system.errors import require

Knots = Count | tuple[float, ...] | Literal["steps"]
"""So many times at equal distances from the start to the end, these times, or each step's end."""

SAME_TIME = 1e-12  # of the duration: times that differ by rounding alone


def knot_times(knots: Knots, duration: float, steps: int, what: str) -> Vector:
    """The times of the knots, checked."""
    ends: Vector = np.arange(1.0, steps + 1) * (duration / steps)
    if isinstance(knots, str):
        return ends
    times = np.linspace(0, duration, knots) if isinstance(knots, int) else np.array(knots, float)
    slack = SAME_TIME * duration
    require(
        times.size > 1 and (np.diff(times) > slack).all(),
        f"{what}: the knots must be two or more times in rising order.",
    )
    require(
        -slack <= times[0] and times[-1] <= duration + slack,
        f"{what}: the knots must lie between 0 and the duration {duration:g}.",
    )
    around = np.concatenate([[-np.inf], times, [np.inf]])
    seen = np.searchsorted(ends, around[2:] - slack) > np.searchsorted(ends, around[:-2] + slack)
    if not seen.all():
        warnings.warn(
            f"{what}: no step ends between the neighbours of the knot at t = {times[~seen][0]:g},"
            ' so the equation does not see its value. Take more steps, or knots="steps".',
            stacklevel=1,
        )
    return times


def at_knots(space: DesignSpace, times: Vector, duration: float) -> DesignSpace:
    """The variables of a space at one knot after another, weighed by their shares of the time."""
    shares = np.diff([0.0, *(times[:-1] + times[1:]) / 2, duration]) / duration
    start, lower, upper = (np.tile(x, times.size) for x in (space.start, space.lower, space.upper))
    return DesignSpace(start, lower, upper, np.outer(shares, space.weights).ravel())


class Control:
    """Gives another map the values of a part at the present time, or with `rate` their slope.

    The values stay level before the first knot and after the last. At a knot, the slope is that
    of the line which ends there.

    Attributes:
        active: The variables of the part on which the present values depend.
    """

    def __init__(self, inner: DesignMap, times: Vector, rate: bool = False) -> None:
        self._inner, self._times, self._rate = inner, times, rate
        self.space, self.symbol = inner.space, inner.symbol  # type: ignore[attr-defined]
        self._values, self._given = np.zeros((times.size, 0)), False
        self.follow(0.0)

    def set(self, values: Vector) -> None:
        self._values, self._given = values.reshape(self._times.size, -1), True
        self.follow(self._time)

    def follow(self, time: float) -> None:
        first, self._weights = self._line_at(time)
        last, size = first + self._weights.size, self._values.shape[1]
        self._time, self.active = time, slice(first * size, last * size)
        if self._given:
            self._inner.set((self._weights[:, None] * self._values[first:last]).sum(axis=0))

    def derivative(self, functional: Any) -> Any:
        return self._inner.derivative(functional)

    def pull_back(self, sensitivity: Vector) -> Vector:
        """This rank's share of the gradient by the `active` variables."""
        return np.outer(self._weights, self._inner.pull_back(sensitivity)).ravel()

    def _line_at(self, time: float) -> tuple[int, Vector]:
        """The first knot that counts, and the weights of it and perhaps the next."""
        times = self._times
        after = int(np.searchsorted(times, time - SAME_TIME * times[-1]))
        if after in (0, times.size):
            return max(after - 1, 0), np.array([0.0 if self._rate else 1.0])
        length = times[after] - times[after - 1]
        share = min((time - times[after - 1]) / length, 1.0)
        return after - 1, np.array([-1 / length, 1 / length] if self._rate else [1 - share, share])
