"""The outcome of a comparison: its table, its CSV and its picture."""

from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

from pdeopt.core.arrays import Vector
from pdeopt.core.panels import Panel, Series
from pdeopt.results.charts import COST, spans_decades
from pdeopt.results.snapshots import Snapshot
from pdeopt.system.files import csv_line, replacing, write_text


@dataclass(frozen=True)
class Point:
    """A design along a run, judged at high fidelity.

    Args:
        iteration: The steps taken so far.
        cost: The cost so far, in high-fidelity evaluations.
        seconds: The wall time spent on optimizing so far.
        objective: Its value on the comparison's fresh samples.
        standard_error: That of the objective, in the same units.
        feasible: Whether the design meets every constraint on those samples.
    """

    iteration: int
    cost: float
    seconds: float
    objective: float
    standard_error: float
    feasible: bool

    @classmethod
    def of(cls, snapshot: Snapshot, verdict: Mapping[str, Any]) -> "Point":
        """The point of a `snapshot`, whose design has got this `verdict`."""
        value, error = verdict["objective"]["value"], verdict["objective"]["standard_error"]
        where = (snapshot.iteration, round(snapshot.cost, 9), round(snapshot.seconds, 4))
        return cls(*where, value, error, verdict["feasible"])


@dataclass(frozen=True)
class Trial:
    """One optimizer with one seed.

    Args:
        label: The optimizer, as `--optimizers` gave it.
        seed: The run's.
        points: Its judged designs, in order; none if it failed.
        failure: Why it failed. By default empty.
    """

    label: str
    seed: int
    points: list[Point]
    failure: str = ""

    def column(self, name: str) -> Vector:
        """The field `name` of each point."""
        return np.array([getattr(point, name) for point in self.points], dtype=float)

    def line(self) -> str:
        """How the trial ended, for the terminal."""
        end = f"failed: {self.failure}" if self.failure else f"{self.column('objective')[-1]:.6g}"
        return f"{self.label}, seed {self.seed}: {end}"


def write_standings(folder: Path, trials: Sequence[Trial], budget: float) -> str:
    """Write `compare.csv` and `compare.png`, and return the table, best first. Not collective.

    Args:
        folder: The comparison's.
        trials: Those of all optimizers and seeds. Trials with one label share a row.
        budget: The cost of each, in high-fidelity evaluations.
    """
    from pdeopt.results.figures import picture

    columns = [field.name for field in fields(Point)]
    rows: list[Sequence[Any]] = [["optimizer", "seed", *columns, "failure"]]
    for trial in trials:
        points = [astuple(point) for point in trial.points] or [("",) * len(columns)]
        rows += [[trial.label, trial.seed, *point, trial.failure] for point in points]
    write_text(folder / "compare.csv", "".join(map(csv_line, rows)))

    groups: dict[str, list[Trial]] = {}
    for trial in trials:
        groups.setdefault(trial.label, []).append(trial)
    with replacing(folder / "compare.png") as file:
        file.write(picture([_panel(groups, "cost", COST), _panel(groups, "seconds", "seconds")]))
    return _table(groups, budget)


def _quartiles(trials: Sequence[Trial], axis: str, marks: Vector) -> Vector:
    """Over the seeds, of the objective at each mark; a run that has ended keeps its last value."""
    curves = [np.interp(marks, trial.column(axis), trial.column("objective")) for trial in trials]
    return np.percentile(curves, [25, 50, 75], axis=0)


def _panel(groups: Mapping[str, list[Trial]], axis: str, label: str) -> Panel:
    series = []
    for name, trials in groups.items():
        if finished := [trial for trial in trials if trial.points]:
            marks = np.unique(np.concatenate([trial.column(axis) for trial in finished]))
            lower, median, upper = _quartiles(finished, axis, marks)
            series.append(Series(marks, median, name, lower=lower, upper=upper))
    values = np.concatenate([[], *(entry.y for entry in series)])
    title = "Objective on fresh samples: median and quartiles"
    return Panel(title, tuple(series), x_label=label, log_y=spans_decades(values))


def _table(groups: Mapping[str, list[Trial]], budget: float) -> str:
    ranked = []
    for name, trials in groups.items():
        finished = [trial for trial in trials if trial.points]
        failures = [trial.failure for trial in trials if trial.failure]
        infeasible = sum(not trial.points[-1].feasible for trial in finished)
        notes = [f"{infeasible} of {len(trials)} infeasible"] * bool(infeasible)
        notes += [f"{len(failures)} of {len(trials)} failed: {cause}" for cause in failures[:1]]
        cells, rank = ["failed", "", "", ""], (2.0, 0.0)
        if finished:
            lower, median, upper = _quartiles(finished, "cost", np.array([budget / 5, budget]))
            seconds = np.median([trial.points[-1].seconds for trial in finished])
            band = f"{lower[1]:.5g} to {upper[1]:.5g}"
            cells = [f"{median[1]:.6g}", band, f"{median[0]:.6g}", f"{seconds:.3g}"]
            rank = (float(2 * infeasible > len(finished)), float(median[1]))
        ranked.append((rank, [name, *cells, "; ".join(notes)]))
    header = ["optimizer", "objective", "quartiles", f"at cost {budget / 5:g}", "seconds", ""]
    rows = [header, *(row for _, row in sorted(ranked))]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
