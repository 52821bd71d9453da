"""Running a search into its folder: history, snapshots and checkpoints, begun or resumed."""

import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from pdeopt.core.evaluator import Interrupted
from pdeopt.driver.case import Case
from pdeopt.driver.case_file import Origin
from pdeopt.driver.identity.fingerprint import Fingerprint
from pdeopt.driver.identity.provenance import keep_source, record_of
from pdeopt.driver.idling import busy_share, idle_advice, unheeded_least_batch
from pdeopt.parallel.pool import Pool
from pdeopt.parallel.usage import Usage
from pdeopt.results import folder as names
from pdeopt.results.checkpoint import read_checkpoint, write_checkpoint
from pdeopt.results.failure_log import log_failure
from pdeopt.results.history import History, read_history
from pdeopt.results.snapshots import Snapshot, drop_snapshots_after, write_snapshot
from pdeopt.system.errors import InputError, RunError, require
from pdeopt.system.files import to_json, write_array, write_text
from pdeopt.system.logs import timed
from pdeopt.system.signals import Deadline, request_stop, stop_reason

_CHECKPOINT_SHARE = 0.01  # of the run's time, at most, however slow the disk
_SNAPSHOTS_BY_COST = 24
_SNAPSHOT_GROWTH = 1.5


class Recorder:
    """One job of a run. `record` is the content of `run.json`.

    The caller has held the case's `fingerprint` against the folder, by `require_same_case`.
    """

    def __init__(
        self,
        case: Case,
        origin: Origin | None,
        pool: Pool,
        folder: Path,
        warn: Callable[[str], None],
        fingerprint: Fingerprint,
    ) -> None:
        self._fingerprint = fingerprint
        self.folder, self.pool, self.warn = folder, pool, warn
        stored = (folder / names.RECORD).exists() and names.read_json(folder / names.RECORD)
        checkpoint = self._find_checkpoint() if stored else None
        # The file that the run began from may be gone or changed by now.
        begun = replace(case, start=folder / names.START) if checkpoint else case
        costs = stored["costs"] if stored and checkpoint else ()
        self.case, self.search = case, begun.search(pool, costs)
        self.record = record_of(case, self.search, origin, pool.ranks)
        self.seconds = self.earlier_seconds = 0.0
        self.busy: float | None = None
        """The share of this job's optimization that the ranks spent in solves."""
        self.advice = ""
        """What to change, if they mostly idled."""
        self._checkpointed = self._resumed_at = -1
        self._next_checkpoint = 0.0
        self.search.evaluator.on_failure = lambda failure: log_failure(folder, failure)
        with self.writing():
            if stored and checkpoint:
                self._resume(stored, checkpoint)
            else:
                self._begin(origin)
            fingerprint.store(folder)
        self._resumed_at = self.search.iteration
        self._snapshot_at = (self.search.iteration, self.search.cost)

    @property
    def stepped(self) -> bool:
        """Whether this job has added an iteration."""
        return self.search.iteration > self._resumed_at

    def optimize(self, deadline: Deadline, show: Callable[[dict[str, float]], None]) -> str:
        """Step to the end and return the status. Even on an error, the last whole step is kept."""

        def should_stop() -> bool:
            # One step for each job at least, or a short wall time would resume for ever.
            if deadline.near() and self.stepped:
                request_stop("the wall time")
            return bool(stop_reason())

        self.search.evaluator.should_stop = should_stop
        if warning := unheeded_least_batch(self.case, self.pool):
            self.warn(warning)
        self.pool.usage, before = Usage(), self.seconds
        with self.writing(), closing(self._history):
            try:
                while self._timed_step():
                    if self.search.iteration == self._resumed_at + 1:
                        self.mark_varying()  # now, in case the run is killed
                    show(self._record_step(deadline))
                status = self.search.status
            except Interrupted:
                status = "interrupted"
            except OSError:
                raise
            except Exception as error:
                if self.search.iteration or not isinstance(error, InputError):
                    self._keep_latest(deadline)
                raise
            self._keep_latest(deadline)
        self.busy = busy_share(self.pool, self.seconds - before)
        self.advice = idle_advice(self.case, self.pool, self.seconds - before)
        return status

    def mark_varying(self) -> None:
        """Note what the case's functions have changed so far, which must not stop a resume."""
        with suppress(OSError):  # a full disk is reported by the next checkpoint
            self._fingerprint.mark_varying(self.folder)

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Turn a failed write into a message that says what is safe."""
        try:
            yield
        except OSError as error:
            kept = f" The last good checkpoint, of iteration {self._checkpointed}, is whole."
            raise RunError(
                f"cannot write to {self.folder}: {error.strerror or error}."
                f"{kept if self._checkpointed >= 0 else ''} Make room, then add --resume."
            ) from None

    def _find_checkpoint(self) -> dict[str, Any] | None:
        checkpoint = read_checkpoint(self.folder, self.warn)
        require(
            checkpoint or not read_history(self.folder / names.HISTORY)["iteration"].size,
            f"{self.folder} has a history but no checkpoint. Begin a new run with --start.",
        )
        return checkpoint

    def _begin(self, origin: Origin | None) -> None:
        write_text(self.folder / names.RECORD, to_json(self.record))
        if origin is not None:
            keep_source(self.folder, self.case, origin)
        space = self.search.evaluator.variables.full
        write_array(self.folder / names.START, space.start)
        if space.points is not None:
            write_array(self.folder / names.POINTS, space.points)
        self._history = History(self.folder / names.HISTORY, self.search.optimizer.columns)
        self._snapshot()
        self._checkpoint(0.0)

    def _resume(self, stored: dict[str, Any], checkpoint: dict[str, Any]) -> None:
        try:
            self.search.restore(checkpoint["search"])
        except (TypeError, KeyError) as error:
            raise InputError(
                f"the checkpoint does not fit {self.case.method.name}: {error}"
            ) from None
        iteration = self._checkpointed = self.search.iteration
        self.seconds, self.earlier_seconds = checkpoint["seconds"], checkpoint["total_seconds"]
        job = {key: self.record[key] for key in ("started", "ranks", "budget", "versions")}
        resumes = [*stored.get("resumes", []), job | {"iteration": iteration}]
        kept = {key: stored[key] for key in ("started", "source", "overrides")}
        self.record |= kept | {"resumes": resumes}
        self.record["first_versions"] = stored.get("first_versions", stored["versions"])
        write_text(self.folder / names.RECORD, to_json(self.record))
        columns = self.search.optimizer.columns
        self._history = History(self.folder / names.HISTORY, columns, iteration)
        if self._history.rows < iteration:
            self.warn(f"{names.HISTORY} has lost rows; the run itself is whole and goes on.")
        drop_snapshots_after(self.folder, iteration)
        for outdated in (names.SUMMARY, names.CHARTS):
            (self.folder / outdated).unlink(missing_ok=True)
        self._next_checkpoint = time.monotonic() + self.case.checkpoint_seconds

    def _timed_step(self) -> bool:
        began = time.monotonic()
        try:
            return self.search.advance()
        finally:
            self.seconds += time.monotonic() - began

    @timed("checkpoints")
    def _record_step(self, deadline: Deadline) -> dict[str, float]:
        began, search = time.monotonic(), self.search
        high, *low = search.evaluator.ledger.evaluations
        row = {name: float(value) for name, value in search.state.log.items()} | {
            "iteration": search.iteration,
            "cost": round(search.evaluator.cost, 9),
            "seconds": round(self.seconds, 4),
            "objective": float(search.state.objective),
            "high": high,
            "low": sum(low),
        }
        self._history.append(row)
        if began >= self._next_checkpoint:
            self._checkpoint(time.monotonic() - deadline.began)
        self.seconds += time.monotonic() - began
        iteration, cost = self._snapshot_at
        spent = row["cost"] >= cost + search.budget / _SNAPSHOTS_BY_COST
        if spent or search.iteration >= _SNAPSHOT_GROWTH * iteration:
            self._snapshot()
        return row

    def _keep_latest(self, deadline: Deadline) -> None:
        self._checkpoint(time.monotonic() - deadline.began)
        write_array(self.folder / names.DESIGN, self.search.design)
        self._snapshot()

    def _checkpoint(self, job_seconds: float) -> None:
        if self.search.iteration == self._checkpointed:
            return
        began = time.monotonic()
        self._history.sync()
        times = {"seconds": self.seconds, "total_seconds": self.earlier_seconds + job_seconds}
        write_checkpoint(self.folder, {"search": self.search.stored(), **times})
        self._checkpointed = self.search.iteration
        now, interval = time.monotonic(), self.case.checkpoint_seconds
        self._next_checkpoint = now + (
            interval and max(interval, (now - began) / _CHECKPOINT_SHARE)
        )

    def _snapshot(self) -> None:
        iteration, cost, design = self.search.iteration, self.search.cost, self.search.design
        try:
            sketch = self.pool.call("sketch", design.copy())
        except Exception as error:  # a picture must not cost the run
            self.warn(f"the design could not be drawn: {error}")
            sketch = None
        write_snapshot(self.folder, Snapshot(iteration, cost, self.seconds, design, sketch))
        self._snapshot_at = (iteration, cost)
