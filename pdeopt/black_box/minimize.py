"""`minimize`: the optimizers on a plain function, in SciPy's manner."""

import inspect
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from pdeopt.black_box.function import BlackBox, Evaluation, is_finite
from pdeopt.black_box.scipy_forms import read_constraints, read_space, with_args
from pdeopt.core.arrays import Matrix, Vector
from pdeopt.core.design_space import DesignSpace
from pdeopt.core.failures import PERSISTENT, SampleError
from pdeopt.core.settings import Count, Natural, NonNegative, Positive, Settings
from pdeopt.driver.case import Case
from pdeopt.driver.search import Search
from pdeopt.models.simulator import Simulator
from pdeopt.optimizers import Optimizer, optimizer_named
from pdeopt.parallel.group import Group
from pdeopt.parallel.pool import Pool
from pdeopt.system.errors import InputError, RunError, require
from pdeopt.system.words import counted


class Status(IntEnum):
    CONVERGED = 0
    LIMIT = 1
    INFEASIBLE = 2
    FAILED = 3
    NO_STEP = 4
    STALLED = 5
    CALLBACK = 99


@dataclass(frozen=True)
class Options(Settings):
    """What `minimize` itself takes from its arguments and options; the rest is the optimizer's."""

    budget: Count | None = None
    seed: Natural = 0
    noise: NonNegative | None = None
    maxiter: Count | None = None
    constraint_tolerance: Positive | None = None
    disp: bool | int = False


def minimize(
    fun: Callable[..., Any],
    x0: ArrayLike,
    method: str | Optimizer | type[Optimizer] | None = "auto",
    jac: Callable[..., Any] | bool | None = None,
    bounds: Any = None,
    constraints: Any = (),
    budget: int | None = None,
    seed: int = 0,
    noise: float | None = None,
    options: Mapping[str, Any] | None = None,
    *,
    args: Any = (),
    tol: float | None = None,
    callback: Callable[..., Any] | None = None,
) -> OptimizeResult:
    """Minimize a plain function, or its mean if it is noisy, in the manner of SciPy.

    It runs in the calling process, with no launcher and no run folder. Not collective. See
    docs/minimize.md.

    Args:
        fun: Called as `fun(x, *args)`, it returns one number.
        x0: The start, in the variables' units. One outside the bounds is moved inside.
        method: A name from `pdeopt list`, an optimizer such as `SAM(batch=8)`, or its class. It
            must need only one fidelity. Default: "auto".
        jac: True if `fun` returns the value and the gradient, or a function that gives the
            gradient. `fun` is never differenced. Default: no gradient, which suits `auto`, `stars`,
            `active-stars`, `kg`, `active-kg` and `snowpac`.
        bounds: SciPy's `Bounds`, or a pair for each variable with None or 1e20 for no bound. No
            call leaves them. Default: none.
        constraints: One or several of SciPy's dicts, where "ineq" means `fun(x) >= 0`,
            `LinearConstraint` or `NonlinearConstraint`. They may be vector-valued, and equalities
            too. Default: none.
        budget: The most calls of `fun`, everything included. Default: the optimizer's.
        seed: What fixes the optimizer's own random choices. Default: 0.
        noise: The standard deviation of the values, in their units. Default: the methods that need
            it estimate it.
        options: The optimizer's settings, and `maxiter`, `maxfev`, `disp` and
            `constraint_tolerance`. Unless given, the last is 1e-6, kept between 1e-10 and 1e-4 of
            a constraint's size near `x0`, so that it suits any units. Default: none.
        args: Further arguments of `fun` and `jac`. Default: none.
        tol: The optimizer's `tolerance`, if it has one, in that setting's units. Default: the
            optimizer's.
        callback: Called as `callback(x)` or `callback(intermediate_result)` after each iteration.
            `StopIteration` ends the run. Default: none.

    Returns:
        SciPy's `OptimizeResult`. Beside the usual fields it has `maxcv` (the largest violation),
        `nfail` (failed calls), `standard_error` (of `fun`) and `method`. A spent budget is a
        success; a stall or an infeasible end is not.

    Example:
        >>> from scipy.optimize import rosen, rosen_der
        >>> disc = {"type": "ineq", "fun": lambda x: 1 - x @ x}
        >>> minimize(rosen, [-1.2, 1.0], jac=rosen_der, constraints=disc).x.round(3)
        array([0.786, 0.618])
    """
    require(callable(fun), f"fun must be a function, not {fun!r:.80}.")
    require(callback is None or callable(callback), "callback must be a function.")
    require(
        callable(jac) or jac is None or isinstance(jac, bool | np.bool_),
        f"jac={jac!r:.40} must be a function, True or None. Finite differences fail under noise:"
        " without a gradient, use auto, stars, active-stars, kg, active-kg or snowpac.",
    )
    optimizer, own = _read_options(method, options, tol, budget=budget, seed=seed, noise=noise)
    space = read_space(x0, bounds)
    conditions = read_constraints(constraints, space)
    args = args if isinstance(args, tuple) else (args,)
    jac = with_args(jac, args) if callable(jac) else bool(jac)
    # A method that picks another may end with one that survives failures.
    needs_gradients = _needs_gradients(optimizer)
    survives = optimizer.survives_failures or not (needs_gradients or jac)
    box = BlackBox(with_args(fun, args), jac, conditions, own.constraint_tolerance, survives)
    rough = [each.name for each in conditions if each.noisy and not each.has_jacobian]
    require(
        not (rough and jac and needs_gradients),
        f"{', '.join(rough)} is noisy, so finite differences cannot give its Jacobian. Supply"
        " one, or use snowpac.",
    )
    run = _Run(box, space, own, bool(jac) and not rough, any(each.noisy for each in conditions))
    result = run.solve(optimizer, callback)
    if own.disp:
        print(result)
    return result


