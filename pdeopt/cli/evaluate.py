"""`pdeopt evaluate`: a design's objective and constraints, on fresh samples."""

import sys
from argparse import Namespace
from contextlib import redirect_stdout
from dataclasses import asdict
from typing import Any

import numpy as np

from pdeopt.cli.run import origin_of
from pdeopt.core.arrays import Vector
from pdeopt.core.evaluator import Evaluator
from pdeopt.core.model import HIGH, LOW
from pdeopt.core.risk import Estimate
from pdeopt.driver.case import Case
from pdeopt.driver.judging import judging_samples, verdict
from pdeopt.driver.runner import open_case, prepared_process
from pdeopt.parallel.leader import lead, world
from pdeopt.parallel.pool import Pool
from pdeopt.results.designs import read_design
from pdeopt.results.wording import estimate_text, samples_text
from pdeopt.system.errors import RunError, require
from pdeopt.system.files import to_json
from pdeopt.system.words import counted
from pdeopt.uncertainty.estimators import MonteCarlo, SamplingEstimator, require_levels
from pdeopt.uncertainty.multilevel import LevelEstimator, Multifidelity, Multilevel

_LEVELLED: dict[str, type[LevelEstimator]] = {
    "multifidelity": Multifidelity,
    "multilevel": Multilevel,
}


def evaluate_command(arguments: Namespace) -> int:
    # What a case or a model prints must not get into the JSON.
    with prepared_process(stoppable=False), redirect_stdout(sys.stderr):
        case, _ = open_case(origin_of(arguments))
        answer = lead(
            case.model, lambda pool: _evaluate(case, pool, arguments), arguments.ranks_per_solve
        )
    if world().rank == 0:
        print(to_json(answer, indent=None) if arguments.json else _text(answer), end="")
    return 0


def _evaluate(case: Case, pool: Pool, arguments: Namespace) -> dict[str, Any]:
    judge, space = case.judge(pool), pool.solver.space
    problem = judge.problem
    design = read_design(arguments.design, space) if arguments.design else case.space(space).start
    baseline = [read_design(arguments.baseline, space)] if arguments.baseline else []
    estimator = _estimator(case, judge, design, arguments)
    estimator.check(problem)
    found = estimator.estimate(judge, np.array([design, *baseline]))
    if np.isnan(found.values).any():
        raise RunError(
            f"nothing can be estimated: {counted(judge.ledger.failed, 'evaluation')} failed."
        )
    samples = 0 if found.samples is None else int(found.samples[0])

    def entries(values: Vector, errors: Vector) -> list[Estimate]:
        return [Estimate(float(v), float(e), samples) for v, e in zip(values, errors, strict=True)]

    judged = verdict(problem, entries(found.values[0], found.errors[0]))
    answer = {**judged["objective"], "constraints": judged["constraints"]}
    if baseline:
        changes = map(asdict, entries(*found.difference(0, 1)))
        answer["change"] = dict(zip(problem.outputs, changes, strict=True))
    if arguments.estimator in _LEVELLED:
        answer |= {"estimator": str(estimator), "cost": judge.cost}
    if judge.ledger.failed:
        answer["failed_samples"] = judge.ledger.failed
    return answer


def _estimator(
    case: Case, judge: Evaluator, design: Vector, arguments: Namespace
) -> SamplingEstimator:
    """The estimator that the flags ask for. One number of samples stands for a budget."""
    problem, samples = judge.problem, arguments.samples or ()
    options = {"common": problem.repeatable, "scheme": arguments.sampling}
    require(not (samples and arguments.budget), "give --samples or --budget, not both.")
    usual = judging_samples(problem, case.final_samples, case.budget or 2000)
    budget = samples[0] if samples else arguments.budget or usual
    if arguments.estimator not in _LEVELLED:
        require(
            len(samples) <= 1 and not arguments.pilot,
            "--pilot and samples by level need --estimator multifidelity or multilevel.",
        )
        level = LOW if arguments.fidelity == "low" else HIGH
        require_levels(problem, level + 1)
        count = budget / problem.costs[level] if arguments.budget else budget
        return MonteCarlo(max(int(count), 1), level=level, **options)

    require(
        arguments.fidelity == "high",
        f"--estimator {arguments.estimator} estimates the high fidelity: leave out --fidelity.",
    )
    kind = _LEVELLED[arguments.estimator]
    if len(samples) > 1:
        return kind(samples, **options)
    return kind(**options).allocate(judge, design, budget, arguments.pilot)


def _text(answer: dict[str, Any]) -> str:
    lines = [f"Objective: {estimate_text(answer)}{samples_text(answer)}"]
    lines += [f"Constraint {c['name']}: {estimate_text(c)}" for c in answer["constraints"]]
    for name, change in answer.get("change", {}).items():
        lines.append(f"Change in {name} from the baseline: {estimate_text(change)}")
    if "estimator" in answer:
        lines.append(f"Estimator: {answer['estimator']}, at a cost of {answer['cost']:.6g} in all")
    if "failed_samples" in answer:
        lines.append(f"Evaluations that failed, and were left out: {answer['failed_samples']}")
    return "\n".join(lines) + "\n"
