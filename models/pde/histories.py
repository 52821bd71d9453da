"""Pictures and files of what changes in time: parts of the design, and the state."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pdeopt.core.arrays import Array, Matrix, Vector
from pdeopt.core.panels import Panel, Series
from pdeopt.meshes.xdmf import write_frames, write_series
from pdeopt.models.pde.level import Level

_MOST_PICTURES, _MOST_CURVES = 3, 5
_MOST_FRAMES = 100  # after the start
_MOST_NUMBERS = 2e7  # of the state, in all frames: they are held in memory until they are written

Fields = tuple[dict[str, Array], dict[str, Array]]


def parameter_panel(name: str, times: Vector, values: Vector) -> Panel:
    columns = values.reshape(times.size, -1).T
    labels = _labels(name, len(columns)) if len(columns) > 1 else [""]
    series = tuple(Series(times, y, label) for y, label in zip(columns, labels, strict=True))
    return Panel(name, series, x_label="t", y_label=name)


def field_panels(level: Level, name: str, times: Vector, draw: Callable[[], Panel]) -> list[Panel]:
    """What `draw` shows at a few knots: curves on one pair of axes, or fields on one scale.

    Collective. Only the root gets any.
    """
    on_a_line = level.domain.summary.dimension == 1
    most = _MOST_CURVES if on_a_line else _MOST_PICTURES
    chosen = times[np.unique(np.linspace(0, times.size - 1, most).round().astype(int))]
    panels = dict(zip((f"t = {t:.3g}" for t in chosen), _at(level, chosen, draw), strict=True))
    if level.domain.comm.rank:
        return []
    if on_a_line:
        series = tuple(replace(panel.series[0], label=when) for when, panel in panels.items())
        return [Panel(name, series, x_label="x")]
    values = np.array([panel.field.values for panel in panels.values()])
    limits = (values.min(), values.max()) if np.ptp(values) else None
    return [
        replace(
            p, title=f"{p.title}, {when}", field=replace(p.field, limits=p.field.limits or limits)
        )
        for when, p in panels.items()
    ]


def save_parameters(folder: Path, name: str, times: Vector, values: Vector) -> None:
    rows: Matrix = np.column_stack([times, values.reshape(times.size, -1)])
    lines = [["t", *_labels(name, rows.shape[1] - 1)], *(map(repr, row) for row in rows.tolist())]
    text = "".join(",".join(line) + "\n" for line in lines)
    (folder / f"{name}_in_time.csv").write_text(text, encoding="utf-8")


def save_field(folder: Path, level: Level, name: str, times: Vector, on_cells: bool) -> None:
    """The field at each knot, as formulas see it. Collective; rank 0 writes."""
    domain = level.domain
    values = _at(level, times, lambda: domain.values(level.formulas.symbols[name]))
    if domain.comm.rank == 0:
        mesh = domain.data.moved(level.points)
        write_series(folder / f"{name}_in_time.xdmf", mesh, name, times, values, on_cells)


def save_states(
    folder: Path,
    level: Level,
    cases: Iterable[str],
    set_case: Callable[[int], None],
    look: Callable[[], Fields],
) -> None:
    """What `look` gives on cells and nodes along the march. Collective; rank 0 writes.

    Args:
        folder: The run's.
        level: It holds the design.
        cases: The names of the load cases, which follow those of their fields.
        set_case: Sets the inputs of the load case with a number.
        look: The fields of the present state.
    """
    suffixes, dofs = [f"_{name}" for name in cases] or [""], level.u.function_space.dofmap
    size = len(suffixes) * dofs.index_map.size_global * dofs.index_map_bs
    count = int(np.clip(_MOST_NUMBERS // size, 1, _MOST_FRAMES))
    steps = np.unique(np.linspace(0, level.clock.steps, count + 1).round().astype(int))
    frames: dict[int, Fields] = {step: ({}, {}) for step in steps.tolist()}
    for case, suffix in enumerate(suffixes):
        set_case(case)
        for step in filter(frames.__contains__, level.march()):
            for kept, fields in zip(frames[step], look(), strict=True):
                if level.domain.comm.rank == 0:
                    kept |= {name + suffix: values for name, values in fields.items()}
    if level.domain.comm.rank == 0:
        mesh, times = level.domain.data.moved(level.points), steps * float(level.clock.dt.value)
        cells, vertices = zip(*frames.values(), strict=True)
        write_frames(folder / "fields_in_time.xdmf", mesh, times, cells, vertices)


def _at(level: Level, times: Vector, look: Callable[[], Any]) -> list[Any]:
    seen = []
    for time in times:
        level.clock.set_time(time)
        seen.append(look())
    level.clock.set(level.clock.steps)
    return seen


def _labels(name: str, count: int) -> list[str]:
    return [name] if count == 1 else [f"{name}[{index}]" for index in range(count)]
