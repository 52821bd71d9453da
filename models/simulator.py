"""Any Python function as a model."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from pdeopt.core.arrays import Vector
from pdeopt.core.design_space import DesignSpace
from pdeopt.core.model import Constraint, Gradients, Model, Outcome, Request, Solver
from pdeopt.core.sampling import Sample
from pdeopt.core.settings import Fraction
from pdeopt.core.tolerances import usual_tolerances
from pdeopt.system.errors import InputError, require
from pdeopt.uncertainty.distributions import Scalar, is_random, value_at

if TYPE_CHECKING:
    from mpi4py import MPI


@dataclass(frozen=True)
class Simulator(Model):
    """Any Python function as a model. Its calls are dealt out over the ranks, one rank to a call.

    Not collective. See docs/models/simulator.md.

    Args:
        function: Called as `function(design, **inputs)`, it returns the objective, or that and then
            the constraints. With a parameter `rng` it gets a NumPy generator seeded by the sample.
            With a parameter `need_gradient` it is told whether the gradients are wanted, and may
            else return None for them.
        start: The first design, in the variables' units.
        lower: The lower bounds, in the same units: one number, or one for each variable. Equal
            bounds fix a variable. Default: none.
        upper: The upper bounds, in the same units. Default: none.
        constraints: For each output after the objective, a `Constraint`, or the name of one that
            must be at most 0. A name alone gets the tolerance 1e-6, kept between 1e-10 and 1e-4 of
            the output's size. Finding that size takes two calls near the start on each rank,
            outside the budget. Default: none.
        inputs: Names and their numbers or distributions, those of `scipy.stats` too, in the units
            that the function takes. A sample draws each once. Default: none.
        gradient: Whether the function returns a pair: the values, and their gradients as rows.
            Default: False.
        noisy: Whether the function has noise that its arguments do not fix. Default: False.
        low_function: A cheaper model of the same form. Default: none.
        low_cost: What a call of that costs, as a share of one of `function`. Default: 0.1.

    Example:
        >>> from pdeopt.uncertainty import Normal
        >>> def cantilever(design, load):
        ...     width, height = design
        ...     return width * height, 6 * load / (width * height**2) - 1
        >>> model = Simulator(
        ...     cantilever, (2.0, 3.0), 0.5, 4.0, ("stress",), inputs={"load": Normal(2.0, 0.1)}
        ... )
    """

    function: Callable[..., Any]
    start: tuple[float, ...] | float
    lower: tuple[float, ...] | float = -np.inf
    upper: tuple[float, ...] | float = np.inf
    constraints: tuple[Constraint | str, ...] = ()
    inputs: dict[str, Scalar] = field(default_factory=dict)
    gradient: bool = False
    noisy: bool = False
    low_function: Callable[..., Any] | None = None
    low_cost: Fraction = 0.1

    def validate(self) -> None:
        for name, given in self.inputs.items():
            require(
                is_random(given) or not hasattr(given, "rvs"),
                f"inputs[{name!r}] must be a distribution of one number, such as Normal(0, 1).",
            )
        names = [entry if isinstance(entry, str) else entry.name for entry in self.constraints]
        require(
            len({"objective", *names}) == 1 + len(names),
            f"the constraints {names} need names that differ, and none may be 'objective'.",
        )
        DesignSpace.of(self.start, self.lower, self.upper)
        for function in filter(None, (self.function, self.low_function)):
            _require_callable_with(function, [*self.inputs, *_extras(function)])

    @property
    def costs(self) -> tuple[float, ...]:
        return (1.0,) if self.low_function is None else (1.0, self.low_cost)

    @property
    def gradients(self) -> Gradients:
        if not self.gradient:
            return "none"
        return "estimate" if self.noisy else "exact"

    def build(self, comm: MPI.Comm | None = None) -> Solver:
        require(
            comm is None or comm.size == 1,
            "a Python function runs on one rank at a time: use --ranks-per-solve 1.",
        )
        return _FunctionSolver(self)


class _FunctionSolver(Solver):
    def __init__(self, model: Simulator) -> None:
        self._model = model
        self._functions = [model.function, model.low_function or model.function]
        self._extras = [_extras(function) for function in self._functions]
        self._random = [name for name, scalar in model.inputs.items() if is_random(scalar)]
        self.space = DesignSpace.of(model.start, model.lower, model.upper)
        self.random_size = len(self._random)
        self.repeatable = not model.noisy
        self.constraints = self._with_tolerances(model.constraints)

    def _with_tolerances(self, given: tuple[Constraint | str, ...]) -> tuple[Constraint, ...]:
        """A constraint that is only named gets a tolerance that fits its units."""

        def values(design: Vector) -> Vector:
            return self.evaluate(Request(design, Sample(), gradient=False)).values[1:]

        stated = tuple(entry for entry in given if isinstance(entry, Constraint))
        if len(stated) == len(given):
            return stated
        tolerances = usual_tolerances(values, self.space, len(given)).tolist()
        return tuple(
            Constraint(entry, tolerance=tolerance) if isinstance(entry, str) else entry
            for entry, tolerance in zip(given, tolerances, strict=True)
        )

    @property
    def random(self) -> bool:
        return super().random or any("rng" in extras for extras in self._extras)

    def evaluate(self, request: Request) -> Outcome:
        normals = request.sample.normals(self.random_size)
        inputs: dict[str, Any] = dict(self._model.inputs)
        for name, normal in zip(self._random, normals, strict=True):
            inputs[name] = value_at(inputs[name], normal)
        if "rng" in self._extras[request.level]:
            inputs["rng"] = request.sample.rng()
        if "need_gradient" in self._extras[request.level]:
            inputs["need_gradient"] = request.gradient
        returned = self._functions[request.level](request.design.copy(), **inputs)
        try:
            values, gradients = returned if self._model.gradient else (returned, None)
            if values is None:  # NumPy would make it a NaN, and hide a forgotten return
                raise TypeError
            values = np.array(values, dtype=float, ndmin=1)
            return Outcome(values, None if gradients is None else np.array(gradients, dtype=float))
        except (TypeError, ValueError):
            wanted = "a pair (value, gradient)" if self._model.gradient else "numbers"
            raise InputError(f"the function must return {wanted}, not {returned!r:.80}.") from None


def _signature(function: Callable[..., Any]) -> inspect.Signature | None:
    try:
        return inspect.signature(function)
    except ValueError:  # some compiled functions have none
        return None


def _extras(function: Callable[..., Any]) -> list[str]:
    """The optional arguments that the function asks for."""
    signature = _signature(function)
    return [name for name in ("rng", "need_gradient") if signature and name in signature.parameters]


def _require_callable_with(function: Callable[..., Any], names: list[str]) -> None:
    signature = _signature(function)
    try:
        if signature is not None:
            signature.bind(None, **dict.fromkeys(names))
    except TypeError as error:
        call = ", ".join(["design", *(f"{name}=..." for name in names)])
        raise InputError(
            f"the function cannot be called as function({call}): {error}. Its parameters after"
            " the design must match `inputs`."
        ) from None
