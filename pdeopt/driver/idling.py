"""Telling the user that a run's ranks mostly idled, and what would keep them busy."""

from pdeopt.driver.case import Case
from pdeopt.parallel.pool import Pool
from pdeopt.system.agreement import is_crowded
from pdeopt.system.words import counted

_LEAST_SECONDS = 1.0  # in a shorter optimization, no idling is worth a word
_SOLVES_PER_GROUP = 4  # in a batch; so many even out solves of unequal length


def busy_share(pool: Pool, seconds: float) -> float | None:
    """The share of so many seconds that the ranks spent in solves; None if there were none."""
    solving = pool.usage.solving
    return min(solving / (pool.groups * seconds), 1.0) if solving and seconds else None


def idle_advice(case: Case, pool: Pool, seconds: float) -> str:
    """A line for an optimization of so many seconds, if its ranks idled for most of them."""
    busy, usage = busy_share(pool, seconds), pool.usage
    if busy is None or busy >= 0.5 or pool.groups == 1 or seconds < _LEAST_SECONDS:
        return ""
    said = f"The {pool.ranks} ranks were idle {1 - busy:.0%} of the time."
    enough, setting = _SOLVES_PER_GROUP * pool.groups, case.batch_setting
    if not pool.solver.random:
        return (
            f"{said} The model has no randomness, so there are no samples to share. Give the ranks"
            f" to each solve with --ranks-per-solve {pool.ranks}, or start fewer."
        )
    size = enough if usage.batch < enough else _SOLVES_PER_GROUP * round(usage.batch)
    if setting in ("samples", "high_samples"):
        cure = f"Begin a new run with --set optimizer.{setting}={size}"
    elif setting or case.method.batch_settings is None:
        cure = f"Give {case.method.name} batches of {size}"
    else:
        cure = f"Begin a new run with --least-batch {size}"
    cause = f"Batches had about {counted(round(usage.batch), 'sample')}."
    if usage.elapsed < seconds / 2:
        cause = "Most of it went to the optimizer's own steps, between the batches."
    fewer = "start no more ranks than there are cores" if is_crowded() else "start fewer ranks"
    return f"{said} {cause} {cure}, or {fewer}."


def unheeded_least_batch(case: Case, pool: Pool) -> str:
    """A warning, if the case has a `least_batch` that changes nothing."""
    if case.least_batch is None:
        return ""
    if not pool.solver.random:
        reason = "the model has no randomness, so one sample tells all"
    elif case.method.batch_settings is None:
        reason = f"{case.method.name} does not read it"
    elif case.batch_setting:
        reason = f"optimizer.{case.batch_setting} sets the size of the batches"
    else:
        return ""
    return f"--least-batch has no effect: {reason}."