def scipy_method(
    optimizer: Optimizer | type[Optimizer] | str,
    fun: Callable[..., Any],
    x0: ArrayLike,
    *,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    **keywords: Any,
) -> OptimizeResult:
    """Run the optimizer as `scipy.optimize.minimize` calls a custom method. No Hessian is used."""
    if type(fun).__name__ == "MemoizeJac":
        # SciPy's wrapper for jac=True repeats its last answer, which would hide the noise.
        fun, jac = fun.fun, True  # type: ignore[attr-defined]
    names = ("args", "bounds", "constraints", "callback", "tol")
    passed = {name: keywords.pop(name) for name in names if name in keywords}
    return minimize(fun, x0, optimizer, jac, options=keywords, **passed)


def _needs_gradients(optimizer: Optimizer) -> bool:
    """`auto` uses gradients where there are any, and else hands over to a method without."""
    return optimizer.needs_gradients and optimizer.name != "auto"


def _read_options(
    method: Any, options: Mapping[str, Any] | None, tol: float | None, **own: Any
) -> tuple[Optimizer, Options]:
    require(options is None or isinstance(options, Mapping), "options must be a dict.")
    settings = dict(options or {})
    own |= {
        field.name: settings.pop(field.name) for field in fields(Options) if field.name in settings
    }
    limits = [Options(limit).budget for limit in (own["budget"], settings.pop("maxfev", None))]
    own["budget"] = min(filter(None, limits), default=None)
    if method is None or isinstance(method, str):
        method = optimizer_named((method or "auto").lower())
    elif isinstance(method, type) and issubclass(method, Optimizer):
        method = method()
    require(
        isinstance(method, Optimizer),
        f"method must be a name such as 'sam', or an optimizer such as SAM(), not {method!r:.80}.",
    )
    if tol is not None and hasattr(method, "tolerance"):
        settings.setdefault("tolerance", tol)
    return replace(method, **settings), Options(**own)


