"""`pdeopt replay`: repeat a failed evaluation from what the run folder keeps."""

from argparse import Namespace
from pathlib import Path

from pdeopt.core.failures import SampleError
from pdeopt.core.job import Job
from pdeopt.driver.case_file import Origin
from pdeopt.driver.runner import open_case, prepared_process
from pdeopt.parallel.leader import lead
from pdeopt.parallel.pool import Pool
from pdeopt.results.failure_log import failed_request
from pdeopt.results.result import load
from pdeopt.system.errors import require


def replay_command(arguments: Namespace) -> int:
    """Exit 1 with the failure if it recurs, and 0 if it does not."""
    with prepared_process(stoppable=False) as console:
        folder = Path(arguments.folder)
        result = load(folder)
        request = failed_request(folder, arguments.failure)
        require(
            request.design.size,
            "that failure was recorded by a rank that does not hold the design. Repeat it with"
            " --resume.",
        )
        require(result.source, f"{folder} was run from a Case object, so it keeps no case file.")
        case, _ = open_case(Origin(folder / result.source, tuple(result.overrides)))

        def task(pool: Pool) -> None:
            answers = pool.solve(Job.of(request))
            if answers.failures:
                raise SampleError(answers.failures[0])
            console.say(f"Sample {request.sample.number} succeeds now: {answers.values[0]}")

        lead(case.model, task, arguments.ranks_per_solve)
    return 0
