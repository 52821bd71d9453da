"""Six problems of Hock and Schittkowski (1981): the objective, then constraints c <= 0."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Problem:
    function: Callable[[np.ndarray], list[float]]
    start: tuple[float, ...]
    optimum: float

    @property
    def constraints(self) -> tuple[str, ...]:
        return tuple(f"c{i}" for i in range(1, len(self.function(np.array(self.start)))))


def hs29(x):
    return [-x[0] * x[1] * x[2], x[0] ** 2 + 2 * x[1] ** 2 + 4 * x[2] ** 2 - 48]


def hs43(x):
    a, b, c, d = x
    return [
        a**2 + b**2 + 2 * c**2 + d**2 - 5 * a - 5 * b - 21 * c + 7 * d,
        a**2 + b**2 + c**2 + d**2 + a - b + c - d - 8,
        a**2 + 2 * b**2 + c**2 + 2 * d**2 - a - d - 10,
        2 * a**2 + b**2 + c**2 + 2 * a - b - d - 5,
    ]


def hs100(x):
    a, b, c, d, e, f, g = x
    objective = (a - 10) ** 2 + 5 * (b - 12) ** 2 + c**4 + 3 * (d - 11) ** 2 + 10 * e**6
    return [
        objective + 7 * f**2 + g**4 - 4 * f * g - 10 * f - 8 * g,
        2 * a**2 + 3 * b**4 + c + 4 * d**2 + 5 * e - 127,
        7 * a + 3 * b + 10 * c**2 + d - e - 282,
        23 * a + b**2 + 6 * f**2 - 8 * g - 196,
        4 * a**2 + b**2 - 3 * a * b + 2 * c**2 + 5 * f - 11 * g,
    ]


def hs113(x):
    a, b, c, d, e, f, g, h, i, j = x
    objective = a**2 + b**2 + a * b - 14 * a - 16 * b + (c - 10) ** 2 + 4 * (d - 5) ** 2
    objective += (e - 3) ** 2 + 2 * (f - 1) ** 2 + 5 * g**2 + 7 * (h - 11) ** 2
    return [
        objective + 2 * (i - 10) ** 2 + (j - 7) ** 2 + 45,
        4 * a + 5 * b - 3 * g + 9 * h - 105,
        10 * a - 8 * b - 17 * g + 2 * h,
        -8 * a + 2 * b + 5 * i - 2 * j - 12,
        3 * (a - 2) ** 2 + 4 * (b - 3) ** 2 + 2 * c**2 - 7 * d - 120,
        5 * a**2 + 8 * b + (c - 6) ** 2 - 2 * d - 40,
        (a - 8) ** 2 / 2 + 2 * (b - 4) ** 2 + 3 * e**2 - f - 30,
        a**2 + 2 * (b - 2) ** 2 - 2 * a * b + 14 * e - 6 * f,
        -3 * a + 6 * b + 12 * (i - 8) ** 2 - 7 * j,
    ]


def hs227(x):
    return [(x[0] - 2) ** 2 + (x[1] - 1) ** 2, x[0] ** 2 - x[1], x[1] ** 2 - x[0]]


def hs228(x):
    return [x[0] ** 2 + x[1], x[0] + x[1] - 1, x[0] ** 2 + x[1] ** 2 - 9]


PROBLEMS = {
    29: Problem(hs29, (1.0, 1.0, 1.0), -16 * 2**0.5),
    43: Problem(hs43, (0.0, 0.0, 0.0, 0.0), -44.0),
    100: Problem(hs100, (1.0, 2.0, 0.0, 4.0, 0.0, 1.0, 1.0), 680.6300573),
    113: Problem(hs113, (2.0, 3.0, 5.0, 5.0, 1.0, 2.0, 7.0, 3.0, 6.0, 10.0), 24.3062091),
    227: Problem(hs227, (0.5, 0.5), 1.0),
    228: Problem(hs228, (0.0, 0.0), -3.0),
}
