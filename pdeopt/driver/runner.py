"""`run`: optimize a case on all ranks, into a run folder."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

from pdeopt.core.failures import Failure, SampleError
from pdeopt.driver.case import Case
from pdeopt.driver.case_file import Origin, find_case
from pdeopt.driver.conclusion import Conclusion, write_summary
from pdeopt.driver.console import Console
from pdeopt.driver.identity.fingerprint import Fingerprint
from pdeopt.driver.identity.provenance import require_same_case
from pdeopt.driver.recorder import Recorder
from pdeopt.parallel.leader import abandon, lead, world
from pdeopt.parallel.pool import Pool
from pdeopt.results.failure_log import log_failure
from pdeopt.results.folder import DESIGN, RECORD, claim
from pdeopt.results.result import Result, load
from pdeopt.system.agreement import together
from pdeopt.system.errors import InputError, require
from pdeopt.system.files import write_array
from pdeopt.system.health import check_start, prepare_process
from pdeopt.system.signals import Abandoned, Deadline, caught_signals
from pdeopt.system.words import counted


def run(
    case: Case | str | Path | Origin,
    out: str | Path | None = None,
    seed: int | None = None,
    *,
    budget: float | None = None,
    resume: bool = False,
    walltime: float | str | None = None,
    ranks_per_solve: int | None = None,
    quiet: bool = False,
    least_batch: int | None = None,
) -> Result:
    """Optimize a case into a run folder, judge the design on fresh samples, and write the report.

    Collective on all ranks: call it on each, and each gets the result. A signal or the `walltime`
    gives a result with the status "interrupted". But before the model is built, Ctrl-C or SIGTERM
    raises `KeyboardInterrupt`, or ends all ranks if there are several.

    Args:
        case: A `Case`, the path of a case file, or the name of a bundled case.
        out: The run folder. Default: a new one under `results/`.
        seed: Replaces the case's seed. Default: the case's.
        budget: Replaces the case's budget, in fine solves. Default: the case's.
        resume: Whether to continue the run in `out`. If there is none, one is begun.
            Default: False.
        walltime: Stop with a checkpoint before this time is up: seconds, or "HH:MM:SS".
            Default: no limit.
        ranks_per_solve: The ranks that share one mesh. It divides the number of ranks. Default: 1,
            unless the copies would not fit in memory, or ranks would idle beside a large mesh.
        quiet: Whether to print warnings alone. Default: False.
        least_batch: Replaces the case's `least_batch`. Default: the case's.

    Returns:
        The result, as `load` reads it from the folder.

    Raises:
        InputError: The input is bad. Nothing was overwritten.
        RunError: The run has failed. All that it had reached is in its folder.

    Example:
        >>> result = run("polynomial", out="fit", budget=2000, quiet=True)
        >>> result.objective.value < result.initial.objective.value
        True
    """
    deadline = Deadline(walltime)
    with prepared_process(quiet) as console:
        case, origin = open_case(case, seed=seed, budget=budget, least_batch=least_batch)
        with shared_folder(out, case.name, resume) as folder:
            # Before the model is built, which may take long.
            fingerprint = together(world(), lambda: _check_resumable(case, folder))

            def before_abort(failure: Failure) -> None:
                log_failure(folder, failure)
                write_array(folder / DESIGN, load(folder).design)
                write_summary(folder, "failed", str(failure))

            own: list[Result] = []

            def task(pool: Pool) -> Result:
                assert fingerprint is not None
                recorder = Recorder(case, origin, pool, folder, console.warn, fingerprint)
                try:
                    own.append(_optimize_and_conclude(recorder, deadline, console))
                finally:
                    recorder.mark_varying()
                return own[0]._without_design() if pool.solver.distributed else own[0]

            shared = lead(case.model, task, ranks_per_solve, case.batch_size, before_abort)
            return own[0] if own else shared


@contextmanager
def prepared_process(quiet: bool = False, stoppable: bool = True) -> Iterator[Console]:
    """Make the process ready, check its health, and catch signals. Collective."""
    prepare_process()
    comm = world()  # first, so that what MPI starts is not taken for a part of the build
    try:
        with caught_signals(stoppable):
            console = Console(quiet)
            for warning in check_start(comm):
                if comm.rank == 0:
                    console.warn(warning)
            yield console
    except Abandoned as error:
        if comm.size > 1:
            abandon(error)
        raise


def open_case(given: Case | str | Path | Origin, **changes: object) -> tuple[Case, Origin | None]:
    """The case with the changes that are not None, and where it came from. Collective."""

    def read() -> tuple[Case, Origin | None]:
        asked = {name: value for name, value in changes.items() if value is not None}
        if isinstance(given, Case):
            return replace(given, **asked), None  # type: ignore[arg-type]
        require(isinstance(given, Origin | str | Path), f"expected a Case, not {given!r:.80}.")
        origin = given if isinstance(given, Origin) else Origin(find_case(given))
        assignments = tuple(f"{name}={value}" for name, value in asked.items())
        origin = Origin(origin.path, origin.overrides + assignments)
        return origin.load(), origin

    return together(world(), read)


@contextmanager
def shared_folder(
    out: str | Path | None, name: str, resume: bool, record: str = RECORD
) -> Iterator[Path]:
    """Rank 0 claims the folder, and every rank learns its path. Collective."""
    comm, path = world(), None if out is None else Path(out).expanduser()
    with ExitStack() as stack:
        held = claim(path, name, resume, record)
        yield comm.bcast(together(comm, lambda: None if comm.rank else stack.enter_context(held)))


def _check_resumable(case: Case, folder: Path) -> Fingerprint | None:
    """The case's fingerprint, on rank 0."""
    if world().rank:
        return None
    fingerprint = Fingerprint(case)
    require_same_case(folder / RECORD, case, fingerprint)
    return fingerprint


def _optimize_and_conclude(recorder: Recorder, deadline: Deadline, console: Console) -> Result:
    search, pool, record = recorder.search, recorder.pool, recorder.record
    chosen = "" if search.optimizer.name == record["optimizer"] else f" ({search.optimizer.name})"
    split = f", {pool.ranks_per_solve} to a solve" * (pool.ranks_per_solve > 1)
    console.say(
        f"{record['case']}: {counted(record['variables'], 'variable')} by"
        f" {record['optimizer']}{chosen}, budget {search.budget:g},"
        f" on {counted(pool.ranks, 'rank')}{split}"
    )
    for note in pool.solver.notes:
        console.say(note)
    if search.iteration:
        console.say(f"Resuming after iteration {search.iteration}.")
    conclusion = Conclusion(recorder, deadline)
    try:
        conclusion.before()
        with console.progress(search.budget, search.cost) as show:
            status = recorder.optimize(deadline, show)
        if recorder.advice:
            console.say(recorder.advice)
        with recorder.writing():
            result = conclusion.after(status)
    except Exception as error:
        if search.iteration or not isinstance(error, InputError):
            conclusion.after_failure(error)
        if isinstance(error, SampleError):
            error.remark += f"\nThe run so far is in {recorder.folder}."
            error.remark += " `pdeopt replay` on that folder repeats the failure." * bool(
                record["source"]
            )
        raise
    console.conclude(result)
    return result
