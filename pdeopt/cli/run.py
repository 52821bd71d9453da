"""`pdeopt CASE`."""

from argparse import Namespace

from pdeopt.cli.status import DONE, FAILED, RESUMABLE
from pdeopt.driver.case_file import Origin, find_case
from pdeopt.driver.runner import run


def run_command(arguments: Namespace) -> int:
    result = run(
        origin_of(arguments),
        arguments.out,
        resume=arguments.resume,
        walltime=arguments.walltime,
        ranks_per_solve=arguments.ranks_per_solve,
    )
    return {"interrupted": RESUMABLE, "failed": FAILED}.get(result.status, DONE)


def origin_of(arguments: Namespace) -> Origin:
    """The case file, with every flag that changes the case as an assignment."""
    names = ("seed", "budget", "start", "least_batch")
    flags = {name: getattr(arguments, name, None) for name in names}
    method = [] if arguments.optimizer is None else [f"optimizer={arguments.optimizer}"]
    others = [f"{name}={value!r}" for name, value in flags.items() if value is not None]
    return Origin(find_case(arguments.case), (*method, *arguments.set, *others))
