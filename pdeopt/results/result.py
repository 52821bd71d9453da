"""A run's results, read from its folder with NumPy alone."""

from __future__ import annotations

import copy
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from pdeopt.core.arrays import Vector
from pdeopt.results import folder as names
from pdeopt.results.history import read_history
from pdeopt.results.snapshots import read_snapshots
from pdeopt.results.stored_run import Record, StoredRun
from pdeopt.system.errors import RunError, require


class Result(StoredRun):
    """The outcome of a run, as `run` and `load` return it.

    Each entry of `summary.json` is an attribute and an item: `result.status`, `result["status"]`.
    The main ones are below, and the manual's page on commands lists all. A result is plain data,
    which shows its verdict and pictures in a notebook. Not collective.

    Args:
        folder: The run folder, which holds the report, the pictures and the model's files.
        summary: All of `summary.json`. Its inner dicts give their entries as attributes too.
        design: The model's flat design vector at the end, in the variables' own units. For a
            `PDE`, the parts of its `design` follow one another. A field's values are those before
            its filter.
        history: The columns of `history.csv` by name, with a value for each iteration:
            "iteration", "cost", "seconds", "objective", "high", "low", and the method's own.
            The objective there is the method's estimate, which may flatter the design.

    Attributes:
        status: "converged", "stalled", "budget", "interrupted" or "failed"; "running" for a run
            that is live. `message` may say more.
        objective: Its `value`, `standard_error` and count of `samples`, in the objective's units.
            It is taken at high fidelity, on samples that the optimizer never saw. The value is
            None if the design has not been judged.
        constraints: The same for each constraint, with its `name` and whether it is `satisfied`.
        feasible: Whether each constraint holds, within its tolerance and two standard errors.
        parameters: The variables of a small design, by name.
        initial: `objective`, `constraints` and `feasible` for the start.
        part: The same for a density that is cut to solid and void. None without a density.
        checks: The gradient's error, the optimality and, after `pdeopt verify`, the mesh's error.
        cost: What the optimizer spent, in high-fidelity evaluations.
        iterations: The steps that it took.
        seconds: The wall time to `optimize`, and the `total`.

    Example:
        >>> import pdeopt
        >>> result = pdeopt.run("polynomial", out="quartic", budget=500, quiet=True)
        >>> result.status, result.design.shape
        ('budget', (5,))
        >>> result.objective.value < result.initial.objective.value
        True
    """

    def __repr__(self) -> str:
        from pdeopt.results.wording import estimate_text

        objective = estimate_text(self.objective)
        return f"<{self.case} by {self.optimizer}: {self.status}, {objective}, in {self.folder}>"

    def _repr_html_(self) -> str:
        from pdeopt.results.report import notebook_view

        return notebook_view(self)

    def _without_design(self) -> Result:
        """A copy for other ranks, which reads the design from the folder when it is first used."""
        light = copy.copy(self)
        vars(light)["_checksum"] = zlib.crc32(vars(light).pop("design").tobytes())
        return light

    def __getattr__(self, name: str) -> Any:
        if name != "design" or "_checksum" not in vars(self):
            return super().__getattr__(name)
        path = self.folder / names.DESIGN
        design = np.load(path) if path.is_file() else None
        if design is None or zlib.crc32(design.tobytes()) != vars(self)["_checksum"]:
            raise RunError(
                f"{path} is gone or has changed since the run, and only rank 0 holds the design of"
                " a distributed model. Read result.design sooner, or on rank 0."
            )
        return vars(self).setdefault("design", design)


def load(folder: str | Path) -> Result:
    """Read a run from its folder. That needs neither DOLFINx nor MPI. Not collective.

    Args:
        folder: The `--out` of a run, of this release or an earlier one. The run may have ended,
            be live, or have been killed.

    Returns:
        The run's result. A live run has the status "running" and a killed one "interrupted". Both
        have the latest design that was kept, and no judged objective.

    Raises:
        InputError: If the folder holds no run, a damaged one, or one of a newer format.

    Example:
        >>> import pdeopt
        >>> _ = pdeopt.run("polynomial", out="stored", budget=500, quiet=True)
        >>> stored = pdeopt.load("stored")
        >>> stored.optimizer, stored.history["cost"].size == stored.iterations
        ('bf-svrg', True)
    """
    folder = Path(folder).expanduser()
    require(
        (folder / names.RECORD).is_file() or (folder / names.SUMMARY).is_file(),
        f"{folder} is no run folder: "
        + (f"it holds no {names.RECORD}." if folder.is_dir() else "there is no such folder."),
    )
    history = read_history(folder / names.HISTORY)
    finished = (folder / names.SUMMARY).is_file()
    if finished:
        summary = names.read_json(folder / names.SUMMARY)
    elif names.is_live(folder):
        summary = summary_so_far(folder, "running", "")
    else:
        summary = summary_so_far(folder, "interrupted", "the run was killed; --resume continues it")
    return Result(folder, _records(summary), _latest_design(folder, finished), history)


def summary_so_far(folder: Path, status: str, message: str) -> dict[str, Any]:
    """A summary from the record and the history alone, with nothing judged yet.

    Args:
        folder: The run folder.
        status: The summary's status, such as "running".
        message: Why the run has that status; may be empty.
    """
    history = read_history(folder / names.HISTORY)
    last = {name: column[-1] if column.size else 0.0 for name, column in history.items()}
    record = names.read_json(folder / names.RECORD)
    first = {key: record.pop(key) for key in ("format", "case", "optimizer", "seed", "ranks")}
    return first | {
        "status": status,
        "message": message,
        "iterations": int(last["iteration"]),
        "cost": float(last["cost"]),
        "evaluations": {"high": int(last["high"]), "low": int(last["low"])},
        "failed_samples": None,
        "failed_trials": None,
        "retried_samples": None,
        "returned_start": None,
        "objective": {"value": None, "standard_error": None, "samples": 0},
        "constraints": [],
        "feasible": None,
        "initial": None,
        "agreement": None,
        "part": None,
        "parameters": {},
        "checks": None,
        "seconds": {"total": float(last["seconds"]), "optimize": float(last["seconds"])},
        **record,
    }


def _latest_design(folder: Path, finished: bool) -> Vector:
    saved = folder / names.DESIGN
    if not (finished and saved.exists()) and (snapshots := read_snapshots(folder)):
        return snapshots[-1].design
    return np.load(saved) if saved.exists() else np.zeros(0)


def _records(value: Any) -> Any:
    if isinstance(value, dict):
        return Record({key: _records(item) for key, item in value.items()})
    return [_records(item) for item in value] if isinstance(value, list) else value
