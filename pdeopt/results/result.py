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
    """`history` holds columns by name. The summary's fields are attributes: `result.status`."""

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
    """The run in `folder`. One that is live has the status "running", and its latest design."""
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
    """A summary from the record and the history alone, with nothing judged yet."""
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
