"""ECNoise (More and Wild): the noise of a function, from differences along a line."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from pdeopt.core.arrays import Vector

Verdict = Literal["found", "too close", "too far"]

_LEVELS_AGREE = 4  # within this factor, as in More and Wild
_RESPACING = 100  # the factor on a bad spacing, so that a few attempts span many orders
_MOST_TRUSTED_LEVEL = 3  # higher ones have too few differences


@dataclass(frozen=True)
class Noise:
    """The noise's standard deviation; a best guess unless the spacing's `verdict` is "found"."""

    deviation: float
    verdict: Verdict
    level: int = 0
    """The order of the differences that showed it."""


def noise_of(values: Vector) -> Noise:
    """Estimate the noise in values at evenly spaced points of a line, by their differences.

    Level k estimates the variance as `(k!)^2 / (2k)!` times the mean squared k-th difference. The
    first level counts whose differences change sign and which agrees with the next two within a
    factor of 4. Not collective.

    Args:
        values: Five or more, in any units.

    Returns:
        The noise's standard `deviation`, the `level` that showed it, and a `verdict` on the
        spacing: "found", or "too close" or "too far", when the deviation is only a guess.

    Example:
        >>> noise = 1e-3 * np.random.default_rng(0).standard_normal(50)
        >>> found = noise_of(np.linspace(0, 1, 50) ** 2 + noise)
        >>> found.verdict, round(found.deviation, 3)
        ('found', 0.001)
    """
    differences = [np.diff(values, k) for k in range(1, len(values))]
    levels = [
        math.hypot(*row) / math.sqrt(row.size * math.comb(2 * k, k))
        for k, row in enumerate(differences, start=1)
    ]
    if 2 * np.count_nonzero(differences[0] == 0) >= len(values):
        return Noise(levels[0], "too close")
    for k, row in enumerate(differences[:-2]):
        if row.min() <= 0 <= row.max() and max(levels[k : k + 3]) <= _LEVELS_AGREE * min(
            levels[k : k + 3]
        ):
            return Noise(levels[k], "found", k + 1)
    return Noise(min(levels), "too far")


def ecnoise(
    along: Callable[[Vector], Vector],
    spacing: float = 1e-2,
    points: int = 10,
    attempts: int = 3,
    widest: float = math.inf,
) -> Noise:
    """Measure the noise of a function along a line, by More and Wild's ECNoise.

    It also sees noise that repeats, such as chaos or round-off. After a bad verdict the spacing
    changes a hundredfold. A line counts as too long if a value fails, or if only the few
    differences of a high order show the noise. Not collective.

    Args:
        along: Maps an array of distances from 0 up on the line to the values there, in any units.
        spacing: The first distance between two points, in the units of the line. Default: 1e-2.
        points: The number of values in each attempt. Default: 10.
        attempts: The most spacings to try. Default: 3.
        widest: The largest spacing, in the same units. Default: no limit.

    Returns:
        What `noise_of` gives. The deviation is NaN if no attempt had finite values.

    Example:
        >>> found = ecnoise(lambda t: np.round(np.exp(t), 4))  # four decimals: 3e-5 of noise
        >>> 1e-5 < found.deviation < 1e-4
        True
    """
    noise = Noise(math.nan, "too far")
    for _ in range(attempts):
        values = along(spacing * np.arange(points, dtype=np.float64))
        if not np.isfinite(values).all():
            spacing /= _RESPACING
            continue
        before, noise = noise, noise_of(values)
        if before.verdict == "found":
            return noise if noise.verdict == "found" else before
        if 0 < noise.level <= _MOST_TRUSTED_LEVEL or (
            noise.verdict == "too close" and spacing >= widest
        ):
            break
        spacing = (
            min(_RESPACING * spacing, widest)
            if noise.verdict == "too close"
            else spacing / _RESPACING
        )
    return noise
