"""Step rules: each turns a direction into a move, whichever estimator gave the direction."""

from collections.abc import Callable
from typing import Any, Literal

import numpy as np

from pdeopt.core.arrays import Matrix, Vector
from pdeopt.core.design_space import DesignSpace
from pdeopt.core.scales import stated_lengths, step_lengths

Rule = Literal["fixed", "adagrad", "adam", "rmsprop", "distance"]
Memory = dict[str, Any]

_FIRST_MOVE = 0.05  # of each variable's span, when no step is given

_ADAM_DECAYS = (0.9, 0.999)  # Kingma and Ba's
_RMSPROP_DECAYS = (0.0, 0.8)  # no momentum, and a memory of about five steps
_DECAY_STEPS = 100  # after about so many the step falls as 1 / sqrt(k), which averages noise
_ADAM_EPSILON = 1e-10  # of the largest root: far below any real gradient


def fixed(
    direction: Vector, design: Vector, step: float | None, space: DesignSpace, memory: Memory
) -> Vector:
    """eta h. Without a step, eta is chosen so that the first move is a small share of the span."""
    if step is None and not memory.get("step"):
        memory["step"] = _ratio(_FIRST_MOVE, _size(direction / _span(space, memory), space))
    return (step or memory["step"]) * direction


def adagrad(
    direction: Vector, design: Vector, step: float | None, space: DesignSpace, memory: Memory
) -> Vector:
    """eta h / sqrt(sum of h^2), for each variable."""
    memory["squares"] = memory.get("squares", 0.0) + direction**2
    return (step or 2 * _FIRST_MOVE * _span(space, memory)) * _ratio(
        direction, np.sqrt(memory["squares"])
    )


def adam(
    direction: Vector,
    design: Vector,
    step: float | None,
    space: DesignSpace,
    memory: Memory,
    decays: tuple[float, float] = _ADAM_DECAYS,
) -> Vector:
    """eta m / sqrt(v), from running means of h and h^2. Without a step, eta falls slowly."""
    fast, slow = decays
    count = memory["count"] = memory.get("count", 0) + 1
    memory["mean"] = fast * memory.get("mean", 0.0) + (1 - fast) * direction
    memory["squares"] = slow * memory.get("squares", 0.0) + (1 - slow) * direction**2
    mean = memory["mean"] / (1 - fast**count)
    root = np.sqrt(memory["squares"] / (1 - slow**count))
    length = step or _FIRST_MOVE * _span(space, memory) / np.sqrt(1 + count / _DECAY_STEPS)
    # The guard against rounding noise is relative, so that the objective's scale does not matter.
    return length * _ratio(mean, root + _ADAM_EPSILON * root.max())


def rmsprop(
    direction: Vector, design: Vector, step: float | None, space: DesignSpace, memory: Memory
) -> Vector:
    """eta h / sqrt(v): Adam without momentum, which soon forgets the large first gradients."""
    return adam(direction, design, step, space, memory, decays=_RMSPROP_DECAYS)


def distance(
    direction: Vector, design: Vector, step: float | None, space: DesignSpace, memory: Memory
) -> Vector:
    """Distance over gradients: eta = the farthest distance from the start / sqrt(sum of |h|^2).

    Lengths are shares of the span, and `step` is that of the first move.
    """
    span = _span(space, memory)
    scaled = direction * span
    travelled = _size((design - memory.setdefault("origin", design)) / span, space)
    memory["reach"] = max(memory.get("reach", step or _FIRST_MOVE), travelled)
    # A variable that presses on its bound cannot move, so its gradient must not slow the others.
    pressing = np.where(direction > 0, design <= space.lower, design >= space.upper)
    memory["squares"] = memory.get("squares", 0.0) + _size(scaled * ~pressing, space) ** 2
    return span * scaled * _ratio(memory["reach"], np.sqrt(memory["squares"]))


RULES: dict[str, Callable[[Vector, Vector, float | None, DesignSpace, Memory], Vector]] = {
    rule.__name__: rule for rule in (fixed, adagrad, adam, rmsprop, distance)
}


def spans(space: DesignSpace, gradients: Matrix) -> Vector:
    """Each variable's range; where that is endless or far too wide, a length from the gradients."""
    ranged = stated_lengths(space) == space.upper - space.lower
    return (
        space.span if ranged.all() else np.where(ranged, space.span, step_lengths(space, gradients))
    )


def _span(space: DesignSpace, memory: Memory) -> Vector:
    """Older checkpoints have no `spans`."""
    return memory.get("spans", space.span)


def _size(vector: Vector, space: DesignSpace) -> float:
    return float(np.sqrt(space.weights @ vector**2 / space.weights.sum()))


def _ratio(top: Any, bottom: Any) -> Any:
    """top / bottom, and 0 where the bottom is 0."""
    return top / np.where(bottom > 0, bottom, np.inf)
