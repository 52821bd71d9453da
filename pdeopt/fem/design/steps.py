"""The steps from a field's variables to its physical values, on a rank's part of the mesh."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from pdeopt.core.arrays import Indices, Mask, Vector
from pdeopt.core.design_space import DesignSpace
from pdeopt.fem.design.density import Schedule, at_stage, project
from pdeopt.fem.distribution.layout import Layout
from pdeopt.fem.distribution.root import on_root

_ROUNDING = 1e-9  # of the range: a value so little beyond a bound lies on it

PullBack = Callable[[Vector], Vector]
"""Turns a gradient by a step's result into that by its input."""


@dataclass(frozen=True)
class Variant:
    """Which of the bodies that one design stands for is meant.

    Args:
        edge: "nominal", or "eroded" or "closed" (dilated and eroded back) for a least size.
        normals: The standard normal numbers of the etching errors; none for no error.
    """

    edge: str = "nominal"
    normals: tuple[float, ...] = ()


NOMINAL = Variant()


class Step(Protocol):
    def __call__(self, values: Vector, stage: int, variant: Variant) -> tuple[Vector, PullBack]:
        """The new values at a stage of the continuation, and the transpose of their derivative."""


@dataclass(frozen=True)
class Linear:
    """A filter, given by its product and that of its transpose."""

    apply: Callable[[Vector], Vector]
    pull_back: PullBack

    def __call__(self, values: Vector, stage: int, variant: Variant) -> tuple[Vector, PullBack]:
        return self.apply(values), self.pull_back


@dataclass(frozen=True)
class OnRoot:
    """Runs a step that needs the whole field on the root. Collective.

    Args:
        step: The step, on the root.
        layout: The ranks' values.
    """

    step: Step
    layout: Layout

    def __call__(self, values: Vector, stage: int, variant: Variant) -> tuple[Vector, PullBack]:
        layout, whole = self.layout, self.layout.gather(values)
        found = on_root(layout.comm, lambda: self.step(whole, stage, variant))

        def pull_back(gradient: Vector) -> Vector:
            gathered = layout.gather(gradient)
            return layout.scatter(on_root(layout.comm, lambda: found[1](gathered)))

        return layout.scatter(on_root(layout.comm, lambda: found[0])), pull_back


@dataclass(frozen=True, eq=False)
class Bounds:
    """Sees the bounds of a field's free variables as 0 and 1, and keeps the fixed ones.

    Args:
        free: Which variables are free.
        fixed: The values of those that are not.
        low: The value that counts as 0.
        width: How much more counts as 1.
    """

    free: Mask
    fixed: Vector
    low: float
    width: float

    @classmethod
    def of(cls, space: DesignSpace) -> "Bounds":
        """Those of a `space` whose bounds are finite."""
        free = space.free
        low = space.lower.min(where=free, initial=np.inf)
        return cls(free, space.lower, low, space.upper.max(where=free, initial=-np.inf) - low)

    def subset(self, numbers: Indices) -> "Bounds":
        """Those of the variables with these `numbers`."""
        return replace(self, free=self.free[numbers], fixed=self.fixed[numbers])

    def shares(self, values: Vector) -> Vector:
        """The `values` on the scale from 0 to 1."""
        return (values - self.low) / self.width

    def values(self, shares: Vector) -> Vector:
        """The way back from `shares`, within the bounds."""
        return np.where(self.free, self.low + self.width * np.clip(shares, 0.0, 1.0), self.fixed)


@dataclass(frozen=True)
class Projection:
    """Pushes values toward their bounds by a smooth step, and gives fixed ones their own value.

    Args:
        bounds: Those of the values.
        sharpness: That of the step, in each stage.
        threshold: Where the step of a variant lies, from 0 to 1: one number, or one for each value.
    """

    bounds: Bounds
    sharpness: Schedule
    threshold: Callable[[Variant], float | Vector]

    def __call__(self, values: Vector, stage: int, variant: Variant) -> tuple[Vector, PullBack]:
        bounds, sharpness = self.bounds, at_stage(self.sharpness, stage)
        shares, slopes = project(bounds.shares(values), sharpness, self.threshold(variant))
        # A filter may overshoot, and a fixed value may lie beyond the others' bounds.
        slopes = np.where(bounds.free & (np.abs(shares - 0.5) <= 0.5 + _ROUNDING), slopes, 0.0)
        return bounds.values(shares), lambda gradient: slopes * gradient


class Closing:
    """Erodes the dilated design again: the closed design is the nominal one without small holes.

    Args:
        smooth: The filter.
        erode: A projection at the threshold that takes back the dilation.
    """

    def __init__(self, smooth: Step, erode: Step) -> None:
        self._smooth, self._erode = smooth, erode

    def __call__(self, values: Vector, stage: int, variant: Variant) -> tuple[Vector, PullBack]:
        if variant.edge != "closed":
            return values, lambda gradient: gradient
        values, first = self._smooth(values, stage, variant)
        values, second = self._erode(values, stage, variant)
        return values, lambda gradient: first(second(gradient))


@dataclass(frozen=True)
class Printing:
    """Takes away what a printer cannot build of a whole field.

    Args:
        bounds: Those of the values.
        printed: What is built of shares from 0 to 1, some of which are fixed.
    """

    bounds: Bounds
    printed: Callable[[Vector, Mask], tuple[Vector, PullBack]]

    def __call__(self, values: Vector, stage: int, variant: Variant) -> tuple[Vector, PullBack]:
        bounds, free = self.bounds, self.bounds.free
        shares, pull_back = self.printed(np.clip(bounds.shares(values), 0.0, 1.0), ~free)
        return bounds.values(shares), lambda gradient: free * pull_back(free * gradient)
