"""From design variables to material: filter, Heaviside projection, passive regions and SIMP."""

from collections.abc import Sequence

import numpy as np

from pdeopt.arrays import Vector

Schedule = float | Sequence[float]
"""One value, or one for each stage of a continuation; the last holds for all later stages."""


def at_stage(schedule: Schedule, stage: int) -> float:
    values = np.atleast_1d(schedule)
    return float(values[min(stage, values.size - 1)])


def stage_count(*schedules: Schedule) -> int:
    return max(np.size(schedule) for schedule in schedules)


def project(filtered: Vector, sharpness: float, threshold: float = 0.5) -> tuple[Vector, Vector]:
    """A smooth step from 0 to 1 and its slope; at a sharpness b of 0, the identity.

    (tanh(b t) + tanh(b (x - t))) / (tanh(b t) + tanh(b (1 - t))), with the threshold t.
    """
    if sharpness == 0:
        return filtered, np.ones_like(filtered)
    below = np.tanh(sharpness * threshold)
    height = below + np.tanh(sharpness * (1 - threshold))
    step = np.tanh(sharpness * (filtered - threshold))
    return (below + step) / height, sharpness * (1 - step**2) / height


def simp(density: Vector, penalty: float, floor: float = 1e-9) -> tuple[Vector, Vector]:
    """The relative stiffness floor + (1 - floor) density^penalty, and its slope."""
    power = (1 - floor) * np.maximum(density, 0.0) ** (penalty - 1)
    return floor + power * density, penalty * power
