"""Which columns of a table are coordinates, which is the time, and which hold the values."""

import re

import numpy as np

from pdeopt.core.arrays import Matrix, Vector
from pdeopt.models.pde.data.declaration import Data
from pdeopt.system.errors import InputError, require, unknown
from pdeopt.system.words import counted

_UNIT = r"(\s*[\[(/].*|[\s_]+(in\s+)?(m|mm|cm|km|um|s|ms|sec|min|h))?"
_AXIS = re.compile(rf"(?:(?:coord|pos)\w*[\s_])?([xyzXYZt])(?:[\s_-]?(?i:coord|pos)\w*)?{_UNIT}")
_TIME = re.compile(rf"time{_UNIT}", re.IGNORECASE)
_PARAVIEW = re.compile(r"Points[:_]([012])")
_COUNTER = re.compile(
    r"|#|no\.?|(node|point|row)?[\s_]?(id|index|number)?|unnamed: 0", re.IGNORECASE
)


def split_table(
    data: Data, table: Matrix, headings: list[str], dimension: int
) -> tuple[dict[str, Vector], Matrix]:
    """The column of each axis by its letter, and the columns of values."""
    count = table.shape[1]
    counters = [k for k, heading in enumerate(headings) if _COUNTER.fullmatch(heading)]
    named = [_axis(heading) for heading in headings]
    if data.axes:
        letters = list(data.axes)
    elif any(named):
        letters = named
    else:
        first = int(counters[:1] == [0])
        letters = ["_"] * first + list("xyz"[:dimension])
    axes = {letter: k for k, letter in enumerate(letters) if letter not in ("", "_")}
    require(
        len(axes) == sum(letter not in ("", "_") for letter in letters),
        f"two of its columns {headings} name the same axis. Say which are meant, as in axes='txy'.",
    )
    if data.values is None:
        taken = {*counters, *(k for k, letter in enumerate(letters) if letter)}
        chosen = [k for k in range(count) if k not in taken]
    else:
        wanted = data.values if isinstance(data.values, tuple) else (data.values,)
        chosen = [_column(name, headings, count) for name in wanted]
    require(
        chosen and max(axes.values()) < count,
        f"it has {counted(count, 'column')}, but needs {', '.join(axes)} and at least one of"
        ' values. If its leading columns are others, say so, as in axes="t".',
    )
    return {letter: table[:, k] for letter, k in axes.items()}, table[:, chosen]


def _axis(heading: str) -> str:
    """A capital T is a temperature far more often than a time."""
    if found := _PARAVIEW.fullmatch(heading):
        return "xyz"[int(found[1])]
    if found := _AXIS.fullmatch(heading):
        return found[1].lower()
    return "t" if _TIME.fullmatch(heading) else ""


def _column(name: str | int, headings: list[str], count: int) -> int:
    if isinstance(name, int):
        require(name < count, f"it has no column {name}: its {count} are numbered from 0.")
        return name
    if not headings:
        raise InputError(f"it has no header, so no column {name!r}. Give the column's number.")
    for names in (headings, [re.sub(r"\s*[\[(].*", "", heading) for heading in headings]):
        if name in names:
            return names.index(name)
    raise unknown("column", name, headings)


def in_time(times: Vector, values: Matrix) -> tuple[Vector, Matrix]:
    """The rows of a series without coordinates, in rising order of time and without repeats."""
    unique, first, numbers = np.unique(times, return_index=True, return_inverse=True)
    differing = (values != values[first][numbers]).any(axis=1)
    require(
        not differing.any(),
        f"it has different values at t = {times[differing.argmax()]:g}. Give each sensor a column"
        " of its own, and a jump two times that are close.",
    )
    return unique, values[first]
