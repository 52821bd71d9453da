"""`pdeopt check`: are the gradients right, and does the coarse model pay?"""

import time
from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pdeopt.cli.run import origin_of
from pdeopt.core.arrays import Matrix, Vector
from pdeopt.core.design_space import DesignSpace
from pdeopt.core.evaluator import Evaluator
from pdeopt.core.failures import Failure, SampleError
from pdeopt.core.model import HIGH, LOW
from pdeopt.core.sampling import Stream
from pdeopt.core.scales import usual_lengths
from pdeopt.core.taylor import TaylorTest, taylor_test
from pdeopt.driver.case import Case
from pdeopt.driver.judging import Agreement, measure_agreement
from pdeopt.driver.runner import open_case, prepared_process
from pdeopt.parallel.leader import lead
from pdeopt.parallel.pool import Pool
from pdeopt.results.designs import read_design
from pdeopt.system.words import counted

Say = Callable[[str], None]

_MARGIN = 0.06  # of each variable's length: room for the steps, inside the bounds
_SLOPE_STEP = 0.05
_SHARES = 0.1 ** np.arange(10)  # of a step, tried in turn while the model cannot be solved there
_TOLERATED_BIAS = 0.1  # of the slope: differences over so long a step are no better
_MOST_TIMINGS, _TIMING_SECONDS = 5, 2.0


def check_command(arguments: Namespace) -> int:
    with prepared_process(stoppable=False) as console:
        case, _ = open_case(origin_of(arguments))

        def task(pool: Pool) -> bool:
            return _check(case, pool, arguments, console.say)

        return 0 if lead(case.model, task, arguments.ranks_per_solve) else 1


def _check(case: Case, pool: Pool, arguments: Namespace, say: Say) -> bool:
    judge, space = case.judge(pool), case.space(pool.solver.space)
    problem, rng = judge.problem, Stream(case.seed, "method").rng()
    centre = read_design(arguments.design, space) if arguments.design else space.start
    if not arguments.design:  # the last stage's projection would turn a grey start to void
        judge.stage = 0
    # A symmetric or zero start hides errors in a gradient, so the tests stand a little aside.
    aside = 0.02 * rng.uniform(-1, 1, space.size)
    fixed = int(np.sum(~space.free))
    variables = counted(space.size - fixed, "variable") + f" and {fixed:,} fixed" * bool(fixed)
    say(f"{case.name}: {variables}, outputs {', '.join(problem.outputs)}")
    for note in pool.solver.notes:
        say(note)

    # A method's policy may skip failures, which would leave nothing to check.
    failures: list[Failure] = []
    judge.on_failure = failures.append
    lengths, gradient = usual_lengths(space), problem.gradients != "none"
    for share in _SHARES:
        design = _inside(centre + share * lengths * aside, space, share * lengths)
        if judge.evaluate(design, [0], gradient=gradient, trial=True).ok.all():
            lengths = share * lengths
            break
    else:
        raise SampleError(failures[-1])
    judge.anchor, passed = design, True
    if problem.gradients == "exact":
        passed = _check_exact(judge, design, lengths, rng, say)
    elif problem.gradients == "estimate":
        _check_estimates(judge, design, lengths, arguments.samples, say)
    else:
        say("The model evaluates. It gives no gradients, so there is no Taylor test.")

    if len(problem.costs) == 1:
        say("The model has one fidelity.")
        return passed
    for level in (HIGH, LOW):  # what the first solve sets up is no part of the ratio
        judge.evaluate(design, range(pool.groups), level, gradient=problem.gradients != "none")
    # Designs that differ a little keep a model from reusing one factorization for all.
    jitter = 1e-7 * lengths * rng.uniform(-1, 1, (arguments.samples, 1))
    agreement = _steady_agreement(judge, space.clip(design + jitter), arguments.samples)
    if not agreement.high.size:
        raise SampleError(failures[-1], " (no sample succeeded at both fidelities)")
    say(f"The fidelities, on {counted(agreement.high.size, 'sample')}:")
    for name, value in list(agreement.entries().items())[1:]:
        label = "cosine of the mean gradients" if name == "cosine" else name.replace("_", " ")
        say(f"  {label:<29}{f'{value:.3f}' if np.isfinite(value) else 'does not apply'}")
    ratios = f"{agreement.cost_ratio:.3g} measured, {problem.costs[LOW]:.3g} declared"
    say(f"  {'cost ratio':<29}{ratios}")
    say(coarse_verdict(agreement))
    return passed


def _steady_agreement(judge: Evaluator, designs: Matrix, samples: int) -> Agreement:
    """Quick solves are timed again, since a single pause would decide their cost ratio."""
    end = time.monotonic() + _TIMING_SECONDS
    rounds = [measure_agreement(judge, designs, samples)]
    while len(rounds) < _MOST_TIMINGS and time.monotonic() < end:
        rounds.append(measure_agreement(judge, designs, samples))
    return replace(rounds[0], cost_ratio=float(np.median([r.cost_ratio for r in rounds])))


