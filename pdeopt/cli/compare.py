"""`pdeopt compare`."""

from argparse import Namespace

from pdeopt.cli.run import origin_of
from pdeopt.cli.status import DONE, FAILED, RESUMABLE
from pdeopt.driver.comparison import Comparison, split_labels
from pdeopt.driver.runner import open_case, prepared_process, shared_folder
from pdeopt.parallel.leader import USUAL_BATCH, lead
from pdeopt.parallel.pool import Pool
from pdeopt.results.folder import COMPARISON
from pdeopt.results.standings import write_standings
from pdeopt.system.signals import Deadline, stop_reason
from pdeopt.system.words import counted


def compare_command(arguments: Namespace) -> int:
    """Exit 0 if any optimizer finished: the failure of others is a result."""
    deadline, labels = Deadline(arguments.walltime), split_labels(arguments.optimizers)
    with prepared_process() as console:
        origin = origin_of(arguments)
        case, _ = open_case(origin)
        comparison = Comparison(
            case, origin, labels, arguments.seeds, arguments.samples, deadline, console
        )
        name = f"{case.name}-compare"
        with shared_folder(arguments.out, name, arguments.resume, COMPARISON) as folder:

            def task(pool: Pool) -> int:
                trials = comparison.run(pool, folder)
                console.say("\n" + write_standings(folder, trials, comparison.budget))
                samples = counted(comparison.samples, "fresh sample")
                console.say(f"Medians over the seeds, judged on {samples}.")
                console.say(f"Files: {folder} (compare.png, compare.csv)")
                if len(trials) < len(labels) * arguments.seeds:
                    console.say(f"Stopped by {stop_reason()}. Add --resume to go on.")
                    return RESUMABLE
                return DONE if any(trial.points for trial in trials) else FAILED

            batch = max(USUAL_BATCH, case.least_batch or 1)
            return lead(
                case.model, task, arguments.ranks_per_solve, batch, team_task=comparison.attempt
            )
