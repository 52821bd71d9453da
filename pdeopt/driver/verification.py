"""A second opinion on a finished run: its design and its part on a refined mesh."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from pdeopt.core.arrays import Mask, Matrix, Vector
from pdeopt.core.model import HIGH, Model
from pdeopt.core.problem import Problem
from pdeopt.driver.case import Case
from pdeopt.driver.case_file import Origin
from pdeopt.driver.judging import estimates_of, fresh_values, judging_samples, verdict
from pdeopt.driver.runner import open_case, shared_folder
from pdeopt.fem.distribution.root import from_root, on_root
from pdeopt.parallel.leader import lead, world
from pdeopt.parallel.pool import Pool
from pdeopt.results import folder as names
from pdeopt.results.result import Result, load
from pdeopt.system.agreement import together
from pdeopt.system.errors import InputError, RunError, SolveError, require
from pdeopt.system.files import to_json, write_text

_MOST_UNKNOWNS = 1_000_000  # of the mesh refined twice, which only tells the rate of convergence
# Of two successive changes. It is 1/4 for a smooth solution, 1/2 at a crack, 1 under a point load.
_SLOWEST_RATIO = 0.75
_NEGLIGIBLE = 1e-4  # of a figure: such a change may be the solver's, and needs no warning

_UNCHANGED = 1e-6  # of a figure, or of a constraint's tolerance: below the digits that are shown


@dataclass(frozen=True)
class _Solved:
    """On one mesh: the outputs (samples, 1 + m) of the "design" and perhaps of the "part"."""

    problem: Problem
    values: dict[str, Matrix]
    singular: tuple[str, ...]


def verify(
    folder: Path, samples: int | None, ranks_per_solve: int | None, say: Callable[[str], None]
) -> Result:
    """Add `checks["mesh"]` to a run's summary and report, and return the run. Collective.

    Args:
        folder: The folder of a run whose design has been judged.
        samples: How many of the fresh samples to take; by default all that judged the design.
        ranks_per_solve: The ranks that share one mesh; by default chosen by its size.
        say: Shows a line of progress. It is called on rank 0.
    """
    comm = world()
    together(comm, lambda: load(folder))  # a folder that holds no run must not be claimed
    with shared_folder(folder, "", resume=True):
        result = together(comm, lambda: _judged_run(folder))
        case, _ = open_case(Origin(folder / result.source, tuple(result.overrides)))
        parts: dict[str, Mask | None] = {"design": None}
        if result.summary.get("part"):
            parts["part"] = on_root(comm, lambda: _part_in(folder))

        def solve(model: Model, level: int, count: int | None, mesh: str) -> _Solved:
            def task(pool: Pool) -> _Solved:
                say(f"Solving on {mesh}.")
                return _solve(replace(case, model=model), pool, result, parts, level, count)

            return lead(model, task, ranks_per_solve)

        def refined(cuts: int, count: int | None, how: str) -> tuple[_Solved, int]:
            finer = together(comm, lambda: case.model.refined(cuts))
            unknowns = from_root(comm, finer.count_unknowns)
            mesh = f"the mesh refined {how}, with about {unknowns:,} unknowns"
            return solve(finer.model, finer.level, count, mesh), unknowns

        count = samples or result.objective.samples
        once, unknowns = refined(2, count, "once")
        own, twice = solve(case.model, HIGH, count, "the run's own mesh"), None
        own_unknowns = from_root(comm, lambda: case.model.footprint().unknowns)
        if unknowns**2 <= _MOST_UNKNOWNS * own_unknowns:
            try:
                twice = refined(4, None, "twice, for one sample")[0]
            except (InputError, RunError, SolveError) as error:
                if comm.rank == 0:
                    say(f"The rate of convergence cannot be told: {error}")
        entries = {"unknowns": [own_unknowns, unknowns]}
        entries |= {name: _compare(name, own, once, twice) for name in parts}  # type: ignore[misc]
        together(comm, lambda: None if comm.rank else _store(folder, entries))
        return load(folder)


def _judged_run(folder: Path) -> Result:
    result = load(folder)
    require(
        result.objective.value is not None,
        f"{folder} has no judged design, as its run did not end. Finish it with --resume.",
    )
    require(result.source, f"{folder} was run from a Case object, so it keeps no case file.")
    return result


def _part_in(folder: Path) -> Mask:
    require((folder / names.PART).is_file(), f"{folder} has lost its {names.PART}.")
    return np.atleast_2d(np.load(folder / names.PART)) > 0


def _solve(
    case: Case,
    pool: Pool,
    result: Result,
    parts: dict[str, Mask | None],
    level: int,
    count: int | None,
) -> _Solved:
    """On `count` samples, or as many more as the risk measures need. None is the first alone."""
    judge = case.judge(pool)
    require(
        judge.problem.space.size == result.design.size and judge.problem.outputs == result.outputs,
        f"the case in {result.folder / names.SOURCE} no longer has the run's design and outputs.",
    )
    count = judging_samples(judge.problem, count, 0) if count else 1
    values = {}
    for name, part in parts.items():
        judge.part = part
        values[name] = fresh_values(judge, result.design, count, level)
    return _Solved(judge.problem, values, pool.call("singular_outputs"))


def _compare(name: str, own: _Solved, once: _Solved, twice: _Solved | None) -> dict[str, Any]:
    """The verdict on the refined mesh, with each output's change from the run's own."""
    problem, before, after = own.problem, own.values[name], once.values[name]
    failed = np.isnan(before + after)
    before, after = np.where(failed, np.nan, before), np.where(failed, np.nan, after)
    first = after[0] - before[0]
    second = twice.values[name][0] - after[0] if twice else np.full(first.size, np.nan)
    tolerances = [0.0, *problem.tolerances]
    floors = np.maximum(_NEGLIGIBLE * np.abs(after[0]), tolerances)
    old, new, changes = estimates_of(problem, before), estimates_of(problem, after), []
    for column, output in enumerate(problem.outputs):
        clear = abs(second[column]) > floors[column]
        ratio = second[column] / first[column] if clear and first[column] else np.nan
        slow = clear and abs(second[column]) > _SLOWEST_RATIO * abs(first[column])
        change, size = new[column].value - old[column].value, abs(old[column].value)
        converges = None if np.isnan(second[column]) else not slow
        changes.append(
            {
                "name": output,
                "own": asdict(old[column]),
                "value": change,
                "unchanged": bool(abs(change) <= _UNCHANGED * max(size, tolerances[column])),
                "standard_error": _paired_error(problem, column, before, after),
                "ratio": float(ratio),
                "singular": output in own.singular,
                "converges": False if output in own.singular else converges,
            }
        )
    return verdict(problem, new) | {"changes": changes}


def _paired_error(problem: Problem, column: int, before: Matrix, after: Matrix) -> float:
    if not problem.random:
        return 0.0
    old, new = (problem.risks[column].error_parts(v[:, column])[1] for v in (before, after))
    parts: Vector = new - old
    return float(np.linalg.norm(parts))


def _store(folder: Path, entries: dict[str, Any]) -> None:
    """In the summary, which a resumed run writes anew: so it never outlives its design."""
    from pdeopt.results.report import write_report

    summary = names.read_json(folder / names.SUMMARY)
    summary["checks"] = (summary.get("checks") or {}) | {"mesh": entries}
    try:
        write_text(folder / names.SUMMARY, to_json(summary))
        write_report(load(folder))
    except OSError as error:
        raise RunError(f"cannot write to {folder}: {error.strerror or error}.") from None
