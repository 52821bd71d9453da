"""`compare`: several optimizers and seeds at one budget, judged on the same fresh samples."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pdeopt.core.evaluator import Evaluator, Interrupted
from pdeopt.driver.case import Case
from pdeopt.driver.case_file import Origin
from pdeopt.driver.conclusion import write_summary
from pdeopt.driver.console import Console
from pdeopt.driver.identity.fingerprint import Fingerprint
from pdeopt.driver.identity.provenance import require_same_case, settings_of
from pdeopt.driver.judging import estimates_of, fresh_values, judging_samples, verdict
from pdeopt.driver.overrides import override
from pdeopt.driver.recorder import Recorder
from pdeopt.optimizers.base import budget_growth
from pdeopt.parallel.pool import Pool
from pdeopt.parallel.teams import count_teams, side_by_side
from pdeopt.results import folder as names
from pdeopt.results.snapshots import Snapshot, read_snapshots
from pdeopt.results.standings import Point, Trial
from pdeopt.system.errors import InputError, RunError, require
from pdeopt.system.files import to_json, write_text
from pdeopt.system.signals import Deadline, request_stop, stop_reason
from pdeopt.system.words import counted

OWN = "case"
"""Stands for the case's own optimizer, with its settings."""

_JUDGED = "judged.json"

# Shares of the budget at which to judge: denser early, where progress is fast.
_MARKS = (0.0, 0.05, 0.1, 0.2, 0.35, 0.5, 0.75)
_USUAL_SAMPLES = 100  # all designs see the same ones, so few rank them well
_USUAL_BUDGET = 500.0  # lower than a run's, since there is one for each method and seed
_LONGEST_NAME = 200  # leaves room for the seed within a file name's 255 bytes


def split_labels(text: str) -> list[str]:
    """The optimizers in a list such as `sag,Adam(step=0.1, samples=8)`."""
    labels, depth = [""], 0
    for letter in text:
        depth += (letter in "([{") - (letter in ")]}")
        if letter == "," and depth == 0:
            labels.append("")
        else:
            labels[-1] += letter
    labels = [label.strip() for label in labels if label.strip()]
    require(labels, "--optimizers names none.")
    require(len(set(labels)) == len(labels), "--optimizers names one twice.")
    return labels


class Entry(NamedTuple):
    """A trial that is still to be made."""

    label: str
    seed: int
    folder: Path


