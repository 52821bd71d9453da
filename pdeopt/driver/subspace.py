"""The active subspace of a case's objective, from designs spread over its bounds."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from pdeopt.core.basis import Basis, Variables
from pdeopt.core.evaluator import Evaluator
from pdeopt.core.failures import PERSISTENT
from pdeopt.core.sampling import Stream
from pdeopt.driver.case import Case
from pdeopt.driver.runner import open_case, prepared_process
from pdeopt.parallel.leader import lead
from pdeopt.surrogates.active_subspace import ActiveSubspace, Fit, least_points
from pdeopt.surrogates.belief import latin_hypercube
from pdeopt.system.errors import require

if TYPE_CHECKING:
    from pdeopt.parallel.pool import Pool


def active_subspace(
    case: Case | str | Path,
    designs: int | None = None,
    fit: Fit | None = None,
    *,
    samples: int = 1,
    picture: str | Path | None = None,
    ranks_per_solve: int | None = None,
) -> ActiveSubspace:
    """The directions along which the mean objective changes most. Collective on all ranks.

    The variables are the case's free ones, or those of its basis, in their own units. An unbounded
    one ranges about its start. Failed designs are left out. See docs/methods/active-subspaces.md.

    Args:
        case: A `Case`, the path of a case file, or the name of a bundled case.
        designs: The number of designs, spread over the bounds. Default: 50, or twice what
            the `fit` needs if that is more.
        fit: The kind of surrogate whose gradients stand in for the model's, so that values alone
            are needed, such as "gaussian-process". Default: the model's own gradients.
        samples: The number of samples at each design, the same for all. Default: 1.
        picture: A PNG file for the eigenvalues and the summary plots. Default: none is drawn.
        ranks_per_solve: The ranks that share one mesh. Default: as in `run`.

    Returns:
        The directions, with their eigenvalues.

    Example:
        >>> active_subspace("polynomial", designs=20).eigenvalues.size
        5
    """
    require(
        samples >= 1 and (designs is None or designs >= 1), "designs and samples must be 1 or more."
    )
    with prepared_process(quiet=True, stoppable=False):
        opened, _ = open_case(case)
        require(
            fit or opened.model.gradients != "none",
            "the model gives no gradients. Name a fit, such as fit='gaussian-process'.",
        )

        def task(pool: Pool) -> ActiveSubspace:
            subspace = _sampled(opened, pool, designs, fit, samples)
            if picture is not None:
                from pdeopt.results import figures

                Path(picture).write_bytes(figures.picture(subspace.panels()))
            return subspace

        return lead(opened.model, task, ranks_per_solve)


def _sampled(
    case: Case, pool: Pool, designs: int | None, fit: Fit | None, samples: int
) -> ActiveSubspace:
    basis = case.basis if isinstance(case.basis, Basis) else None
    variables = Variables(case.space(pool.solver.space), basis)
    space, policy = variables.space, case.failures or PERSISTENT
    problem = replace(case.judge(pool).problem, space=space)
    evaluator = Evaluator(pool, problem, variables, Stream(case.seed), failures=policy)
    require(
        fit is None or space.size <= 50,
        f"a fit takes at most 50 variables, not {space.size}. Use gradients, or a basis.",
    )
    count = designs or (50 if fit is None else max(2 * least_points(fit, space.size), 50))
    lower = np.where(np.isfinite(space.lower), space.lower, space.start - space.span)
    upper = np.where(np.isfinite(space.upper), space.upper, space.start + space.span)
    points = latin_hypercube(evaluator.rng, count, lower, upper)
    numbers = np.tile(np.arange(samples), count)
    batch = evaluator.evaluate(np.repeat(points, samples, axis=0), numbers, gradient=fit is None)
    values = batch.values[:, 0].reshape(count, samples).mean(axis=1)
    if fit is not None:
        return ActiveSubspace.from_values(points, values, fit)
    good = np.isfinite(values)
    gradients = batch.gradients[:, 0].reshape(count, samples, -1).mean(axis=1)
    return ActiveSubspace.from_gradients(gradients[good], points[good], values[good])
