"""SciPy's ways to state a start, bounds and constraints, read into arrays and pdeopt's signs."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from scipy.sparse import issparse

from pdeopt.core.arrays import Array, Matrix, Vector
from pdeopt.core.design_space import DesignSpace
from pdeopt.core.tolerances import usual_tolerances
from pdeopt.system.errors import InputError, require, unknown
from pdeopt.system.words import counted

_DIFFERENCE_STEP = np.finfo(float).eps ** (1 / 3)


def numbers(given: Any, what: str) -> Array:
    """A new array of real numbers, or an error that names `what`."""
    try:
        array = np.array(given.toarray() if issparse(given) else given)
        if array.dtype.kind not in "cSU" and not any(item is None for item in _objects(array)):
            return array.astype(float, copy=False)
    except (TypeError, ValueError):
        pass
    raise InputError(f"{what} must be real numbers, not {given!r:.80}.")


def _objects(array: np.ndarray) -> Iterable[Any]:
    return array.flat if array.dtype == object else ()


def read_space(x0: Any, bounds: Any) -> DesignSpace:
    """`bounds` is None, a `Bounds`, or a pair for each variable in which None means no bound."""
    start = numbers(x0, "x0")
    require(start.ndim <= 1, f"x0 must have one dimension, not the shape {start.shape}.")
    if bounds is None:
        return DesignSpace.of(start)
    if isinstance(bounds, Bounds):
        return DesignSpace.of(start, bounds.lb, bounds.ub)
    try:
        pairs = [
            (-np.inf if lower is None else lower, np.inf if upper is None else upper)
            for lower, upper in bounds
        ]
    except (TypeError, ValueError):
        raise InputError(
            f"bounds must be a Bounds, or a (lower, upper) pair for each variable: {bounds!r:.80}."
        ) from None
    require(
        len(pairs) in (1, start.size),
        f"bounds has {counted(len(pairs), 'pair')} for {counted(start.size, 'variable')}.",
    )
    return DesignSpace.of(start, *numbers(pairs, "bounds").reshape(len(pairs), 2).T)


class Condition:
    """lower <= function(x) <= upper, as rows that must be at most 0, or 0 where `equalities`."""

    def __init__(
        self,
        name: str,
        function: Callable[[Vector], Any],
        jacobian: Callable[[Vector], Any] | None,
        limits: tuple[Any, Any],
        space: DesignSpace,
    ) -> None:
        self.name, self.has_jacobian = name, jacobian is not None
        self._function, self._jacobian, self._space = function, jacobian, space
        first = numbers(function(space.start.copy()), f"the value of {name}").ravel()
        self._size = first.size
        self.noisy = not np.array_equal(first, self._raw(space.start), equal_nan=True)
        try:
            lower, upper = (np.broadcast_to(limit, first.size).astype(float) for limit in limits)
        except (TypeError, ValueError):
            raise InputError(
                f"the limits of {name} do not fit its {counted(first.size, 'value')}."
            ) from None
        require((lower <= upper).all(), f"{name} has a lower limit above its upper one.")
        above = np.flatnonzero(np.isfinite(upper))
        below = np.flatnonzero(np.isfinite(lower) & (lower < upper))
        self._rows = np.concatenate([above, below])
        self._signs = np.repeat([1.0, -1.0], [above.size, below.size])
        self._limits = np.concatenate([upper[above], lower[below]])
        self.equalities = (lower == upper)[self._rows]

    def usual_tolerances(self) -> Vector:
        """The violation allowed to each row, unless the user names one."""
        return usual_tolerances(self.values, self._space, self._rows.size)

    def values(self, x: Vector) -> Vector:
        return self._signs * (self._raw(x)[self._rows] - self._limits)

    def gradients(self, x: Vector) -> Matrix:
        if self._jacobian is None:
            jacobian = self._differences(x)
        else:
            jacobian = numbers(self._jacobian(x.copy()), f"the Jacobian of {self.name}")
            shape = (self._size, x.size)
            require(
                jacobian.squeeze().shape == tuple(length for length in shape if length != 1),
                f"the Jacobian of {self.name} has the shape {jacobian.shape}, not {shape}.",
            )
            jacobian = jacobian.reshape(shape)
        return self._signs[:, None] * jacobian[self._rows]

    def _raw(self, x: Vector) -> Vector:
        values = numbers(self._function(x.copy()), f"the value of {self.name}").ravel()
        if values.size == 1 and np.isnan(values[0]):
            return np.full(self._size, np.nan)
        require(
            values.size == self._size,
            f"{self.name} returned {counted(values.size, 'value')}, and {self._size} at x0.",
        )
        return values

    def _differences(self, x: Vector) -> Matrix:
        """Central differences, cut off at the bounds."""
        space = self._space
        steps = _DIFFERENCE_STEP * np.maximum(np.abs(x), np.minimum(space.span, 1.0))
        highs, lows = space.clip(x + steps), space.clip(x - steps)
        jacobian = np.zeros((self._size, x.size))
        for i in np.flatnonzero(lows < highs):
            high, low = x.copy(), x.copy()
            high[i], low[i] = highs[i], lows[i]
            jacobian[:, i] = (self._raw(high) - self._raw(low)) / (highs[i] - lows[i])
        return jacobian


def read_constraints(constraints: Any, space: DesignSpace) -> list[Condition]:
    """One or several of: a dict, a `LinearConstraint`, a `NonlinearConstraint`."""
    if constraints is None:
        return []
    if isinstance(constraints, Mapping) or not isinstance(constraints, Iterable):
        constraints = [constraints]
    return [_condition(f"constraints[{i}]", given, space) for i, given in enumerate(constraints)]


def _condition(name: str, given: Any, space: DesignSpace) -> Condition:
    if isinstance(given, LinearConstraint):
        require(
            given.A.shape[1] == space.size,
            f"the matrix of {name} has {counted(given.A.shape[1], 'column')} for"
            f" {counted(space.size, 'variable')}.",
        )
        matrix = numbers(given.A, f"the matrix of {name}")
        return Condition(name, matrix.dot, lambda x: matrix, (given.lb, given.ub), space)
    if isinstance(given, NonlinearConstraint):
        jacobian = given.jac if callable(given.jac) else None
        return Condition(name, given.fun, jacobian, (given.lb, given.ub), space)
    require(
        isinstance(given, Mapping),
        f"{name} must be a dict, a LinearConstraint or a NonlinearConstraint, not {given!r:.80}.",
    )
    keys = ("type", "fun", "jac", "args")
    for key in given:
        if key not in keys:
            raise unknown(f"key of {name}", key, keys)
    kind, args = str(given.get("type")).lower(), given.get("args", ())
    require(kind in ("eq", "ineq"), f"{name} needs a 'type': 'eq' (fun = 0) or 'ineq' (fun >= 0).")
    require(callable(given.get("fun")), f"{name} needs a function as its 'fun'.")
    jacobian = with_args(given["jac"], args) if callable(given.get("jac")) else None
    limits = (0.0, 0.0 if kind == "eq" else np.inf)
    return Condition(name, with_args(given["fun"], args), jacobian, limits, space)


def with_args(function: Callable[..., Any], args: Any) -> Callable[[Vector], Any]:
    """The function of x alone."""
    extra = tuple(args) if isinstance(args, tuple | list) else (args,)
    return lambda x: function(x, *extra)
