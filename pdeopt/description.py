"""Settings as plain data: for the summary, and to tell whether a resumed case is the same."""

import ast
import hashlib
import inspect
import math
import textwrap
from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass
from functools import partial
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any

import numpy as np

_LONGEST_LIST = 32


def describe(value: Any, seen: tuple[int, ...] = ()) -> Any:
    """The value as JSON data. Functions, files and long arrays stand as a name and a digest."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return repr(value)
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if id(value) in seen:
        return "itself"
    seen = (*seen, id(value))
    if is_dataclass(value) and not isinstance(value, type):
        parts = {field.name: describe(getattr(value, field.name), seen) for field in fields(value)}
        if hasattr(value, "data_files"):
            parts["files"] = describe(value.data_files(), seen)
        return {"class": type(value).__name__, **parts}
    if isinstance(value, Mapping):
        return {str(key): describe(item, seen) for key, item in value.items()}
    if isinstance(value, np.ndarray) and value.size > _LONGEST_LIST:
        return f"array {value.shape} {_digest(value.tobytes())}"
    if isinstance(value, np.ndarray):
        return describe(value.tolist(), seen)
    if isinstance(value, list | tuple):
        items = [describe(item, seen) for item in value]
        return items if len(items) <= _LONGEST_LIST else f"{len(items)} items {_digest(items)}"
    if isinstance(value, Path):  # by content, so that a run may move to another machine
        return f"{value.name} {_digest(value.read_bytes())}" if value.is_file() else value.name
    return _describe_object(value, seen)


def differences(before: Any, after: Any, path: str = "") -> Iterator[str]:
    """Where two descriptions differ. A setting that a later release added is no difference."""
    if isinstance(before, dict) and isinstance(after, dict):
        if before.get("class") != after.get("class"):
            yield f"{path} was {before.get('class')} and is now {after.get('class')}"
            return
        for key in before if "class" in before else before | after:
            yield from differences(before.get(key), after.get(key), f"{path}.{key}".lstrip("."))
    elif isinstance(before, list) and isinstance(after, list) and _holds_settings(before, after):
        for place, pair in enumerate(zip(before, after, strict=True)):
            yield from differences(*pair, path=f"{path}[{place}]")
    elif before != after:
        yield f"{path} was {before!r} and is now {after!r}"


def files_in(value: Any) -> Iterator[Path]:
    """The files that the settings name: as a `Path`, or through a method `data_files`."""
    if isinstance(value, Path) and value.is_file():
        yield value
    elif is_dataclass(value) and not isinstance(value, type):
        yield from getattr(value, "data_files", list)()
        for field in fields(value):
            yield from files_in(getattr(value, field.name))
    elif isinstance(value, Mapping | list | tuple):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from files_in(item)


def _holds_settings(before: list[Any], after: list[Any]) -> bool:
    return len(before) == len(after) and any(isinstance(item, dict) for item in before)


def _describe_object(value: Any, seen: tuple[int, ...]) -> Any:
    if isinstance(value, partial):
        return describe([value.func, value.args, value.keywords], seen)
    if hasattr(value, "dist") and hasattr(value, "kwds"):  # a frozen distribution of SciPy
        return f"{value.dist.name}{describe(value.args, seen)}{describe(value.kwds, seen)}"
    if hasattr(value, "icdf"):
        return str(value)
    function = getattr(value, "py_func", getattr(value, "__func__", value))
    # The package's own functions may be reworded between releases, so their names stand alone.
    if isinstance(function, FunctionType) and not str(function.__module__).startswith("pdeopt."):
        content = [_source(function), _surroundings(function, seen)]
        return f"function {function.__name__} {_digest(content)}"
    return getattr(value, "__name__", type(value).__name__)


def _source(function: FunctionType) -> str:
    """The text without comments or layout, and the same in every version of Python."""
    try:
        if function.__name__ != "<lambda>":
            return ast.unparse(ast.parse(textwrap.dedent(inspect.getsource(function))))
        # A lambda's source would be the whole statement around it, with settings that may change.
        tree = ast.parse("".join(inspect.findsource(function)[0]))
    except (OSError, SyntaxError, TypeError):
        return ""
    line = function.__code__.co_firstlineno
    nodes = (node for node in ast.walk(tree) if isinstance(node, ast.Lambda))
    return "".join(ast.unparse(node) for node in nodes if node.lineno == line)


def _surroundings(function: FunctionType, seen: tuple[int, ...]) -> dict[str, Any]:
    """The constants and the user's other functions that a function reads."""
    values = {name: function.__globals__.get(name) for name in sorted(_names(function.__code__))}
    values |= inspect.getclosurevars(function).nonlocals

    def matters(value: Any) -> bool:
        if isinstance(value, FunctionType):
            return Path(value.__code__.co_filename).parent == folder
        return isinstance(value, int | float | str | tuple | np.ndarray) or is_dataclass(value)

    folder = Path(function.__code__.co_filename).parent
    return {name: describe(value, seen) for name, value in values.items() if matters(value)}


def _names(code: CodeType) -> set[str]:
    inner = (_names(constant) for constant in code.co_consts if isinstance(constant, CodeType))
    return set(code.co_names).union(*inner)


def _digest(content: Any) -> str:
    data = content if isinstance(content, bytes) else repr(content).encode()
    return "#" + hashlib.sha256(data).hexdigest()[:12]
