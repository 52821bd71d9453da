"""The settings of Newton's method. Free of PETSc, so that a case can state them unbuilt."""

from dataclasses import dataclass

from pdeopt.core.settings import Count, Fraction, Settings


@dataclass(frozen=True)
class Newton(Settings):
    """How a `PDE` solves a nonlinear residual. Every test is relative, so units do not matter.

    Not collective.

    Args:
        tolerance: The method ends when the next correction of each unknown is below this share of
            that unknown's largest value, or when rounding lets it get no closer. Default: 1e-10.
        iterations: The most iterations for one load. Default: 50.
        line_search: Whether to begin with steps that are shortened until they bring the state
            closer. Without it full steps come first. Default: True.
        load_steps: Apply the load in at least this many steps from the start. With 1, steps are
            taken only after the whole load has failed. Default: 1.

    Example:
        >>> along_the_loading_path = Newton(load_steps=10)
    """

    tolerance: Fraction = 1e-10
    iterations: Count = 50
    line_search: bool = True
    load_steps: Count = 1
