"""The exact knowledge gradient for correlated normal beliefs, for many measurements at once."""

from itertools import cycle

import numpy as np
from scipy.special import erfcx

from pdeopt.core.arrays import Indices, Matrix, Vector

_LARGEST_KINK = 1e100  # its square must not overflow
_ASYMPTOTIC_KINK = 1e3  # beyond it the exact form cancels, and the series is the more exact
_STRIDES = [4, 16, 64, 256, 64, 16, 4, 2]  # near and far lines in turn; they change the speed alone


def log_knowledge_gradient(means: Vector, shifts: Matrix) -> Vector:
    """Tell by how much each of several measurements is expected to lower the best known mean.

    The result is exact for correlated normal beliefs. Not collective.

    Args:
        means: Those of the M alternatives, in the objective's units.
        shifts: Their covariance with each of K measurements, over that measurement's standard
            deviation: (K, M), in the same units.

    Returns:
        `log(min(means) - E[min(means + shifts[i] Z)])` for each row i, with Z standard normal. No
        gain gives minus infinity.

    Example:
        >>> gain = np.exp(log_knowledge_gradient(np.zeros(2), np.array([[1.0, 0.0]])))
        >>> gain.round(4).tolist()  # 1 / sqrt(2 pi)
        [0.3989]
    """
    order = np.argsort(means, kind="stable")
    means, shifts = means[order], shifts.take(order, axis=1)
    gains = np.full(len(shifts), -np.inf)
    for slopes in (shifts, -shifts):  # Z below 0, then above
        rows, turns, kinks = _envelope(means, slopes)
        np.logaddexp.at(gains, rows, np.log(turns) + log_expected_excess(kinks))
    return gains


def log_expected_excess(c: Vector) -> Vector:
    """log E[max(Z - c, 0)] for c >= 0, long after the expectation itself underflows."""
    c = np.minimum(c, _LARGEST_KINK)
    near = np.minimum(c, _ASYMPTOTIC_KINK)
    ratio = np.where(
        c < _ASYMPTOTIC_KINK,
        1 - near * np.sqrt(np.pi / 2) * erfcx(near / np.sqrt(2)),
        1 / (c**2 + 3),
    )
    return np.log(ratio) - (c**2 + np.log(2 * np.pi)) / 2


def _envelope(means: Vector, slopes: Matrix) -> tuple[Indices, Vector, Vector]:
    """The kinks of min(means - slopes[i] z) over z >= 0: row i, the change of slope, and z.

    As the means ascend, only a line steeper than all before it can be the lowest. That leaves a
    few lines a row, already sorted by slope.
    """
    steepest = np.maximum.accumulate(slopes, axis=1)
    records = np.ones(slopes.shape, dtype=bool)
    np.greater(steepest[:, 1:], steepest[:, :-1], out=records[:, 1:])
    rows, lines = np.divmod(np.flatnonzero(records), len(means))
    a, b = means[lines], slopes[rows, lines]
    return _lower_hull(rows, a, b)


def _lower_hull(rows: Indices, a: Vector, b: Vector) -> tuple[Indices, Vector, Vector]:
    """Drop dominated lines from every row at once, and set each row aside when it has none."""
    finished = []
    for stride in cycle(_STRIDES):
        joined, turns = rows[1:] == rows[:-1], np.diff(b)
        with np.errstate(all="ignore"):
            kinks = np.where(joined, np.diff(a) / turns, np.nan)
            far = (a[stride:] - a[:-stride]) / (b[stride:] - b[:-stride])
        far[rows[stride:] != rows[:-stride]] = np.nan
        # A line is dominated if a later one takes over before it has taken over itself. Far lines
        # are asked too, as one that hides a long run would otherwise remove it line by line.
        dominated = np.zeros(rows.size, dtype=bool)
        dominated[1:-1] = kinks[1:] <= kinks[:-1]
        dominated[1:-stride] |= far[1:] <= kinks[:-stride]
        dominated[stride:-1] |= kinks[stride:] <= far[:-1]
        busy = np.bincount(rows[dominated], minlength=rows[-1] + 1)[rows] > 0
        done = joined & ~busy[1:]
        finished.append((rows[1:][done], turns[done], kinks[done]))
        kept = np.flatnonzero(busy & ~dominated)
        if not kept.size:
            break
        rows, a, b = rows[kept], a[kept], b[kept]
    rows, turns, kinks = (np.concatenate(part) for part in zip(*finished, strict=True))
    return rows, turns, kinks
