"""How far `auto` steps: at first, after each trial, and when a step is too short to matter."""

import numpy as np

from pdeopt.core.arrays import Vector
from pdeopt.core.design_space import DesignSpace
from pdeopt.optimizers.auto.local_model import LocalModel, step_unit
from pdeopt.optimizers.batch_estimate import BatchEstimate

# Steps and radii are in lengths of the variables.
FIRST_STEP, FIRST_RADIUS = 0.1, 1.0  # a cautious first step, with room for the next ones to grow
_MOST_RADIUS = 1e12  # a guard against overflow
_VISIBLE = 1e-8  # of the objective: a first step must change it by more than a solver's error

# Ratios of actual to predicted reduction.
_POOR_RATIO = 0.1  # below it the radius shrinks
GOOD_RATIO = 0.5  # above it the radius grows, to `_EXPANSION` times the step
_EXACT = 0.1  # and if the ratio is this near 1, to `_FAST_EXPANSION` times
_EXPANSION, _FAST_EXPANSION = 3, 10
_SHRINKING = 0.1  # at most; again so much for each rejection in a row, to undo a wrong scale soon
_NOISY_SHRINKING = 0.25

_LEAST_MOVE = 1e-11  # of a variable's size: a shorter step is lost in round-off
_ROUND_OFF = 1e-13  # a smaller relative reduction is lost in the merit's last digits,
_SOLVER_ERROR = 1e-9  # or, once steps are rejected, in the error of the model's own solver
_MOST_REJECTIONS = 20  # in a row, which leave no step of any length to try


def first_step(
    space: DesignSpace, point: Vector, estimate: BatchEstimate, lengths: Vector
) -> tuple[float, float]:
    """The length of the first step, and the curvature that gives it."""
    slope = estimate.gradients[0]
    pressing = np.where(slope > 0, point <= space.lower, point >= space.upper)
    free = np.abs(slope) * ~pressing
    slope = free if free.any() else np.abs(slope)
    if not slope.any():
        return FIRST_STEP, 1.0
    visible = _VISIBLE * abs(estimate.values[0]) / (slope @ lengths)
    length = float(np.clip(visible, FIRST_STEP, _MOST_RADIUS))
    return length, float(np.max(slope * step_unit(space, lengths) ** 2 / lengths)) / length


def after_failure(length: float, rejections: int) -> float:
    """The radius after a step to a design without an answer."""
    return length / 2.0 ** (1 + rejections)


def next_radius(
    radius: float, length: float, reductions: tuple[float, float, float], rejections: int | None
) -> float:
    """The radius after a step of that length.

    Args:
        radius: The present one.
        length: Of the step.
        reductions: Of the merit: by its slope alone, as the model predicted, and as found.
        rejections: How many steps in a row have been rejected; None if noise blurs the comparison.
    """
    linear, predicted, actual = reductions
    if actual < _POOR_RATIO * predicted:
        lowest_of_parabola = linear / (2 * (linear - actual)) if linear > actual else 0.0
        least = _NOISY_SHRINKING if rejections is None else _SHRINKING ** max(rejections, 1)
        return length * min(max(lowest_of_parabola, least), 0.5)
    if actual > GOOD_RATIO * predicted:
        exact = rejections is not None and abs(actual - predicted) < _EXACT * predicted
        return min(max(radius, length * (_FAST_EXPANSION if exact else _EXPANSION)), _MOST_RADIUS)
    return radius


def is_negligible(model: LocalModel, step: Vector, weights: Vector, rejections: int) -> bool:
    """Whether the step, or what it could gain, is lost in round-off."""
    here, problem = model.estimate, model.problem
    sizes = problem.space.largest(np.maximum(np.abs(model.point), np.abs(problem.space.start)))
    # A variable that stays at 0 takes its size from the others.
    sizes = np.maximum(sizes, min(float(np.median(sizes / model.lengths)), 1.0) * model.lengths)
    if rejections > _MOST_REJECTIONS or (np.abs(step * model.unit) <= _LEAST_MOVE * sizes).all():
        return True
    if rejections > 1 or not weights[0]:
        error = _SOLVER_ERROR
    else:
        error = _ROUND_OFF * here.satisfied(problem, deviations=0).all()
    return model.predicted_reduction(step, weights) <= error * abs(
        model.merit(here.values, weights)
    )
