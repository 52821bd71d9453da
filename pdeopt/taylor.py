"""The Taylor test: a right gradient leaves a remainder of second order."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pdeopt.arrays import Vector


@dataclass(frozen=True)
class TaylorTest:
    """`remainders` |f(x + h d) - f(x) - h g.d| at `steps` h; below `floor` they are round-off."""

    steps: Vector
    remainders: Vector
    floor: float

    @property
    def order(self) -> float:
        """The median rate over the last steps above round-off; infinite if f is linear."""
        clear = self.remainders > self.floor
        rates = np.diff(np.log(self.remainders[clear])) / np.diff(np.log(self.steps[clear]))
        return float(np.median(rates[-3:])) if rates.size else np.inf

    @property
    def passed(self) -> bool:
        return bool(np.isfinite(self.remainders).all()) and self.order > 1.8


def taylor_test(
    function: Callable[[Vector], float],
    point: Vector,
    gradient: Vector,
    direction: Vector,
    first_step: float = 1e-2,
    halvings: int = 7,
    precision: float = 1e-11,
) -> TaylorTest:
    """Test `gradient` at `point` along `direction`; `precision` is that of the values, relative."""
    steps = first_step / 2.0 ** np.arange(halvings + 1)
    base = function(point)
    values = np.array([function(point + step * direction) for step in steps])
    remainders = np.abs(values - base - steps * float(np.ravel(gradient) @ direction))
    return TaylorTest(steps, remainders, precision * max(abs(base), np.abs(values).max()))
