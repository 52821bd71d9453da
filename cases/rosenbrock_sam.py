"""Rosenbrock's function in 256 variables, from noisy values and noisy, biased gradients, by SAM."""

import numpy as np

from pdeopt import Case
from pdeopt.models import Simulator
from pdeopt.optimizers import SAM

START = np.tile([-1.0, 0.0], 128)
WEIGHTS = 1 / np.arange(1, 129)


def rosenbrock(design):
    x, y = design[::2], design[1::2]
    value = WEIGHTS @ (100 * (y - x**2) ** 2 + (1 - x) ** 2)
    slopes = WEIGHTS * [-400 * x * (y - x**2) - 2 * (1 - x), 200 * (y - x**2)]
    return value, slopes.T.ravel()


FIRST_VALUE, FIRST_GRADIENT = rosenbrock(START)
COMPONENT = np.linalg.norm(FIRST_GRADIENT) / np.sqrt(START.size)


def measured(design, rng):
    """With noise of 2.5% and a bias of 10%, relative to the start."""
    value, gradient = rosenbrock(design)
    return (
        value + FIRST_VALUE * rng.normal(0.0, 0.025),
        gradient + COMPONENT * rng.normal(0.1, 0.025, design.size),
    )


case = Case(
    model=Simulator(measured, START, gradient=True, noisy=True),
    optimizer=SAM(),
    budget=190,
    final_samples=1000,
)
