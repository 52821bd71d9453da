"""What a run says: live progress on a terminal, plain lines in a batch log."""

import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from pdeopt.results.result import Result
from pdeopt.results.wording import (
    duration_text,
    estimate_text,
    parameter_lines,
    part_lines,
    remarks,
    samples_text,
    status_text,
)

_LAUNCHERS = ("mpirun", "mpiexec", "prterun", "orterun")
_LINES_A_RUN = 20
_LONGEST_SILENCE = 60.0

Row = dict[str, float]


class Console:
    """Used on rank 0 alone. When `quiet`, only warnings are printed."""

    def __init__(self, quiet: bool = False) -> None:
        self.quiet = quiet
        self._warned: set[str] = set()

    def say(self, line: str) -> None:
        if not self.quiet:
            with suppress(OSError):  # a closed pipe or a full log must not end the run
                print(line, flush=True)

    def warn(self, line: str) -> None:
        if line not in self._warned:
            self._warned.add(line)
            with suppress(OSError):
                print(f"pdeopt: warning: {line}", file=sys.stderr, flush=True)

    def conclude(self, result: Result) -> None:
        self.say(status_text(result.summary))
        for line in remarks(result.summary):
            self.say(line)
        basis = samples_text(result.objective, "fresh samples")
        before = f", from {estimate_text(result.initial.objective)}" if result.initial else ""
        self.say(f"Objective: {estimate_text(result.objective)}{basis}{before}")
        for constraint in result.constraints:
            self.say(f"Constraint {constraint.name}: {estimate_text(constraint)}")
        for line in parameter_lines(result.summary) + part_lines(result.summary):
            self.say(line)
        self.say(f"Files: {result.folder} (open report.html)")

    @contextmanager
    def progress(self, budget: float, cost: float) -> Iterator[Callable[[Row], None]]:
        """A function that shows each row of the history, for a run that stands at `cost`."""
        began = time.monotonic()

        def text(row: Row) -> str:
            pace = (time.monotonic() - began) / max(row["cost"] - cost, 1e-9)
            return (
                f"iteration {row['iteration']:<5} cost {row['cost']:.0f}/{budget:.0f}  objective"
                f" {row['objective']:<11.6g} {duration_text(pace * (budget - row['cost']))} left"
            )

        show = self._live if not self.quiet and _on_terminal() else self._plain
        with show(budget, text) as update:
            yield update

    @contextmanager
    def _plain(self, budget: float, text: Callable[[Row], str]) -> Iterator[Callable[[Row], None]]:
        next_cost = next_time = 0.0

        def update(row: Row) -> None:
            nonlocal next_cost, next_time
            if row["cost"] >= next_cost or time.monotonic() >= next_time:
                self.say(text(row))
                next_cost = row["cost"] + budget / _LINES_A_RUN
                next_time = time.monotonic() + _LONGEST_SILENCE

        yield update

    @contextmanager
    def _live(self, budget: float, text: Callable[[Row], str]) -> Iterator[Callable[[Row], None]]:
        from rich.console import Console as Terminal
        from rich.progress import BarColumn, Progress, TextColumn

        columns = (BarColumn(bar_width=12), TextColumn("{task.description}", markup=False))
        terminal = Terminal(force_terminal=True)
        with Progress(*columns, console=terminal, refresh_per_second=4) as bar:
            task = bar.add_task("starting", total=budget)
            yield lambda row: bar.update(task, completed=row["cost"], description=text(row))


def _on_terminal() -> bool:
    """A rank's own output is a pipe or a stand-in, so under a launcher, ask about that one's."""
    if os.environ.get("TERM", "dumb") == "dumb":
        return False
    process = Path("/proc", str(os.getppid()))
    with suppress(OSError):
        for _ in range(3):
            if (process / "comm").read_text().startswith(_LAUNCHERS):
                return os.readlink(process / "fd/1").startswith(("/dev/pts/", "/dev/tty"))
            process = Path("/proc", (process / "stat").read_text().rpartition(")")[2].split()[1])
    return sys.stdout.isatty()
