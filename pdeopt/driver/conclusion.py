"""When a run ends or is stopped: judge the design, and write the summary, fields and report."""

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from pdeopt.core.arrays import Matrix
from pdeopt.core.evaluator import Interrupted, never
from pdeopt.core.failures import PERSISTENT, SampleError
from pdeopt.core.panels import Panel
from pdeopt.driver.checks import Checks, unchecked
from pdeopt.driver.judging import (
    estimates_of,
    fresh_values,
    judging_samples,
    measure_agreement,
    verdict,
)
from pdeopt.driver.recorder import Recorder
from pdeopt.results import folder as names
from pdeopt.results.archive import write_archive
from pdeopt.results.charts import distribution_panels
from pdeopt.results.result import Result, load, summary_so_far
from pdeopt.results.verdict import wrong_gradient
from pdeopt.system.errors import InputError, RunError
from pdeopt.system.files import to_json, write_array, write_text
from pdeopt.system.logs import timed
from pdeopt.system.signals import Deadline, request_stop, stop_reason

_HURRIED_SECONDS = 2.0  # for judging after a signal: well within a scheduler's grace
_START_SAMPLES = 100  # the start is only a point of comparison, so fewer judge it
_AGREEMENT_SAMPLES = 12  # each costs gradients at both levels, and a rough correlation serves


