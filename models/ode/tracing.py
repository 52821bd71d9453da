"""Recording a NumPy formula as straight-line code, and differentiating that in reverse.

A recorded function needs no Jacobian from the user, may be any closure, and has a text by which
its compiled form is found again.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from numbers import Real
from typing import Any, NoReturn

import numpy as np

# The derivative of y = function(x), from x and y.
_SLOPES: dict[str, Callable[[Any, Any], Any]] = {
    "sin": lambda x, y: np.cos(x),
    "cos": lambda x, y: -np.sin(x),
    "tan": lambda x, y: 1 + y * y,
    "sinh": lambda x, y: np.cosh(x),
    "cosh": lambda x, y: np.sinh(x),
    "tanh": lambda x, y: 1 - y * y,
    "arcsin": lambda x, y: 1 / np.sqrt(1 - x * x),
    "arccos": lambda x, y: -1 / np.sqrt(1 - x * x),
    "arctan": lambda x, y: 1 / (1 + x * x),
    "exp": lambda x, y: y,
    "expm1": lambda x, y: y + 1,
    "log": lambda x, y: 1 / x,
    "log1p": lambda x, y: 1 / (1 + x),
    "sqrt": lambda x, y: 0.5 / y,
    "fabs": lambda x, y: x.apply("sign"),
}
FUNCTIONS = tuple(_SLOPES)


class Tape:
    """Every value computed so far, in order. Equal expressions are recorded once."""

    def __init__(self) -> None:
        self.symbols: dict[str, Symbol] = {}

    def record(self, code: str, operation: str = "input", operands: tuple[Any, ...] = ()) -> Symbol:
        if code not in self.symbols:
            self.symbols[code] = Symbol(self, f"v{len(self.symbols)}", code, operation, operands)
        return self.symbols[code]

    def inputs(self, codes: Iterable[str]) -> np.ndarray:
        """An array of symbols, each read by its code."""
        return np.array([self.record(code) for code in codes], dtype=object)

    def pull_back(
        self, outputs: Sequence[Any], seeds: Sequence[Any], inputs: Iterable[Any]
    ) -> list:
        """The derivative of sum(seeds * outputs) by each input, with the seeds held fixed."""
        adjoints: dict[str, Any] = {}

        def add(symbol: Any, term: Any) -> None:
            if isinstance(symbol, Symbol):
                adjoints[symbol.name] = adjoints.get(symbol.name, 0.0) + term

        for output, seed in zip(outputs, seeds, strict=True):
            add(output, seed)
        for symbol in reversed(list(self.symbols.values())):
            if symbol.name in adjoints:
                for operand, partial in zip(symbol.operands, symbol.partials(), strict=True):
                    add(operand, partial * adjoints[symbol.name])
        return [adjoints.get(symbol.name, 0.0) for symbol in inputs]

    def lines(self, results: Iterable[Any]) -> list[str]:
        """The assignments that the results depend on."""
        needed = {result.name for result in results if isinstance(result, Symbol)}
        lines = []
        for symbol in reversed(self.symbols.values()):
            if symbol.name in needed:
                needed.update(each.name for each in symbol.operands if isinstance(each, Symbol))
                lines.append(f"{symbol.name} = {symbol.code}")
        return lines[::-1]


def code_of(value: Any) -> str:
    """A symbol's name, or a number as source text."""
    if isinstance(value, Symbol):
        return value.name
    if not math.isfinite(value):
        raise ValueError(f"it holds the number {value}")
    return f"({float(value)!r})"


def _operator(operation: str, reflected: bool = False) -> Callable[[Symbol, Any], Any]:
    def method(self: Symbol, other: Any) -> Any:
        if not isinstance(other, Symbol | Real):
            return NotImplemented
        a, b = (other, self) if reflected else (self, other)
        if isinstance(other, Real):
            neutral = 0 if operation in "+-" else 1
            if other == neutral and (operation in ("+", "*") or not reflected):
                return self
            if other == 0 and operation == "*":
                return 0.0
            if operation == "**" and not reflected and other in (0, 2, 3, 4):
                return math.prod([self] * int(float(other)), start=1.0)
        return self.tape.record(f"{code_of(a)} {operation} {code_of(b)}", operation, (a, b))

    return method


class Symbol:
    """A number that is not known yet. NumPy finds `sin` and the like as its methods."""

    def __init__(
        self, tape: Tape, name: str, code: str, operation: str, operands: tuple[Any, ...]
    ) -> None:
        self.tape, self.name, self.code = tape, name, code
        self.operation, self.operands = operation, operands

    __add__, __radd__ = _operator("+"), _operator("+", reflected=True)
    __sub__, __rsub__ = _operator("-"), _operator("-", reflected=True)
    __mul__, __rmul__ = _operator("*"), _operator("*", reflected=True)
    __truediv__, __rtruediv__ = _operator("/"), _operator("/", reflected=True)
    __pow__, __rpow__ = _operator("**"), _operator("**", reflected=True)

    def __neg__(self) -> Symbol:
        return -1.0 * self

    def __pos__(self) -> Symbol:
        return self

    def __abs__(self) -> Symbol:
        return self.apply("fabs")

    def conjugate(self) -> Symbol:
        return self

    def __getattr__(self, name: str) -> Callable[[], Symbol]:
        if name not in _SLOPES:
            raise AttributeError(name)
        return lambda: self.apply(name)

    def _refuse(self, *other: Any) -> NoReturn:
        raise TypeError("it needs the value of the state or of a parameter")

    __bool__ = __float__ = __eq__ = __ne__ = __lt__ = __le__ = __gt__ = __ge__ = _refuse

    def apply(self, function: str) -> Symbol:
        return self.tape.record(f"np.{function}({self.name})", function, (self,))

    def partials(self) -> tuple[Any, ...]:
        """The derivative by each operand."""
        match self.operation, self.operands:
            case "+", _:
                return 1.0, 1.0
            case "-", _:
                return 1.0, -1.0
            case "*", (a, b):
                return b, a
            case "/", (_, b):
                return 1 / b, -self / b
            case "**", (a, b):
                return b * a ** (b - 1), self * np.log(a) if isinstance(b, Symbol) else 0.0
            case function, (a,):
                return (_SLOPES[function](a, self),)
        return ()
