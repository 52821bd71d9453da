"""What an optimizer is: frozen settings, a state of plain data, and a step."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any, ClassVar, Generic, TypeVar

from pdeopt.core.arrays import Vector
from pdeopt.core.optimality import OPTIMAL
from pdeopt.core.panels import Panel
from pdeopt.core.settings import Settings
from pdeopt.system.errors import require

if TYPE_CHECKING:
    from pdeopt.core.evaluator import Evaluator
    from pdeopt.core.problem import Problem

FEASIBILITY_ERRORS = 3.0
"""A method calls a noisy constraint violated only beyond so many standard errors, which chance
seldom reaches even over many iterations."""
DEFAULT_BUDGET = 2000.0
"""In high-fidelity evaluations: a few hundred steps on small batches."""
SMALL_BATCH = 4
"""The fewest samples whose two halves each have a spread, from which a batch tells its noise."""
_USUAL_BATCH = 8  # of a method that does not tell its own

# `minimize` is built on the optimizers, so they know it by name alone and load it when called.
_SCIPY_METHOD = "pdeopt.black_box.minimize:scipy_method"


@dataclass(kw_only=True)
class State:
    """All that an optimizer remembers between steps. Subclasses add fields.

    A field holds an array, a number, text, None, or a list or dict of these, so that one piece of
    code checkpoints every method. The names of the fields are part of the checkpoint format. Fields
    that begin with an underscore are caches: they are not stored, and must change no result. Not
    collective.

    Args:
        design: The incumbent, in the variables' units: the design that the method would return if
            the run ended now.
        objective: The method's own latest estimate, in the objective's units, for the history.
            Default: NaN.
        converged: Whether the method has ended at an optimum. Default: False.
        stalled: Whether it can get no further, at a design that it has not shown to be optimal.
            Default: False.
        infeasible: Whether it has found no design that meets the constraints. Default: False.
        message: Why it stopped, or a warning that the user must see. Default: none.
        log: This iteration's entries for the history's further `columns`, each in its own units.
            Default: none.
    """

    design: Vector
    objective: float = math.nan
    converged: bool = False
    stalled: bool = False
    infeasible: bool = False
    message: str = ""
    log: dict[str, float] = field(default_factory=dict)

    former_names: ClassVar[Mapping[str, str]] = {}
    """The present name for each that older checkpoints use: of a field, or of a key within one."""

    @property
    def ended(self) -> bool:
        """Whether the method has stopped by itself."""
        return self.converged or self.stalled

    def iterate(self) -> Vector:
        """Tell where the next step starts.

        Returns:
            The point, which may be ahead of the incumbent.
        """
        return self.design

    def solved_design(self) -> Vector | None:
        """Tell what to go back to, if `design` is a step that has not been evaluated yet.

        Returns:
            The design before that step, or else None.
        """
        return None

    def stall(self, reason: str) -> None:
        """End the run without a claim of convergence.

        Args:
            reason: What tells the user why.
        """
        self.converged, self.stalled = False, True
        self.message = f"{self.message}; {reason}" if self.infeasible and self.message else reason

    def conclude(self, optimality: float, reason: str, tolerance: float = OPTIMAL) -> None:
        """End the run: as converged if the design is feasible and optimal, and else as stalled.

        Args:
            optimality: That of `design`, dimensionless, from `pdeopt.core.optimality`.
            reason: Why the method goes no further, for the message of a stall.
            tolerance: The largest optimality that counts as converged, dimensionless.
                Default: 1e-4.
        """
        if self.infeasible:
            self.stall(reason)
        elif optimality <= tolerance:
            self.converged = True
        else:
            self.stall(f"{reason} (optimality {optimality:.1e}; converged is {tolerance:.0e})")

    @classmethod
    def migrated(cls, stored: dict[str, Any]) -> dict[str, Any]:
        """Bring the state of an older checkpoint up to date, by `former_names`.

        Args:
            stored: Its fields.

        Returns:
            The fields under their present names, at every depth.
        """
        return {
            cls._present_name(key): cls.migrated(value) if isinstance(value, dict) else value
            for key, value in stored.items()
        }

    @classmethod
    def _present_name(cls, key: str) -> str:
        """A key such as "local 0" is a name and what qualifies it."""
        name, space, rest = key.partition(" ")
        return cls.former_names.get(name, name) + space + rest


def budget_growth(least_batch: int) -> float:
    """The factor on a default budget that keeps the number of steps, on larger batches."""
    return max(least_batch / _USUAL_BATCH, 1.0)


S = TypeVar("S", bound=State)


@dataclass(frozen=True, kw_only=True)
class Optimizer(Settings, ABC, Generic[S]):
    """The base of all methods: frozen settings, a `start` and a step, `advance`.

    An optimizer imports no MPI, no DOLFINx and no model. It also serves as `method=` of
    `scipy.optimize.minimize`. Not collective: it runs on rank 0 alone. To write one, see
    docs/new-optimizer.md.

    Attributes:
        name: What messages and the summary call it.
        columns: The history's further columns, which `State.log` fills.
        needs_gradients: Whether a model without gradients is refused. By default it is.
        needs_low_fidelity: Whether a model of one level is refused.
        needs_bounds: Whether a variable without finite bounds is refused.
        takes_constraints: Whether it accepts constraints. By default it does.
        max_variables: The most variables that it accepts, or None.
        field_variables: For a method of few variables: the terms of the basis that its name alone
            gives a design field.
        survives_failures: Whether failed evaluations are skipped unless the case says otherwise.
        batch_settings: For a method that heeds `Problem.least_batch`: the names of the settings
            that overrule it when the user gives them. By default None, and it is not heeded.

    Example:
        >>> from dataclasses import dataclass
        >>> from pdeopt import minimize
        >>> from pdeopt.optimizers import State
        >>> @dataclass(frozen=True, kw_only=True)
        ... class Descent(Optimizer):
        ...     name = "descent"
        ...     step: float = 0.25
        ...
        ...     def start(self, problem):
        ...         return State(design=problem.space.start)
        ...
        ...     def advance(self, state, evaluator):
        ...         batch = evaluator.evaluate(state.design, evaluator.draw(1))
        ...         state.design = state.design - self.step * batch.gradients[0, 0]
        ...         return state
        >>> bowl = lambda x: (np.sum((x - 1) ** 2), 2 * (x - 1))
        >>> minimize(bowl, [0.0], Descent(), jac=True, budget=30).x.round(3)
        array([1.])
    """

    name: ClassVar[str]
    columns: ClassVar[tuple[str, ...]] = ()
    needs_gradients: ClassVar[bool] = True
    needs_low_fidelity: ClassVar[bool] = False
    needs_bounds: ClassVar[bool] = False
    takes_constraints: ClassVar[bool] = True
    max_variables: ClassVar[int | None] = None
    field_variables: ClassVar[int | None] = None
    survives_failures: ClassVar[bool] = False
    batch_settings: ClassVar[tuple[str, ...] | None] = None

    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        """Given a function, the class itself serves as `method=` of SciPy, with its defaults."""
        if args and callable(args[0]):
            return cls()(*args, **kwargs)
        return super().__new__(cls, *args, **kwargs)

    @property
    def batch_size(self) -> int:
        """The usual number of samples in a batch, which guides the split of the ranks."""
        return _USUAL_BATCH

    def for_problem(self, problem: Problem) -> Optimizer:
        """Settle what will run, once the problem is known.

        Args:
            problem: The variables, constraints, risk measures and costs.

        Returns:
            This method, unless it fills in defaults or picks another.
        """
        return self

    def check(self, problem: Problem) -> None:
        """Raise `InputError`, naming a way out, if the method cannot solve the problem.

        Args:
            problem: The problem to solve.
        """
        size = problem.space.size
        require(
            problem.gradients != "none" or not self.needs_gradients,
            f"{self.name} needs gradients, and the model gives none. Supply them (jac=), or use"
            " stars, active-stars, kg, active-kg or snowpac.",
        )
        require(
            len(problem.costs) > 1 or not self.needs_low_fidelity,
            f"{self.name} needs a low fidelity, and the model has only one. Give it a coarse"
            f" mesh, or use {self.name.removeprefix('bf-')}.",
        )
        require(
            self.max_variables is None or size <= self.max_variables,
            f"{self.name} takes at most {self.max_variables} variables, not {size}. Give a design"
            " field fewer with basis=CosineBasis(), or use auto, adam or stars.",
        )
        require(
            problem.space.bounded or not self.needs_bounds,
            f"{self.name} needs finite bounds on every variable. Give bounds, or use stars,"
            " active-stars or snowpac.",
        )
        require(
            not problem.constraints or self.takes_constraints,
            f"{self.name} takes no constraints. Use auto, mma, snowpac or active-kg.",
        )

    def default_budget(self, problem: Problem) -> float:
        """Choose the cost to spend when the user names none.

        Args:
            problem: The problem to solve.

        Returns:
            The budget in fine solves: 2,000, unless the method knows better.
        """
        return DEFAULT_BUDGET * budget_growth(problem.least_batch)

    def memory(self, problem: Problem) -> float:
        """Foresee the size of the state, so that a run which cannot fit is refused.

        Args:
            problem: The problem to solve.

        Returns:
            Bytes, where they can be many; else 0.
        """
        return 0.0

    @abstractmethod
    def start(self, problem: Problem) -> S:
        """Make the first state, without evaluating anything.

        Args:
            problem: The problem to solve. Its `space.start` is the first design.

        Returns:
            The state.
        """

    @abstractmethod
    def advance(self, state: S, evaluator: Evaluator) -> S:
        """Take one iteration, which makes one row of the history.

        Args:
            state: A copy, its lists and dicts too, so a step may assign to it freely. Its arrays
                are shared: write into them only after the step's last evaluation. Any evaluation
                may abandon the step, when the budget is spent or a signal came, and the old state
                is then stored.
            evaluator: What solves batches and counts their cost.

        Returns:
            The next state.
        """

    def diagnostics(self, state: S, problem: Problem) -> list[Panel]:
        """Draw the method's own pictures, beyond the columns of the history.

        Args:
            state: The last state.
            problem: The problem that was solved.

        Returns:
            Panels for the report; by default none.
        """
        return []

    def __call__(self, fun: Callable[..., Any], x0: Vector, **keywords: Any) -> Any:
        """Serve as `method=` of `scipy.optimize.minimize`."""
        return resolve_name(_SCIPY_METHOD)(self, fun, x0, **keywords)
