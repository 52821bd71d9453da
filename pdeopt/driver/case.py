"""A case: the statement of one problem, and how it meets a built model."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import numpy as np

from pdeopt.core.basis import Basis, CosineBasis, Variables
from pdeopt.core.design_space import DesignSpace
from pdeopt.core.evaluator import Evaluator
from pdeopt.core.failures import PERSISTENT, Failures
from pdeopt.core.model import Model
from pdeopt.core.problem import Problem
from pdeopt.core.risk import Mean, RiskMeasure
from pdeopt.core.sampling import Stream
from pdeopt.core.settings import Count, Natural, NonNegative, Positive, Settings
from pdeopt.driver.search import Search
from pdeopt.optimizers import Optimizer, optimizer_named
from pdeopt.system.errors import InputError, require, unknown
from pdeopt.system.resources import require_memory
from pdeopt.system.words import counted

if TYPE_CHECKING:
    from pdeopt.parallel.pool import Pool

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Case(Settings):
    """The statement of a problem: a model, a method, and a budget. `run` solves it.

    A case file defines one, under the name `case`. Not collective.

    Args:
        model: The physics, such as a `PDE`, a `Beam` or a `Simulator`.
        optimizer: A method, or its name: see docs/choosing.md. Default: "auto".
        budget: The cost to spend, in fine solves. A coarse one counts at the ratio that the model
            declares. No batch is begun that would pass the budget. Default: the method's own.
        risk: The objective's risk measure, or a dict of measures by output: "objective", or a
            constraint's name. See docs/risk.md. Default: the mean of each output.
        start: The first design, in the units of the design: a number for all variables, one for
            each, a design file or a run folder. It is moved into the bounds. Default: the model's.
        basis: Gives a design field few variables: a `CosineBasis` or a `RadialBasis`. With "auto",
            or with an optimizer given by name, a method for few variables takes one by itself.
            Default: no basis.
        failures: What happens when an evaluation fails. Default: a gradient method stops, and a
            method without gradients skips up to 95%.
        final_samples: The number of fresh samples that judge the result. Default: a fifth of the
            budget, from 16 to 400, or more where a risk measure needs them.
        noise: The standard deviation of one value of the objective, in the units of the objective.
            Default: a method that needs it measures it.
        seed: Fixes every sample and every random choice. Default: 0.
        checkpoint_seconds: The time between checkpoints, in seconds; 0 writes one at every
            iteration. Default: 10.0.
        name: Names the run and its folder. A case file gives its own. Default: "case".
        least_batch: The fewest samples in a batch, so that many ranks have work: see
            docs/clusters.md. A default budget grows with it. It does not change a batch size that
            the optimizer's own settings give. Default: the method's usual few.

    Example:
        >>> from pdeopt.models import Polynomial
        >>> from pdeopt.uncertainty import CVaR
        >>> case = Case(Polynomial(), "adam", budget=20_000, risk=CVaR(0.9), least_batch=128)
        >>> case.method.name, case.batch_size
        ('adam', 128)
    """

    model: Model
    optimizer: Optimizer | str = "auto"
    budget: Positive | None = None
    risk: RiskMeasure | dict[str, RiskMeasure] = Mean()
    start: str | Path | tuple[float, ...] | float | None = None
    basis: Basis | Literal["auto"] | None = None
    failures: Failures | None = None
    final_samples: Count | None = None
    noise: NonNegative | None = None
    seed: Natural = 0
    checkpoint_seconds: NonNegative = 10.0
    name: str = "case"
    least_batch: Count | None = None

    def validate(self) -> None:
        if isinstance(self.optimizer, str):
            optimizer_named(self.optimizer)
        if isinstance(self.risk, dict):
            for output, measure in self.risk.items():
                require(
                    isinstance(measure, RiskMeasure),
                    f"risk[{output!r}]={measure!r} must be a risk measure, such as CVaR(0.95).",
                )

    @property
    def method(self) -> Optimizer:
        """The optimizer, also if it was given by name."""
        given = self.optimizer
        return optimizer_named(given) if isinstance(given, str) else given

    @property
    def batch_setting(self) -> str:
        """The optimizer's setting that has fixed the size of its batches, or "" if none has."""
        method = self.method
        defaults = {each.name: each.default for each in fields(method)}
        names = method.batch_settings or ()
        return next((name for name in names if getattr(method, name) != defaults[name]), "")

    @property
    def batch_size(self) -> int:
        """The usual number of samples in a batch, which guides the split of the ranks."""
        return max(self.method.batch_size, self._least_batch())

    def judge(self, pool: Pool) -> Evaluator:
        """An evaluator of the model's whole designs, on samples that no optimizer sees.

        Args:
            pool: The ranks, with the built model.

        Returns:
            An evaluator without a budget.
        """
        variables = Variables.whole(pool.solver.space)
        policy = self.failures or self._default_policy(self.method)
        problem = self._problem(pool, variables)
        return Evaluator(pool, problem, variables, Stream(self.seed, "judge"), failures=policy)

    def search(self, pool: Pool, costs: Sequence[float] = ()) -> Search:
        """The optimizer at its start, once it is clear that it can solve the problem.

        Args:
            pool: The ranks, with the built model.
            costs: Those of the levels, in fine solves: a stored run goes on counting as it began.
                Default: the model's.

        Returns:
            The search, whose `advance` takes one step.
        """
        space = self.space(pool.solver.space)
        variables = Variables(space, self._basis(space))
        problem = self._problem(pool, variables)
        problem = replace(problem, costs=tuple(costs) or problem.costs)
        if problem.random and self.final_samples:
            for risk in problem.risks:
                risk.require_samples(self.final_samples, "final_samples")
        objective, *others = problem.risks
        problem = replace(problem, risks=(objective, *(risk.as_constraint() for risk in others)))
        optimizer = self.method.for_problem(problem)
        optimizer.check(problem)
        require_memory(
            optimizer.memory(problem),
            f"{optimizer.name} on {counted(problem.space.size, 'variable')}",
            "Use fewer samples, or a method that stores less, such as auto or adam.",
        )
        budget = self.budget or optimizer.default_budget(problem)
        policy = self.failures or self._default_policy(optimizer)
        logger.info(
            "%r on %s and %s, with %s budget of %g",
            optimizer,
            counted(problem.space.size, "variable"),
            counted(len(problem.constraints), "constraint"),
            "a" if self.budget else "its default",
            budget,
        )
        evaluator = Evaluator(pool, problem, variables, Stream(self.seed), budget, policy)
        return Search(optimizer, evaluator, self.model.stages)

    def space(self, space: DesignSpace) -> DesignSpace:
        """The model's design space with this case's start.

        Args:
            space: The built model's own.

        Returns:
            The same space, with the start moved into its bounds.
        """
        if self.start is None:
            return space
        if isinstance(self.start, str | Path):
            from pdeopt.results.designs import read_start

            return replace(space, start=space.clip(read_start(Path(self.start), space)))
        start = np.atleast_1d(self.start)
        if start.size not in (1, space.size) or not np.isfinite(start).all():
            raise InputError(
                f"start must hold {counted(space.size, 'finite number')}, or one for all."
            )
        return replace(space, start=space.clip(np.broadcast_to(start, space.size)))

    def _least_batch(self) -> int:
        if self.least_batch is None or self.batch_setting or self.method.batch_settings is None:
            return 1
        return self.least_batch

    def _basis(self, space: DesignSpace) -> Basis | None:
        """A name alone must work, so a method for few variables then gets a field in a basis."""
        if isinstance(self.basis, Basis):
            return self.basis
        terms = self.method.field_variables
        wanted = self.basis == "auto" or isinstance(self.optimizer, str)
        if wanted and terms and space.points is not None and space.size > terms:
            logger.info(
                "%s takes few variables, so the field of %d is a sum of %d cosines",
                self.method.name,
                space.size,
                terms,
            )
            return CosineBasis(terms)
        return None

    def _problem(self, pool: Pool, variables: Variables) -> Problem:
        solver = pool.solver
        problem = Problem(
            variables.space,
            solver.constraints,
            costs=self.model.costs,
            gradients=self.model.gradients,
            random=solver.random,
            repeatable=solver.repeatable,
            noise=self.noise,
            least_batch=self._least_batch() if solver.random else 1,
        )
        given = self.risk if isinstance(self.risk, dict) else {"objective": self.risk}
        for output in given:
            if output not in problem.outputs:
                raise unknown("output in risk", output, problem.outputs)
        return replace(problem, risks=tuple(given.get(name, Mean()) for name in problem.outputs))

    @staticmethod
    def _default_policy(optimizer: Optimizer) -> Failures:
        return PERSISTENT if optimizer.survives_failures else Failures()