class Comparison:
    """Each trial is a run folder of its own under `runs/`, so it resumes as any run does.

    Every rank makes one. Rank 0 calls `run`, and the heads of other teams call `attempt`.
    """

    def __init__(
        self,
        case: Case,
        origin: Origin,
        labels: Sequence[str],
        seeds: int,
        samples: int | None,
        deadline: Deadline,
        console: Console,
    ) -> None:
        self.budget = case.budget or _USUAL_BUDGET * budget_growth(case.least_batch or 1)
        self.case = replace(case, budget=self.budget)
        self._origin, self._samples = origin, samples
        self._deadline, self._console = deadline, console
        self._fingerprint: Fingerprint | None = None
        self._progressed = False
        self._plan = [(label, case.seed + k) for k in range(seeds) for label in labels]
        self._batches = {label: self._entrant(label, case.seed)[0].batch_size for label in labels}

    def run(self, pool: Pool, folder: Path) -> list[Trial]:
        """Every trial, in the plan's order; after a request to stop, those that were finished."""
        self._prepare(pool)
        assert self._fingerprint is not None
        require_same_case(folder / names.COMPARISON, self.case, self._fingerprint)
        settings = settings_of(self.case)
        record = {"format": names.FORMAT, "settings": settings, "samples": self.samples}
        write_text(folder / names.COMPARISON, to_json(record))
        self._fingerprint.store(folder)

        trials: dict[tuple[str, int], Trial] = {}

        def finish(trial: Trial) -> None:
            trials[trial.label, trial.seed] = trial
            self._console.say(trial.line())

        def own_attempt(pool: Pool, entry: Entry) -> Trial | None:
            assert self._fingerprint is not None
            try:
                return self.attempt(pool, entry)
            finally:
                self._fingerprint.mark_varying(folder)

        due = []
        for label, seed in self._plan:
            entry = Entry(label, seed, folder / "runs" / f"{_folder_name(label)}-seed{seed}")
            if trial := self._stored(entry):
                finish(trial)
            else:
                due.append(entry)
        teams = self._teams(pool, due)
        if teams > 1:
            # One optimizer's seeds take about equally long, so they go to different teams.
            due.sort(key=lambda entry: entry.label)
            ranks = counted(pool.groups // teams * pool.ranks_per_solve, "rank")
            self._console.say(f"{teams} runs go side by side, on {ranks} each.")
        side_by_side(pool, teams, own_attempt, due, finish)
        return [trials[key] for key in self._plan if key in trials]

    def attempt(self, pool: Pool, entry: Entry) -> Trial | None:
        """One trial, on a team's pool. None if it was stopped; a failure is a result."""
        self._prepare(pool)
        try:
            return self._trial(pool, *entry)
        except Interrupted:
            return None
        except Exception as error:
            kind = "" if isinstance(error, InputError | RunError) else f"{type(error).__name__}: "
            return Trial(entry.label, entry.seed, [], f"{kind}{error}".splitlines()[0])

    def _prepare(self, pool: Pool) -> None:
        """Once on each team's head, before its model has solved anything."""
        if self._fingerprint is None:
            self._fingerprint = Fingerprint(self.case)
            problem = self.case.judge(pool).problem
            self.samples = judging_samples(problem, self._samples or _USUAL_SAMPLES, 0)

    def _teams(self, pool: Pool, due: list[Entry]) -> int:
        batches = (self._batches[entry.label] for entry in due)
        batch = min(batches, default=1) if pool.solver.random else 1
        return count_teams(pool.groups, batch, len(due))

    @property
    def _terms(self) -> dict[str, float]:
        return {"format": names.FORMAT, "budget": self.budget, "samples": self.samples}

    def _stored(self, entry: Entry) -> Trial | None:
        """The trial, if an earlier job has finished it on the same terms."""
        with suppress(InputError):  # there is no such file, or it is damaged
            stored = names.read_json(entry.folder / _JUDGED)
            if self._terms.items() <= stored.items():
                return Trial(entry.label, entry.seed, [Point(**each) for each in stored["points"]])
        return None

    def _entrant(self, label: str, seed: int) -> tuple[Case, Origin]:
        changes = (*[f"optimizer={label}"] * (label != OWN), f"seed={seed}")
        return override(self.case, changes), replace(
            self._origin, overrides=(*self._origin.overrides, f"budget={self.budget}", *changes)
        )

    def _trial(self, pool: Pool, label: str, seed: int, path: Path) -> Trial:
        if self._should_stop():
            raise Interrupted
        with names.claim(path, label, resume=True):
            case, origin = self._entrant(label, seed)
            fingerprint = Fingerprint(case, earlier=self._fingerprint)
            require_same_case(path / names.RECORD, case, fingerprint)
            recorder = Recorder(case, origin, pool, path, self._console.warn, fingerprint)
            try:
                status = recorder.optimize(self._deadline, lambda row: None)
            except Exception as error:
                write_summary(path, "failed", str(error))
                raise
            if status == "interrupted":
                raise Interrupted
            # A job that only judges goes to its end, so that short ones still make progress.
            self._progressed |= recorder.stepped
            judge = self.case.judge(pool)
            judge.should_stop, judge.failures = (
                self._should_stop,
                recorder.search.evaluator.failures,
            )
            chosen = self._along(read_snapshots(path), self.budget)
            verdicts = [self._verdict(judge, snapshot) for snapshot in chosen]
            write_summary(path, status, recorder.search.state.message, **verdicts[-1])
            points = [Point.of(*pair) for pair in zip(chosen, verdicts, strict=True)]
            write_text(path / _JUDGED, to_json(self._terms | {"points": [vars(p) for p in points]}))
        self._progressed = True
        return Trial(label, seed, points)

    def _should_stop(self) -> bool:
        if self._deadline.near() and self._progressed:
            request_stop("the wall time")
        return bool(stop_reason())

    def _verdict(self, judge: Evaluator, snapshot: Snapshot) -> dict[str, object]:
        values = fresh_values(judge, snapshot.design, self.samples)
        return verdict(judge.problem, estimates_of(judge.problem, values))

    @staticmethod
    def _along(snapshots: list[Snapshot], budget: float) -> list[Snapshot]:
        """The latest design at each mark of the budget, and the last: judging costs solves too."""
        costs = [snapshot.cost for snapshot in snapshots]
        places = np.searchsorted(costs, budget * np.array(_MARKS), side="right") - 1
        return [snapshots[place] for place in sorted({0, *places.clip(0), len(snapshots) - 1})]


def _folder_name(label: str) -> str:
    return re.sub(r"[^\w.=-]+", "_", label).strip("_")[:_LONGEST_NAME]
