"""`pdeopt evaluate`: a design's objective and constraints, on fresh samples."""

import sys
from argparse import Namespace
from contextlib import redirect_stdout
from typing import Any

from pdeopt.case import Case
from pdeopt.cli.run import origin_of
from pdeopt.errors import require
from pdeopt.judging import estimates_of, fresh_values, judging_samples, verdict
from pdeopt.model import HIGH, LOW
from pdeopt.parallel.leader import lead, world
from pdeopt.parallel.pool import Pool
from pdeopt.results.designs import read_design
from pdeopt.results.files import to_json
from pdeopt.results.wording import estimate_text
from pdeopt.runner import open_case, session


def evaluate_command(arguments: Namespace) -> int:
    # What a case or a model prints must not get into the JSON.
    with session(stoppable=False), redirect_stdout(sys.stderr):
        case, _ = open_case(origin_of(arguments))
        answer = lead(
            case.model, lambda pool: _evaluate(case, pool, arguments), arguments.ranks_per_solve
        )
    if world().rank == 0:
        print(to_json(answer, indent=None) if arguments.json else _text(answer), end="")
    return 0


def _evaluate(case: Case, pool: Pool, arguments: Namespace) -> dict[str, Any]:
    judge, space = case.judge(pool), pool.solver.space
    problem, level = judge.problem, LOW if arguments.fidelity == "low" else HIGH
    require(level < len(problem.costs), "the model has no low fidelity.")
    design = read_design(arguments.design, space) if arguments.design else case.space(space).start
    count = judging_samples(problem, arguments.samples or case.final_samples, case.budget or 2000)
    values = fresh_values(judge, design, count, level)
    found = verdict(problem, estimates_of(problem, values))
    return {**found["objective"], "constraints": found["constraints"]}


def _text(answer: dict[str, Any]) -> str:
    lines = [f"Objective: {estimate_text(answer)} (standard error, {answer['samples']} samples)"]
    lines += [f"Constraint {c['name']}: {estimate_text(c)}" for c in answer["constraints"]]
    return "\n".join(lines) + "\n"
