"""The run folder: the names of its files, and claiming it for one live run."""

import fcntl
import itertools
import json
import os
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from pdeopt.system.errors import InputError, require
from pdeopt.system.signals import Abandoned, remove_if_killed

FORMAT = 1
"""The version of everything in a run folder. Older ones must go on opening."""

RECORD = "run.json"
FINGERPRINT = "fingerprint.json"
SUMMARY = "summary.json"
HISTORY = "history.csv"
DESIGN = "design.npy"
START = "start.npy"
POINTS = "points.npy"
CHECKPOINT = "checkpoint.npz"
PREVIOUS_CHECKPOINT = "checkpoint.previous.npz"
CHARTS = "charts.npz"
SNAPSHOTS = "snapshots"
SOURCE = "source"
FAILURES = "failures"
FAILURE_LOG = "failures.csv"
REPORT = "report.html"
PART = "part.npy"
PART_VIEW = "part_view.npz"
PART_FILES = (PART, "part.png", "shape.svg", "shape.dxf", "shape.stl", PART_VIEW)
COMPARISON = "compare.json"
_LOCK = ".lock"
_RESULTS = Path("results")

_WRITTEN_AT_START = (
    *(RECORD, FINGERPRINT, HISTORY, START, POINTS, CHECKPOINT),
    *(SNAPSHOTS, SOURCE, COMPARISON),
)
_WRITTEN = (
    *_WRITTEN_AT_START,
    *(SUMMARY, DESIGN, PREVIOUS_CHECKPOINT, CHARTS, FAILURES, FAILURE_LOG, REPORT),
    *("density.npy", "fields.xdmf", "fields.h5", "shape.msh", "compare.csv"),
    *("design.png", "convergence.png", "distribution.png", "diagnostics.png", "fidelities.png"),
    *PART_FILES,
    "compare.png",
)


@contextmanager
def claim(out: Path | None, name: str, resume: bool, record: str = RECORD) -> Iterator[Path]:
    """Hold `out`, or a new folder under results/, for this process alone.

    A folder that was new is taken back if the input turns out bad before the first iteration, or
    if the build is abandoned. Not collective: rank 0 alone calls it.

    Args:
        out: The folder, which is made if need be. None makes one from the name and the time.
        name: The case's.
        resume: Whether a run that is already there may go on.
        record: The file that marks such a run. By default `run.json`.

    Raises:
        InputError: If the folder cannot be written, holds a live run, or would be overwritten.
    """
    require(out or not resume, "--resume needs --out, the folder of the run to continue.")
    home = out or _RESULTS
    made = [path for path in (home, *home.parents) if not os.path.lexists(path)]
    try:
        folder = _new_folder(name) if out is None else out
        folder.mkdir(parents=True, exist_ok=True)
        _holds_run(folder, resume, record)
        lock = os.open(folder / _LOCK, os.O_RDWR | os.O_CREAT, 0o666)
    except OSError as error:
        cause = "it is a file" if isinstance(error, FileExistsError) else error.strerror
        raise InputError(f"cannot write to {home}: {cause}. Choose another --out.") from None
    try:
        require(
            _acquire(lock, fcntl.LOCK_EX), f"another run is live in {folder}. Wait for its end."
        )
        taken = _holds_run(folder, resume, record)  # again: another run may have come and gone
        for leftover in folder.glob(".*.partial"):
            leftover.unlink(missing_ok=True)
        made = made if out else [folder, *made]
        if not taken:
            remove_if_killed([folder / _LOCK, *made])
        try:
            yield folder
        except (InputError, Abandoned):
            if not taken and not (folder / SUMMARY).exists():
                _take_back(folder, made)
            raise
    finally:
        os.close(lock)


def is_live(folder: Path) -> bool:
    """Whether a run holds the folder now. The system frees the lock of a run that died."""
    try:
        with (folder / _LOCK).open() as lock:
            return not _acquire(lock.fileno(), fcntl.LOCK_SH, patience=0)
    except OSError:
        return False


def read_json(path: Path) -> dict[str, Any]:
    """One of the folder's JSON files, in a format that this release knows."""
    try:
        content = json.loads(path.read_bytes())
        version = int(content["format"])
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} is damaged or not pdeopt's: {error}") from None
    check_format(version, path)
    return content


def check_format(version: int, path: Path) -> None:
    """Raise `InputError` if the format `version` of the file at `path` is newer than `FORMAT`."""
    require(
        version <= FORMAT,
        f"{path} has the newer format {version}, and this pdeopt reads up to {FORMAT}. Upgrade it.",
    )


def _holds_run(folder: Path, resume: bool, record: str) -> bool:
    """Whether there is a run to resume. Anything else that we would overwrite is refused."""
    taken = [entry for entry in _WRITTEN if os.path.lexists(folder / entry)]
    taken += sorted(path.name for path in folder.glob("*_in_time.*"))
    if record in taken:
        require(resume, f"{folder} already holds a run. Add --resume, or choose another --out.")
    elif taken:
        raise InputError(
            f"{folder} holds {taken[0]}, which would be overwritten, and no run to resume."
            " Choose another --out."
        )
    return bool(taken)


def _new_folder(name: str) -> Path:
    plain = "".join(letter if letter.isalnum() or letter in "-_" else "_" for letter in name)
    stem = f"{plain[:100]}-{time.strftime('%Y%m%d-%H%M%S')}"
    _RESULTS.mkdir(exist_ok=True)
    for count in itertools.count(1):
        folder = _RESULTS / (stem if count == 1 else f"{stem}-{count}")
        with suppress(FileExistsError):
            folder.mkdir()
            break
    return folder


def _acquire(lock: int, mode: int, patience: float = 1.0) -> bool:
    """Patience covers a reader's glance at the lock, and a killed run that is still dying."""
    end = time.monotonic() + patience
    while True:
        try:
            fcntl.flock(lock, mode | fcntl.LOCK_NB)
            return True
        except BlockingIOError:
            if time.monotonic() >= end:
                return False
            time.sleep(0.05)
        except OSError:  # some cluster file systems have no locks, which must not stop a run
            return True


def _take_back(folder: Path, made: list[Path]) -> None:
    for entry in (*_WRITTEN_AT_START, _LOCK):
        if (folder / entry).is_dir():
            shutil.rmtree(folder / entry)
        (folder / entry).unlink(missing_ok=True)
    for path in made:
        with suppress(OSError):
            path.rmdir()
