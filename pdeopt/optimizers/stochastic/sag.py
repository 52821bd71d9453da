"""The stochastic average gradient, and its bi-fidelity form."""

from dataclasses import dataclass, replace

import numpy as np

from pdeopt.core.evaluator import Evaluator
from pdeopt.core.model import HIGH, LOW
from pdeopt.core.problem import Problem
from pdeopt.core.settings import Count
from pdeopt.optimizers.stochastic.method import (
    StochasticGradient,
    StochasticState,
    record,
    succeeded,
)
from pdeopt.system.errors import require

_USUAL_RENEWED = 8  # rows a step: a batch that several ranks can share
_STEPS_PER_TABLE = 4  # a table that takes longer to renew goes stale


@dataclass(frozen=True, kw_only=True)
class SAG(StochasticGradient):
    """Stochastic average gradient: the mean of a table of gradients, a few renewed each step.

    Algorithm 2 of the bi-fidelity paper. The table begins at zero, and takes 8 bytes for each row
    and variable. The method minimizes over the table's samples alone. Not collective. See
    docs/methods/stochastic-gradient.md.

    Args:
        samples: The number N of fixed samples, each with a row of the table. Default: four steps'
            worth, or twice what the risk measures need if that is more.
        high_samples: The number N_h of rows that a step renews, which is also its cost. Default: a
            quarter of the table; with `samples` given, 8 or that number if it is less.

    Example:
        >>> from pdeopt import Case
        >>> from pdeopt.models import Polynomial
        >>> case = Case(Polynomial(), SAG(step=0.25, samples=1000, high_samples=50), budget=5000)
    """

    name = "sag"
    batch_settings = ("high_samples", "samples")

    samples: Count | None = None
    high_samples: Count | None = None

    @property
    def batch_size(self) -> int:
        return self.high_samples or min(self.samples or _USUAL_RENEWED, _USUAL_RENEWED)

    @property
    def renewed(self) -> dict[int, int]:
        """How many rows each fidelity renews in a step."""
        return {HIGH: self.batch_size}

    def validate(self) -> None:
        count = sum(self.renewed.values())
        require(
            count <= (self.samples or count),
            f"{self.name}: a step renews {count} gradients, but the table holds only"
            f" samples={self.samples}. Raise samples, or renew fewer.",
        )

    def for_problem(self, problem: Problem) -> "SAG":
        """A tail needs a large table, which goes stale unless a quarter is renewed each step."""
        rows = self._table_rows(problem)
        high = self.high_samples or (self.batch_size if self.samples else rows // _STEPS_PER_TABLE)
        if problem.least_batch > high:
            return self._scaled(problem.least_batch).for_problem(problem)
        return replace(self, samples=rows, high_samples=high)

    def _scaled(self, high: int) -> "SAG":
        """With so many high-fidelity samples in a step."""
        return replace(self, high_samples=high)

    def check(self, problem: Problem) -> None:
        super().check(problem)
        for risk in problem.risks if problem.random else ():
            risk.require_samples(self._table_rows(problem), "samples, the size of the table")

    def _table_rows(self, problem: Problem) -> int:
        tails = (2 * risk.least_samples for risk in problem.risks)
        return self.samples or max(_STEPS_PER_TABLE * sum(self.renewed.values()), *tails)

    def memory(self, problem: Problem) -> float:
        return 8.0 * self._table_rows(problem) * problem.space.size

    def start(self, problem: Problem) -> StochasticState:
        table = np.zeros((self._table_rows(problem), problem.space.size))
        return StochasticState(design=problem.space.start, estimator={"table": table})

    def advance(self, state: StochasticState, evaluator: Evaluator) -> StochasticState:
        problem, table = evaluator.problem, state.estimator["table"]
        evaluator.reserve(sum(problem.costs[level] * n for level, n in self.renewed.items()))
        waiting, updates = evaluator.rng.permutation(len(table)), []
        for level, count in self.renewed.items():
            rows, waiting = waiting[:count], waiting[count:]
            gradients, batch = self._gradients(state, evaluator, state.design, rows, level)
            updates.append((rows[succeeded(gradients)], gradients[succeeded(gradients)]))
            if level == HIGH:
                record(state, problem, batch.values)
        for rows, gradients in updates:
            table[rows] = gradients
        self._move(state, problem, table.mean(axis=0))
        return state


@dataclass(frozen=True, kw_only=True)
class BFSAG(SAG):
    """Bi-fidelity SAG: most of the table is renewed by the coarse model.

    Algorithm 4 of the bi-fidelity paper. If a coarse solve costs gamma, a step costs
    `N_h + gamma N_l`. Not collective. See docs/methods/stochastic-gradient.md.

    Args:
        high_samples: The number N_h of rows that a step renews at high fidelity. Default: 5.
        low_samples: The number N_l of other rows that it renews at low fidelity. Default: 20.

    Example:
        >>> from pdeopt import Case
        >>> from pdeopt.models import Beam
        >>> method = BFSAG(step=0.02, rule="adam", samples=100, low_samples=95, high_samples=5)
        >>> case = Case(Beam(), method, budget=2000)
    """

    name = "bf-sag"
    needs_low_fidelity = True

    high_samples: Count = 5
    low_samples: Count = 20

    @property
    def renewed(self) -> dict[int, int]:
        return {LOW: self.low_samples, HIGH: self.batch_size}

    def _scaled(self, high: int) -> "SAG":
        low = self.low_samples * high // self.high_samples
        return replace(self, high_samples=high, low_samples=low)
