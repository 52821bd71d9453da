"""A user's function with its constraints: called, checked, counted and remembered."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pdeopt.black_box.scipy_forms import Condition, numbers
from pdeopt.core.arrays import Matrix, Vector
from pdeopt.core.model import Constraint
from pdeopt.system.errors import InputError, require

Evaluation = tuple[Vector, Matrix | None]


class BlackBox:
    """`jac` is a function, True if `fun` returns a pair, or None. `tolerance` is the constraints'.

    With `survives`, an exception in the user's code is a failed call like a NaN; without, it is
    kept in `fatal` and nothing more is called.
    """

    def __init__(
        self,
        fun: Callable[[Vector], Any],
        jac: Callable[[Vector], Any] | bool | None,
        conditions: list[Condition],
        tolerance: float | None,
        survives: bool,
    ) -> None:
        self._fun, self._jac, self._conditions, self._survives = fun, jac, conditions, survives
        self.constraints = tuple(
            Constraint(f"{each.name}[{row}]", bool(equality), float(allowed))
            for each in conditions
            for row, (equality, allowed) in enumerate(
                np.broadcast(each.equalities, tolerance or each.usual_tolerances())
            )
        )
        self.calls = self.gradient_calls = self.failed = 0
        self.error: Exception | None = None
        """The last exception of the user's code."""
        self.best: tuple[Vector, Vector] | None = None
        """The design and values of the best call: least violation first, then least objective."""
        self._seen: dict[int, Vector] = {}
        self._spare: list[tuple[Vector, Evaluation]] = []

    @property
    def fatal(self) -> Exception | None:
        return self.error if not self._survives or isinstance(self.error, InputError) else None

    def answer(self, x: Vector, gradient: bool) -> Evaluation:
        """The objective and constraints at x, NaN for a failure, and their gradients if asked."""
        if self._spare and np.array_equal(x, self._spare[-1][0]):
            return self._spare.pop()[1]
        values = np.full(1 + len(self.constraints), np.nan)
        gradients = np.full((values.size, x.size), np.nan) if gradient else None
        if self.fatal is None:
            try:
                self._call(x, values, gradients)
            except Exception as error:
                self.error, values[:] = error, np.nan
            self._record(x, values, gradients)
        return values, gradients

    def probe(self, x: Vector, gradient: bool, count: int) -> list[Evaluation]:
        """Answers at x that are handed out once more, so that the optimizer loses no call."""
        answers = [self.answer(x, gradient) for _ in range(count)]
        self._spare = [(x, answer) for answer in answers if is_finite(answer)]
        return answers

    def recall(self, x: Vector) -> Vector | None:
        """The values of the last call at x, if there was one."""
        return self._seen.get(hash(x.tobytes()))

    def excess(self, values: Vector, margins: Vector | float = 0.0) -> float:
        """The largest violation beyond its tolerance and margin."""
        beyond = self.violations(values) - [each.tolerance for each in self.constraints] - margins
        return float(beyond.max(initial=0.0))

    def violations(self, values: Vector) -> Vector:
        pairs = zip(self.constraints, values[1:], strict=True)
        return np.array([constraint.violation(value) for constraint, value in pairs])

    def _call(self, x: Vector, values: Vector, gradients: Matrix | None) -> None:
        self.calls += 1
        value, slope = self._fun(x.copy()), None
        if self._jac is True:
            self.gradient_calls += 1
            if isinstance(value, tuple | list) and len(value) == 2:
                value, slope = value
            else:
                require(
                    isinstance(value, float) and not np.isfinite(value),
                    f"with jac=True, fun must return a pair (value, gradient), not {value!r:.80}.",
                )
        require(
            not (isinstance(value, tuple) and len(value) == 2),
            "fun returned a pair. If that is its value and gradient, pass jac=True.",
        )
        value = numbers(value, "the value of fun")
        require(value.size == 1, f"fun must return one number, not the shape {value.shape}.")
        values[:] = np.hstack([value.ravel(), *(each.values(x) for each in self._conditions)])
        if gradients is None or not np.isfinite(values).all():
            return
        if callable(self._jac):
            self.gradient_calls += 1
            slope = self._jac(x.copy())
        slope = numbers(slope, "the gradient")
        require(
            slope.size == x.size and slope.squeeze().ndim <= 1,
            f"the gradient has the shape {slope.shape}, and must have that of x: {x.shape}.",
        )
        gradients[:] = np.vstack([slope.ravel(), *(each.gradients(x) for each in self._conditions)])

    def _record(self, x: Vector, values: Vector, gradients: Matrix | None) -> None:
        self._seen[hash(x.tobytes())] = values
        self.failed += not is_finite((values, gradients))
        if np.isfinite(values).all() and (
            self.best is None or self._rank(values) < self._rank(self.best[1])
        ):
            self.best = (x.copy(), values)

    def _rank(self, values: Vector) -> tuple[float, float]:
        return self.excess(values), float(values[0])


def is_finite(answer: Evaluation) -> bool:
    return all(part is None or np.isfinite(part).all() for part in answer)