class _Run:
    """One call of `minimize`: probes at the start, the search, and a judgement of its end."""

    def __init__(
        self, box: BlackBox, space: DesignSpace, options: Options, gradient: bool, noisy: bool
    ) -> None:
        self._box, self._space, self._options, self._gradient = box, space, options, gradient
        self._noisy_values = noisy or bool(options.noise)
        self._probes: list[Evaluation] = []

    def solve(self, optimizer: Optimizer, callback: Callable[..., Any] | None) -> OptimizeResult:
        box = self._box
        require(
            self._gradient or not _needs_gradients(optimizer),
            f"{optimizer.name} needs a gradient. Pass jac=True or a function as jac, or use auto,"
            " stars, active-stars, kg, active-kg or snowpac.",
        )
        search = self._search(optimizer, noisy=self._probe(optimizer))
        budget = int(search.budget)
        status, message = self._advance(search, budget - self._final_calls(budget), callback)
        x, values, errors = self._judge(search.design, budget, status == Status.CONVERGED)
        if box.error is not None and (box.fatal is not None or box.best is None):
            raise box.error
        maxcv = float(box.violations(values).max(initial=0.0))
        at_end = box.recall(search.design)
        stalled = status == Status.STALLED
        lost = at_end is not None and not np.isfinite(at_end).all()
        if (lost and np.array_equal(x, self._space.start)) or not np.isfinite(values).all():
            status, message = Status.FAILED, f"the calls at the final design failed; {message}"
        elif box.excess(values, 3 * errors[1:]) > 0:
            status = Status.INFEASIBLE if status <= Status.LIMIT or stalled else status
            message = f"infeasible: the constraints are violated by {maxcv:.3g}; {message}"
        elif search.state.infeasible and self._noisy_values and status <= Status.LIMIT:
            status, message = Status.INFEASIBLE, f"no feasible design was found; {message}"
        if self._space.is_start(x):
            message += "; x is the start"
        if box.failed:
            message += f" ({box.failed} of {counted(box.calls, 'call')} failed)"
        return OptimizeResult(
            x=x,
            fun=float(values[0]),
            success=status <= Status.LIMIT,
            status=int(status),
            message=message,
            nit=search.iteration,
            nfev=box.calls,
            njev=box.gradient_calls,
            nfail=box.failed,
            maxcv=maxcv,
            standard_error=float(errors[0]),
            method=search.optimizer.name,
        )

    def _probe(self, optimizer: Optimizer) -> bool:
        """Check the start, and tell whether equal calls give different answers."""
        options, box = self._options, self._box
        known = bool(options.noise) or (options.noise == 0 and not self._gradient)
        count = 1 if known or options.budget == 1 else 2
        answers = box.probe(self._space.start, self._gradient, count)
        if box.fatal is not None:
            raise box.fatal
        self._probes = [answer for answer in answers if is_finite(answer)]
        if not self._probes and self._gradient and optimizer.needs_gradients:
            broken = ~np.isfinite(answers[0][0])
            culprit = "fun" if broken[0] else "a constraint" if broken.any() else "the gradient"
            raise box.error or InputError(
                f"{culprit} is NaN or infinite at x0. Start where it is defined."
            )
        if len(self._probes) < 2:
            self._noisy_values |= options.noise is None
            return self._noisy_values
        (values, gradients), (again, gradients_again) = self._probes
        self._noisy_values |= _differ(values, again)
        return self._noisy_values or _differ(gradients, gradients_again)

    def _search(self, optimizer: Optimizer, noisy: bool) -> Search:
        def function(design: Vector, need_gradient: bool = True) -> Any:
            answer = self._box.answer(design, self._gradient and need_gradient)
            return answer if self._gradient else answer[0]

        space, options = self._space, self._options
        start, lower, upper = (tuple(v.tolist()) for v in (space.start, space.lower, space.upper))
        model = Simulator(
            function,
            start,
            lower,
            upper,
            self._box.constraints,
            gradient=self._gradient,
            noisy=noisy,
        )
        case = Case(
            model,
            optimizer,
            options.budget,
            failures=PERSISTENT,
            noise=options.noise,
            seed=options.seed,
        )
        return case.search(Pool(model, Group(model.build())))

    def _final_calls(self, budget: int) -> int:
        """Calls kept for the final design: under noise 2%, or more to judge constraints."""
        if not self._noisy_values:
            return 1 if budget < 100 else 2
        return max(1, min(budget // (25 if self._box.constraints else 50), 20))

    def _advance(
        self, search: Search, calls: int, callback: Callable[..., Any] | None
    ) -> tuple[Status, str]:
        box, evaluator = self._box, search.evaluator
        while search.iteration != self._options.maxiter:
            # The evaluator has not seen the probes, unless it was handed their answers.
            search.budget = max(calls - box.calls + evaluator.cost, 0)
            try:
                stepped = search.advance()
            except SampleError:
                return Status.FAILED, "too many calls failed"
            except RunError as error:
                return Status.FAILED, str(error)
            if box.fatal is not None:
                raise box.fatal
            if not stepped:
                break
            if callback is not None and _asks_to_stop(callback, search, box.calls):
                return Status.CALLBACK, "the callback raised StopIteration"
        verdict = search.state.message
        if search.state.stalled:
            return Status.STALLED, f"stalled: {verdict}"
        if search.state.converged:
            return Status.CONVERGED, verdict or "converged"
        if search.iteration == 0:
            return Status.NO_STEP, f"the budget is too small for a step of {search.optimizer.name}"
        reason = "the budget is spent"
        if search.iteration == self._options.maxiter:
            reason = "maxiter is reached"
        return Status.LIMIT, f"{reason}; {verdict}" if verdict else reason

    def _judge(self, design: Vector, budget: int, converged: bool) -> tuple[Vector, Vector, Vector]:
        """The answer, with its values and their standard errors."""
        box = self._box
        count = min(self._final_calls(budget), budget - box.calls)
        zeros = np.zeros(1 + len(box.constraints))
        if not self._noisy_values:
            # A lower call may only exploit the constraints' tolerance, and was not tested.
            tested = box.recall(design) if converged and self._gradient else None
            if tested is not None and np.isfinite(tested).all() and not box.excess(tested):
                return design, tested, zeros
            return *self._best_call(design, budget), zeros
        probes = [values for values, _ in self._probes]
        calls = [box.answer(design, gradient=False)[0] for _ in range(count)]
        rows = [row for row in calls if np.isfinite(row).all()]
        if not rows and np.array_equal(design, self._space.start):
            rows, probes = probes, []
        if not rows:
            return design, zeros + math.nan, zeros + math.nan
        groups = [np.array(group) for group in (rows, probes) if len(group) > 1]
        # The noise may vary with x, so the probes speak only where the final calls cannot.
        deviations = groups[0].std(axis=0, ddof=1) if groups else np.append(math.nan, zeros[1:])
        if self._options.noise is not None:
            deviations[0] = self._options.noise
        return design, np.mean(rows, axis=0), deviations / math.sqrt(len(rows))

    def _best_call(self, design: Vector, budget: int) -> tuple[Vector, Vector]:
        """The best point that was evaluated, unless it beats the design only by being lucky."""
        box = self._box
        values = box.recall(design)
        if values is None and box.calls < budget:
            values = box.answer(design, gradient=False)[0]
        if box.best is None:
            return design, np.full(1 + len(box.constraints), np.nan)
        best, least = box.best
        if values is None or not np.isfinite(values).all() or box.excess(values) > 0:
            return best, least
        if values[0] > least[0] and box.calls < budget:
            # A chaotic function repeats exactly, yet a tiny move gives it a new error.
            moved = box.answer(self._space.clip(best + 1e-6 * (design - best)), gradient=False)[0]
            if abs(moved[0] - least[0]) > 0.05 * (values[0] - least[0]):
                return design, values
        return best, least


def _differ(first: Matrix | None, second: Matrix | None) -> bool:
    """Whether two answers differ by more than the round-off of a threaded sum."""
    if first is None or second is None:
        return False
    return bool((np.abs(first - second) > 1e-14 * np.abs(first)).any())


def _asks_to_stop(callback: Callable[..., Any], search: Search, calls: int) -> bool:
    try:
        wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # some compiled functions have no signature
        wants_result = False
    try:
        if wants_result:
            progress = OptimizeResult(
                x=search.design, fun=search.state.objective, nit=search.iteration, nfev=calls
            )
            callback(intermediate_result=progress)
        else:
            callback(search.design)
    except StopIteration:
        return True
    return False
