"""`minimize`: the optimizers on a plain function, in SciPy's manner."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from pdeopt.case import Case
from pdeopt.models.simulator import Simulator
from pdeopt.optimizers import optimizer_named
from pdeopt.parallel.group import Group
from pdeopt.parallel.pool import Pool


def minimize(
    fun: Callable[..., Any],
    x0: ArrayLike,
    method: str = "auto",
    jac: bool | None = None,
    bounds: Any = None,
    constraints: Any = (),
    budget: int | None = None,
    seed: int = 0,
    noise: float | None = None,
    options: dict[str, Any] | None = None,
) -> OptimizeResult:
    """Minimize `fun` with at most `budget` calls."""
    lower, upper = (-np.inf, np.inf) if bounds is None else np.array(bounds, dtype=float).T
    model = Simulator(fun, tuple(np.ravel(x0)), lower, upper, gradient=bool(jac), noisy=noise != 0)
    optimizer = optimizer_named(method, **(options or {}))
    case = Case(model, optimizer, budget, noise=noise, seed=seed)
    search = case.search(Pool(model, Group(model.build())))
    while search.advance():
        pass
    return OptimizeResult(x=search.design, fun=search.state.objective, nit=search.iteration)
