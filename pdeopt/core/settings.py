"""Frozen settings whose fields are checked against their annotations."""

import math
import numbers
import sys
import types
from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cache
from inspect import get_annotations
from typing import Annotated, Any, Literal, Self, Union, get_args, get_origin

import numpy as np

from pdeopt.system.docstrings import inherit_arguments
from pdeopt.system.errors import InputError, unknown


@dataclass(frozen=True)
class Rule:
    """A condition on a setting, for use in `Annotated`; `wording` follows 'must be'."""

    holds: Callable[[Any], bool]
    wording: str


Finite = Annotated[float, Rule(math.isfinite, "a finite number")]
Positive = Annotated[float, Rule(lambda x: 0 < x < math.inf, "a positive number")]
NonNegative = Annotated[float, Rule(lambda x: 0 <= x < math.inf, "a number, 0 or more")]
Share = Annotated[float, Rule(lambda x: 0 <= x <= 1, "a number from 0 to 1")]
Fraction = Annotated[float, Rule(lambda x: 0 < x < 1, "a number strictly between 0 and 1")]
Count = Annotated[int, Rule(lambda n: n >= 1, "a whole number, 1 or more")]
Natural = Annotated[int, Rule(lambda n: n >= 0, "a whole number, 0 or more")]

_WORDS = {float: "a number", int: "a whole number", bool: "True or False", str: "text"}
_REFUSED = object()


@dataclass(frozen=True)
class Settings:
    """The base of every model, optimizer and other frozen dataclass that users fill in.

    A field that breaks its annotation raises `InputError`, and a list given for a tuple becomes
    one. Conditions between fields go in `validate`. A subclass's docstring gains the arguments that
    its bases explain, so `help` shows them all. Not collective.
    """

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        inherit_arguments(cls)

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        known = [field.name for field in fields(cls)]
        for name in kwargs:
            if name not in known:
                raise unknown(f"setting of {cls.__name__}", name, known)
        return super().__new__(cls)

    def __post_init__(self) -> None:
        owner: type = type(self)
        for name, hint in _hints(owner).items():
            given = getattr(self, name)
            value = _conform(given, hint)
            if value is _REFUSED:
                raise InputError(f"{owner.__name__}: {name}={given!r} must be {_wording(hint)}.")
            object.__setattr__(self, name, value)
        self.validate()

    def validate(self) -> None:
        """Raise `InputError` if the fields do not fit together."""


@cache
def _hints(owner: type) -> dict[str, Any]:
    hints = {}
    for field in fields(owner):
        hint = field.type
        if isinstance(hint, str):
            # An inherited field's annotation means what it meant where it was written.
            home = next(base for base in owner.__mro__ if field.name in get_annotations(base))
            try:
                hint = eval(hint, vars(sys.modules[home.__module__]))
            except (NameError, KeyError):  # imported for type checkers alone
                continue
        hints[field.name] = hint
    return hints


def _conform(value: Any, hint: Any) -> Any:
    """The value as the annotated type, or `_REFUSED`."""
    origin, parts = get_origin(hint), get_args(hint)
    if origin is Annotated:
        value = _conform(value, parts[0])
        rules = [part for part in parts[1:] if isinstance(part, Rule)]
        return value if value is _REFUSED or all(r.holds(value) for r in rules) else _REFUSED
    if origin in (Union, types.UnionType):
        options = (_conform(value, part) for part in parts)
        return next((option for option in options if option is not _REFUSED), _REFUSED)
    if origin is Literal:
        return value if isinstance(value, str | int) and value in parts else _REFUSED
    if origin is tuple:
        return _conform_tuple(value, parts)
    if hint in (int, float):
        if isinstance(value, bool) or not isinstance(value, numbers.Real):
            return _REFUSED
        return hint(value) if hint is float or float(value).is_integer() else _REFUSED
    try:
        return value if isinstance(value, origin or hint) else _REFUSED
    except TypeError:  # Any, a protocol or an alias: nothing to check against
        return value


def _conform_tuple(value: Any, parts: tuple[Any, ...]) -> Any:
    if not (isinstance(value, tuple | list) or (isinstance(value, np.ndarray) and value.ndim)):
        return _REFUSED
    if parts == (float, ...) and set(map(type, value)) <= {float, np.float64}:
        return tuple(map(float, value))  # a whole design: spare it the check of each number
    if parts[-1] is ...:
        parts = parts[:1] * len(value)
    if len(parts) != len(value):
        return _REFUSED
    items = tuple(_conform(item, part) for item, part in zip(value, parts, strict=True))
    return _REFUSED if any(item is _REFUSED for item in items) else items


def _wording(hint: Any) -> str:
    origin, parts = get_origin(hint), get_args(hint)
    if origin is Annotated:
        return next((p.wording for p in parts[::-1] if isinstance(p, Rule)), _wording(parts[0]))
    if origin in (Union, types.UnionType):
        return ", or ".join(dict.fromkeys(_wording(part) for part in parts))
    if origin is Literal:
        return "one of " + ", ".join(map(repr, parts))
    if origin is tuple:
        length = "" if parts[-1] is ... else f" of {len(parts)}"
        return f"a tuple{length} (each {_wording(parts[0])})"
    if hint is type(None):
        return "None"
    name = getattr(origin or hint, "__name__", str(hint))
    return _WORDS.get(hint, "a function" if name == "Callable" else f"of type {name}")