class Conclusion:
    """Builds the summary step by step, so that a kill at any moment leaves a true one."""

    def __init__(self, recorder: Recorder, deadline: Deadline) -> None:
        self._recorder, self._deadline = recorder, deadline
        self._search, self._folder = recorder.search, recorder.folder
        self._judge = recorder.case.judge(recorder.pool)
        self._judge.failures = self._search.evaluator.failures
        self._judge.on_failure = self._search.evaluator.on_failure
        self._entries: dict[str, Any] = {}
        self._charts: dict[str, list[Panel]] = {}
        self._checks = Checks(
            self._search, recorder.pool, lambda: deadline.near() or bool(stop_reason())
        )
        self._checked = unchecked()

    def before(self) -> None:
        """Warn of a wrong gradient now, and not after a night's run."""
        start = None if self._search.iteration else self._checks.at_start()
        if start and start["wrong"]:
            self._recorder.warn(f"{wrong_gradient({'start': start})} The run goes on.")

    def after_failure(self, error: Exception) -> None:
        """Keep what there is, without a further solve and without hiding the error."""
        with suppress(OSError):
            self._write("failed", str(error))
            self._publish()

    def after(self, status: str) -> Result:
        if (self._folder / names.PART_VIEW).exists():  # of the design before a resume
            for name in names.PART_FILES:
                (self._folder / name).unlink(missing_ok=True)
        self._judge.anchor = self._search.evaluator.anchor
        state = self._search.state
        message = state.message
        if status == "budget" and not self._search.iteration:
            message = "The budget is too small for one iteration, so the design is the start."
        if status != "interrupted":
            try:
                values = self._judge_fully()
                status = "failed" if state.infeasible and not self._entries["feasible"] else status
                self._make_part(values, status, message)
            except Interrupted:
                status = "interrupted"
        if status == "interrupted":
            message = f"Stopped by {stop_reason()}. Add --resume to go on."
            self._write(status, message)
            self._judge_in_a_hurry()
        self._write(status, message)
        if self._entries:  # else one solve takes longer than a scheduler would wait
            self._draw_model(solve=status != "interrupted")
        if status != "interrupted":
            self._checked = self._checks.at_end(self._entries["objective"]["samples"])
            self._write(status, message)
        self._publish()
        self._write(status, message)
        return load(self._folder)

    def _judge_fully(self) -> Matrix:
        """The design's outputs on the fresh samples."""

        def should_stop() -> bool:
            if self._deadline.near() and self._recorder.stepped:
                request_stop("the wall time")
            return bool(stop_reason())

        judge, problem, design = self._judge, self._judge.problem, self._search.design
        judge.should_stop = should_stop
        count = judging_samples(problem, self._recorder.case.final_samples, self._search.budget)
        try:
            after = fresh_values(judge, design, count)
        except SampleError as error:
            if error.failure.trace or not self._search.take_back():
                raise
            design = self._search.design
            after = fresh_values(judge, design, count)
            write_array(self._folder / names.DESIGN, design)
            self._recorder.warn(f"the last step was taken back: {error.failure.cause}")
        self._entries = verdict(problem, estimates_of(problem, after))
        with self._optional("judging the start"):
            count = min(count, judging_samples(problem, _START_SAMPLES, 0))
            with judge.unanchored():
                before = fresh_values(judge, self._search.evaluator.variables.full.start, count)
            self._entries["initial"] = verdict(problem, estimates_of(problem, before))
            self._charts["distribution"] = distribution_panels(problem.outputs, before, after)
        if any(self._search.evaluator.ledger.evaluations[1:]):
            with self._optional("comparing the fidelities"):
                agreement = measure_agreement(judge, design, min(count, _AGREEMENT_SAMPLES))
                self._entries["agreement"] = agreement.entries()
                self._charts["fidelities"] = [agreement.panel()] * (agreement.high.size > 1)
        return after

    @timed("the part")
    def _make_part(self, values: Matrix, status: str, message: str) -> None:
        recorder, design = self._recorder, self._search.design
        with self._optional("making the part"):
            if not (densities := recorder.pool.call("densities", design)):
                return
            from pdeopt.driver.part import Part

            self._write(status, message)
            judge = recorder.case.judge(recorder.pool)  # its solves and failures are not the run's
            judge.failures = replace(PERSISTENT, retry=self._judge.failures.retry)
            judge.should_stop = self._judge.should_stop
            part = Part(judge, design, densities, values)
            self._entries["part"] = part.entries(self._entries)
            for line in self._entries["part"]["warnings"]:
                recorder.warn(line[0].lower() + line[1:])
            part.write(self._folder)

    def _judge_in_a_hurry(self) -> None:
        """With as many samples as fit in a moment, for a kill may follow the signal."""
        problem, search = self._judge.problem, self._search
        affordable = int(_HURRIED_SECONDS * search.cost / max(self._recorder.seconds, 1e-9))
        count = min(affordable, judging_samples(problem, self._recorder.case.final_samples, 0))
        if not self._entries and count >= judging_samples(problem, 2, 0):
            self._judge.should_stop = never
            with self._optional("judging the design"):
                values = fresh_values(self._judge, search.design, count)
                self._entries = verdict(problem, estimates_of(problem, values))

    def _draw_model(self, solve: bool) -> None:
        pool, design = self._recorder.pool, self._search.design
        with self._optional("writing the model's files"):
            pool.call("save", design, self._folder.resolve())
        if solve:
            with self._optional("drawing the design"):
                self._charts["design"] = pool.call("panels", design)

    @timed("the report")
    def _publish(self) -> None:
        search = self._search
        with self._optional("drawing the method's diagnostics"):
            found = search.optimizer.diagnostics(search.state, search.evaluator.problem)
            self._charts["diagnostics"] = found
        with self._optional("writing the report"):
            from pdeopt.results.report import write_report

            trees = {name: list(map(asdict, panels)) for name, panels in self._charts.items()}
            write_archive(self._folder / names.CHARTS, trees)
            write_report(load(self._folder))

    def _write(self, status: str, message: str) -> None:
        recorder, ledger = self._recorder, self._search.evaluator.ledger
        total = recorder.earlier_seconds + time.monotonic() - self._deadline.began
        spent = {
            "iterations": self._search.iteration,
            "returned_start": self._search.at_start,
            "cost": round(self._search.evaluator.cost, 9),
            "evaluations": {"high": ledger.evaluations[0], "low": sum(ledger.evaluations[1:])},
            "failed_samples": ledger.failed + self._judge.ledger.failed,
            "failed_trials": ledger.excused,
            "retried_samples": ledger.retried + self._judge.ledger.retried,
            "checks": self._checked,
            "parameters": recorder.pool.solver.named_variables(self._search.design),
            "seconds": {"total": total, "optimize": recorder.seconds},
            "busy": recorder.busy,
        }
        write_summary(self._folder, status, message, **spent, **self._entries)

    @contextmanager
    def _optional(self, task: str) -> Iterator[None]:
        """What only adds to a result must not cost it."""
        try:
            yield
        except Interrupted:
            raise
        except Exception as error:
            kind = "" if isinstance(error, InputError | RunError) else f"{type(error).__name__}: "
            self._recorder.warn(f"{task} failed: {kind}{error}")


def write_summary(folder: Path, status: str, message: str, **entries: Any) -> None:
    write_text(folder / names.SUMMARY, to_json(summary_so_far(folder, status, message) | entries))
