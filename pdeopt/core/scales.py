"""How long a step in each variable should be, whatever its unit and however far its bounds."""

import numpy as np

from pdeopt.core.arrays import Matrix, Vector
from pdeopt.core.design_space import DesignSpace

_FAR = 1e3  # a range so many times the variable's size only keeps it from running away
_ALIKE = 10.0  # slopes within this factor do not show that two variables differ in their units
_MOST_BY_SLOPE = 1e4  # a slope may be small by chance, so alone it lengthens a step only so far
_FEW = 100  # variables; more are taken to be values of one function, unless their sizes differ
_SWEEPS = 8  # of the equilibration, which need not be exact


def stated_lengths(space: DesignSpace, design: Vector | None = None) -> Vector:
    """What bounds and values say of each variable's length; 0 where they say nothing.

    That is the range, unless it is far wider than the variable is large, and else that size.

    Args:
        space: The bounds and the start. The variables of a field have its largest size.
        design: Gives the sizes, in place of the start.
    """
    sizes = space.largest(np.abs(space.start if design is None else design))
    width = space.upper - space.lower
    return np.where(width <= _FAR * np.where(sizes > 0, sizes, 1.0), width, sizes)


def usual_lengths(space: DesignSpace) -> Vector:
    """A length for each variable before any gradient is known: as stated, or else 1."""
    stated = stated_lengths(space)
    return np.where(stated > 0, stated, np.minimum(space.upper - space.lower, 1.0))


def step_lengths(space: DesignSpace, gradients: Matrix, design: Vector | None = None) -> Vector:
    """A length for each variable, from what is stated and from the slopes.

    Either may mislead: a start lies near 0 by chance, a slope is small near a minimum. But a
    variable in another unit differs from the rest in both. So each length is the median of three
    guesses: the stated one, that by the slopes, and the one that is typical of all variables.

    Args:
        space: The bounds, the start and the fields.
        gradients: Of the objective and the constraints (1 + m, n).
        design: Gives the variables' sizes, in place of the start.
    """
    stated, by_slopes = _logarithm(stated_lengths(space, design)), _by_slopes(space, gradients)
    counts = space.shares
    typical = _median(stated, counts)
    both = np.isfinite(stated + by_slopes)
    by_slopes += _median(stated - by_slopes, counts) if both.any() else -_median(by_slopes, counts)
    alone = by_slopes - typical
    alone = np.sign(alone) * np.maximum(np.abs(alone) - np.log(_ALIKE), 0.0)
    alone = np.minimum(np.nan_to_num(alone), np.log(_MOST_BY_SLOPE)) * (counts.sum() <= _FEW)
    median = np.median([stated, by_slopes, np.full(space.size, typical)], axis=0)
    guess = np.where(both, median, np.where(np.isnan(stated), typical + alone, stated))
    return np.minimum(np.exp(guess), space.upper - space.lower)


def lengths_by_slopes(space: DesignSpace, gradients: Matrix, design: Vector) -> Vector:
    """Lengths over which all variables change the outputs alike, about as large as the design."""
    by_slopes = _by_slopes(space, gradients)
    stated = _logarithm(stated_lengths(space, design))
    guess = by_slopes + _median(stated - by_slopes, space.shares)
    lengths = np.where(np.isnan(guess), usual_lengths(space), np.exp(guess))
    return np.minimum(lengths, space.upper - space.lower)


def _by_slopes(space: DesignSpace, gradients: Matrix) -> Vector:
    """The logarithms of the column scales of Curtis and Reid, with one column for a field."""
    groups = space.groups
    slopes = _logarithm(np.array([np.bincount(groups, np.abs(row)) for row in gradients]))
    known = np.isfinite(slopes)
    slopes, columns = np.where(known, slopes, 0.0), np.zeros(slopes.shape[1])
    for _ in range(_SWEEPS):
        rows = np.sum(known * (slopes + columns), 1) / np.maximum(known.sum(1), 1)
        columns = np.sum(known * (rows[:, None] - slopes), 0) / np.maximum(known.sum(0), 1)
    return np.where(known.any(axis=0), columns, np.nan)[groups]


def _logarithm(sizes: Matrix) -> Matrix:
    """NaN for 0."""
    return np.log(np.where(sizes > 0, sizes, np.nan))


def _median(values: Vector, counts: Vector) -> float:
    """Of the values that are not NaN, each counted so often; 0 if there are none."""
    known = np.isfinite(values)
    if not known.any():
        return 0.0
    order = np.argsort(values[known])
    values, counts = values[known][order], counts[known][order]
    return float(np.interp(counts.sum() / 2, np.cumsum(counts) - counts / 2, values))
