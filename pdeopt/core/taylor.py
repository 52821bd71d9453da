"""The Taylor test: a right gradient leaves a remainder of second order."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pdeopt.core.arrays import Vector

_LEAST_ORDER = 1.8  # 2, less what the terms of third order may take away
_MOST_ORDER = 4.5  # a remainder that falls faster is the tail of a saturating function
_VISIBLE = 1e3  # a change of this many times the round-off shows an error of 0.1% in a slope
_SETTLED = 5e-3  # secants that agree to this share leave curvature no room to hide an error
_MOST_FURTHER_HALVINGS = 50  # enough for a first step that is 1e12 times too long
_MOST_SHORTENINGS = 12  # each by ten, likewise
_SHORTEST_MOVE = 1e-9  # of the point: below it the rounding of the point itself shows


@dataclass(frozen=True)
class TaylorTest:
    """`remainders` |f(x + h d) - f(x) - h g.d| at `steps` h; below `floor` they are round-off.

    `slope` is g.d, the gradient's derivative along the direction.
    """

    steps: Vector
    remainders: Vector
    floor: float
    slope: float = np.inf

    @property
    def order(self) -> float:
        """The median rate over the last steps above round-off.

        It is infinite if f is linear, and NaN if a value or the gradient is not finite, or if f
        is `flat`.
        """
        return self._rate if self.finite and not self.flat else np.nan

    @property
    def finite(self) -> bool:
        """Whether all values and the gradient are finite."""
        return bool(np.isfinite(self.remainders).all())

    @property
    def flat(self) -> bool:
        """Whether f changes so little that a wrong gradient would look like the right one."""
        unseen = abs(self.slope) * self.steps[0] <= _VISIBLE * self.floor
        return bool(self.finite and unseen and self._rate > _MOST_ORDER)

    @property
    def passed(self) -> bool:
        """Whether the test has shown the gradient to be right."""
        return self.order > _LEAST_ORDER

    @property
    def _rate(self) -> float:
        clear = self.remainders > self.floor
        rates = np.diff(np.log(self.remainders[clear])) / np.diff(np.log(self.steps[clear]))
        return float(np.median(rates[-3:])) if rates.size else np.inf


def taylor_test(
    function: Callable[[Vector], float],
    point: Vector,
    gradient: Vector,
    direction: Vector,
    first_step: float = 1e-2,
    halvings: int = 7,
    precision: float = 1e-11,
) -> TaylorTest:
    """Test a gradient against the function's values along one direction.

    A right gradient leaves a remainder that falls as the square of the step. `pdeopt check` does
    this for a case. Not collective, unless the function is.

    Args:
        function: Returns one number for a point, in any units.
        point: Where the gradient was taken, in the variables' units.
        gradient: The gradient to test, in the function's units over the variables'.
        direction: The test moves from `point` by multiples of it, so it is in the variables' units.
        first_step: The largest multiple, dimensionless. If curvature still outweighs the slope at
            the last step, and so could hide an error, the test goes on to shorter steps. It does so
            too if the function is NaN there. Default: 1e-2.
        halvings: How often the step is halved, at least. Default: 7.
        precision: The relative round-off of the function's values. Default: 1e-11.

    Returns:
        The last `halvings + 1` of the `steps` with their `remainders`, the `order` at which those
        fall, and the verdict `passed`.

    Example:
        >>> x, along = np.array([1.0, 2.0]), np.array([1.0, 0.5])
        >>> taylor_test(lambda x: np.sum(x**3), x, 3 * x**2, along).passed
        True
        >>> taylor_test(lambda x: np.sum(x**3), x, 3.1 * x**2, along).passed
        False
    """
    base, first = function(point), function(point + first_step * direction)
    for _ in range(_MOST_SHORTENINGS if np.isfinite(base) else 0):
        if np.isfinite(first):
            break
        first_step /= 10
        first = function(point + first_step * direction)
    steps = first_step / 2.0 ** np.arange(halvings + 1)
    values = np.array([first, *(function(point + step * direction) for step in steps[1:])])
    for _ in range(_MOST_FURTHER_HALVINGS if halvings else 0):
        longer, change = values[-2:] - base
        curved = abs(longer - 2 * change) > _SETTLED * abs(longer)
        visible = abs(change) > _VISIBLE * precision * abs(base)
        moves = np.any(np.abs(steps[-1] * direction) > _SHORTEST_MOVE * np.abs(point))
        if not (curved and visible and moves):
            break
        steps = steps / 2
        values = np.append(values[1:], function(point + steps[-1] * direction))
    slope = float(np.ravel(gradient) @ direction)
    with np.errstate(invalid="ignore"):
        remainders = np.abs(values - base - steps * slope)
    return TaylorTest(steps, remainders, precision * max(abs(base), np.abs(values).max()), slope)
