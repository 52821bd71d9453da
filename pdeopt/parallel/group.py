"""A group of ranks with one built model, and its answers to requests."""

from __future__ import annotations

import logging
import traceback
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple, NoReturn

import numpy as np

from pdeopt.core.failures import Failure
from pdeopt.core.model import Outcome, Request, Solver
from pdeopt.system.agreement import first_fault, together
from pdeopt.system.errors import InputError, SolveError, require
from pdeopt.system.logs import timed
from pdeopt.system.words import counted

if TYPE_CHECKING:
    from mpi4py import MPI


log = logging.getLogger(__name__)


class Reply(NamedTuple):
    """What came of a request, and whether it was tried twice."""

    result: Outcome | Failure
    retried: bool


@dataclass
class Group:
    """`comm` joins the group's ranks, apart from the solver's own; None without MPI."""

    solver: Solver
    comm: MPI.Comm | None = None
    world_rank: int = 0
    give_up: Callable[[Failure], NoReturn] | None = None

    def answer(self, request: Request, retry: bool) -> Reply:
        """Solve, and with `retry` try a failure again with the safest solver. Collective."""
        result = self._attempt(request)
        again = retry and isinstance(result, Failure) and not result.bad_input
        if again:
            log.info("sample %d failed, and is tried with the safest solver", request.sample.number)
            result = self._attempt(replace(request, safe=True))
        return Reply(result, again)

    @timed("pictures and files")
    def call(self, method: str, arguments: tuple[Any, ...]) -> Any:
        """What a method of the solver returns. An error on one rank is raised on all."""

        def action() -> Any:
            return getattr(self.solver, method)(*arguments)

        return action() if self.comm is None else together(self.comm, action)

    @timed("the model")
    def _attempt(self, request: Request) -> Outcome | Failure:
        outcome, failure = Outcome(np.zeros(0)), None
        log.debug("solving sample %d at level %d", request.sample.number, request.level)
        try:
            returned = self.solver.evaluate(request)
            if self.comm is None or self.comm.rank == 0:
                outcome = self._checked(returned, request)
        except (InputError, SolveError) as error:
            bad_input = isinstance(error, InputError)
            failure = Failure(request, self.world_rank, str(error), bad_input=bad_input)
        except (Exception, SystemExit) as error:
            cause = f"{type(error).__name__}: {error}"
            failure = Failure(request, self.world_rank, cause, traceback.format_exc())
        if self.comm is not None and self.give_up is not None:
            failure = self._agreed(failure, request)
        return failure or outcome

    def _agreed(self, failure: Failure | None, request: Request) -> Failure | None:
        """The group's first failure. It travels without the design, which a rank may not hold."""
        give_up = self.give_up
        assert self.comm is not None and give_up is not None
        light = failure and replace(failure, request=without_arrays(request))
        first = first_fault(self.comm, light, lambda own: give_up(replace(own, request=request)))
        return first and replace(first, request=request)

    def _checked(self, outcome: Outcome, request: Request) -> Outcome:
        outputs, size = 1 + len(self.solver.constraints), self.solver.space.size
        values = np.array(outcome.values, dtype=float).ravel()
        require(
            values.size == outputs,
            f"the model returned {counted(values.size, 'value')}; the objective and"
            f" {counted(outputs - 1, 'constraint')} make {outputs}.",
        )
        if not np.isfinite(values).all():
            raise SolveError(f"the model returned a NaN or an infinity: {values}")
        if not request.gradient:
            return Outcome(values)
        require(outcome.gradients is not None, "the model returned no gradient.")
        given = np.array(outcome.gradients, dtype=float)
        gradients = np.atleast_2d(given)
        require(
            gradients.shape == (outputs, size),
            f"the gradient has the shape {given.shape}; {counted(size, 'variable')} and"
            f" {counted(outputs - 1, 'constraint')} need"
            f" {(size,) if outputs == 1 else (outputs, size)}.",
        )
        if not np.isfinite(gradients).all():
            raise SolveError("the gradient holds a NaN or an infinity")
        return Outcome(values, gradients)


def without_arrays(value: Any) -> Any:
    """An order as a distributed solver's other ranks get it: each array's last axis is empty."""
    if isinstance(value, np.ndarray):
        return np.empty((*value.shape[:-1], 0), value.dtype)
    if isinstance(value, Request):
        return Request(**{name: without_arrays(item) for name, item in vars(value).items()})
    if type(value) in (tuple, list):
        return type(value)(map(without_arrays, value))
    return value
