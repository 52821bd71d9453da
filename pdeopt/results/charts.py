"""The panels that every run gets: convergence, the method's columns, and distributions."""

from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np

from pdeopt.core.arrays import Matrix, Vector
from pdeopt.core.panels import Panel, Series
from pdeopt.results.history import COLUMNS

COST = "cost, in high-fidelity evaluations"
_MOST_POINTS = 2000
_MOST_OUTPUTS = 4


def convergence_panels(history: Mapping[str, Vector]) -> list[Panel]:
    """The method's own estimate of the objective, against cost and against time."""
    objective = history["objective"]
    window = len(objective) // 20
    panels = []
    for column, label in (("cost", COST), ("seconds", "seconds")):
        x = history[column]
        series = [_thinned(x, objective, "each iteration", "thin" if window > 1 else "line")]
        if window > 1:
            kernel = np.ones(window) / window
            middle, mean = (np.convolve(values, kernel, "valid") for values in (x, objective))
            series.append(_thinned(middle, mean, f"mean of {window}", "line"))
        title = f"Objective against {'time' if column == 'seconds' else column}"
        panels.append(Panel(title, tuple(series), x_label=label, log_y=spans_decades(objective)))
    return panels


def column_panels(history: Mapping[str, Vector]) -> list[Panel]:
    """A panel for each further column that holds more than zeros."""
    return [
        Panel(
            name.replace("_", " ").capitalize(),
            (_thinned(history["cost"], values, "", "line"),),
            x_label=COST,
            log_y=spans_decades(values),
        )
        for name, values in history.items()
        if name not in COLUMNS and np.nan_to_num(values).any()
    ]


def distribution_panels(outputs: Sequence[str], before: Matrix, after: Matrix) -> list[Panel]:
    """For each of the first four outputs that vary, the share of the samples above each value.

    Args:
        outputs: The names of the objective and the constraints.
        before: Their values at the start, with a row for each sample. A failed one is NaN.
        after: The same for the final design.
    """
    panels = []
    for column, name in enumerate(outputs):
        series = []
        for label, values in (("before", before[:, column]), ("after", after[:, column])):
            values = np.sort(values[np.isfinite(values)])
            above = 1 - np.arange(values.size + 1) / max(values.size, 1)
            x = np.concatenate([values[:1], values])
            series.append(Series(x, above[: x.size], label, "steps"))
        if any(entry.x.size and np.ptp(entry.x) > 1e-9 * np.abs(entry.x).max() for entry in series):
            both = np.concatenate([entry.x for entry in series])
            panels.append(
                Panel(
                    f"Distribution of {name}, on fresh samples",
                    tuple(series),
                    x_label=name,
                    y_label="share of samples above",
                    log_x=spans_decades(both),
                )
            )
    return panels[:_MOST_OUTPUTS]


def spans_decades(values: Vector) -> bool:
    """Whether the values call for a logarithmic axis: positive, and over 20-fold apart."""
    values = values[np.isfinite(values)]
    return bool(values.size and values.min() > 0 and values.max() > 20 * values.min())


def _thinned(x: Vector, y: Vector, label: str, style: Literal["line", "thin"]) -> Series:
    rows = np.flatnonzero(np.isfinite(y))
    rows = rows[:: max(len(rows) // _MOST_POINTS, 1)]
    return Series(x[rows], y[rows], label, style)