def coarse_verdict(agreement: Agreement) -> str:
    """From the variance of the best control variate, over plain sampling's at the same cost."""
    ratio, cosine = agreement.cost_ratio, agreement.cosine
    correlation = (
        agreement.value_correlation if np.isnan(cosine) else agreement.gradient_correlation
    )
    if ratio > 0.7:
        return "The coarse model does not pay: it is hardly cheaper than the fine one."
    if np.isnan(cosine) and np.isnan(correlation):
        return "Whether the coarse model pays cannot be told: no values or gradients vary."
    if cosine < 0.5:
        return "The coarse model does not pay: its gradients point elsewhere. Refine it."
    if np.isfinite(correlation):
        share = (np.sqrt(max(1 - correlation**2, 0)) + abs(correlation) * np.sqrt(ratio)) ** 2
        if share < 0.8:
            return f"The coarse model pays: {1 / share:.1f} times less variance at the same cost."
    if cosine > 0.9:
        return "The coarse model pays for early steps, as its gradients point the same way."
    return "The coarse model does not pay: it agrees too little for its cost."


def _check_exact(
    judge: Evaluator, design: Vector, lengths: Vector, rng: np.random.Generator, say: Say
) -> bool:
    """Each output, along a random direction and along one that follows its gradient's signs."""
    say("Taylor test at high fidelity (an exact gradient leaves remainders of order 2):")
    lengths = lengths * rng.uniform(0.2, 1, design.size)
    signs, passed = rng.choice([-1, 1], design.size), True
    for output, gradient in enumerate(judge.evaluate(design, [0]).gradients[0]):

        def value(point: Vector, output: int = output) -> float:
            return float(judge.evaluate(point, [0], gradient=False, trial=True).values[0, output])

        directions = (lengths * signs, lengths * np.where(gradient < 0, -1, 1))
        tests = [taylor_test(value, design, gradient, direction) for direction in directions]
        # One direction may happen to run along a level line.
        telling = [test for test in tests if not test.flat] or tests
        worst = min(telling, key=lambda test: (test.passed, test.finite, test.order))
        say(f"  {judge.problem.outputs[output]:<29}{_taylor_text(worst)}")
        passed &= worst.passed
    return passed


def _taylor_text(test: TaylorTest) -> str:
    if not test.finite:
        return "FAILED, an evaluation failed or is not finite"
    if test.flat:
        return (
            "NOT TESTED, it does not change near this design. A projection may be saturated, or"
            " the variables lack bounds that give their scale. Try another --design."
        )
    order = f"order {test.order:.2f}" if np.isfinite(test.order) else "linear, to round-off"
    return f"{order}: {'passed' if test.passed else 'FAILED, the gradient is wrong'}"


def _check_estimates(
    judge: Evaluator, design: Vector, lengths: Vector, count: int, say: Say
) -> None:
    """An estimate belongs to no single value, so it is held against the averaged objective."""
    samples = np.arange(count)
    levels = range(min(len(judge.problem.costs), 2))
    batches = [judge.evaluate(design, samples, level) for level in levels]
    gradients = [batch.gradients[batch.ok, 0] for batch in batches]
    direction = lengths * np.where(gradients[HIGH].mean(axis=0) < 0, -1, 1)
    # One variable has a derivative of its own, in the user's units.
    direction, step = (np.ones(1), lengths[0]) if design.size == 1 else (direction, 1.0)
    for shorter in step * _SLOPE_STEP * _SHARES:
        ahead, behind = (
            judge.evaluate(design + move, samples, gradient=False, trial=True).values[:, 0]
            for move in (shorter * direction, -shorter * direction)
        )
        if np.isfinite(ahead - behind).any():
            break
    slope, error = _mean_and_error((ahead - behind) / (2 * shorter))
    say("The gradients are estimates, so no Taylor test applies. Slopes along one direction:")
    say(f"  {'the averaged objective':<29}{slope:.4g} +- {error:.2g}")
    for name, rows in zip(("high", "low"), gradients, strict=False):
        mean, own_error = _mean_and_error(rows @ direction)
        word = _slope_verdict(mean, slope, float(np.hypot(error, own_error)))
        say(f"  {name + '-fidelity gradient':<29}{mean:.4g} +- {own_error:.2g}: {word}")


def _slope_verdict(estimate: float, slope: float, error: float) -> str:
    """`error` is the standard error of the difference."""
    if abs(estimate - slope) > 3 * error + _TOLERATED_BIAS * abs(slope):
        return "is biased"
    # Within errors as large as the slope itself, a gradient of zero would agree too.
    return "agrees" if 3 * error < abs(slope) else "cannot be told; use more --samples"


def _mean_and_error(values: Vector) -> tuple[float, float]:
    values = values[np.isfinite(values)]
    if values.size < 2:
        return float(values[0]) if values.size else np.nan, np.nan
    return float(values.mean()), float(values.std() / np.sqrt(values.size - 1))


def _inside(design: Vector, space: DesignSpace, lengths: Vector) -> Vector:
    margin = _MARGIN * lengths
    return np.clip(design, space.lower + margin, space.upper - margin)
