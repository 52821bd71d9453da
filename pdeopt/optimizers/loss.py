"""The gradient of one sample's loss: its share of the objective's risk, plus the penalty."""

from typing import Any

import numpy as np

from pdeopt.arrays import Matrix, Vector
from pdeopt.evaluator import Batch
from pdeopt.problem import Problem
from pdeopt.uncertainty.risk import Mean

_LEAST_WINDOW = 64
_PENALTY_SCALE = 10.0


def loss_gradients(
    batch: Batch, level: int, problem: Problem, penalty: float | None, memory: dict[str, Any]
) -> Matrix:
    """h = s grad f + sum of kappa_j grad (g_j+)^2 for each row; NaN where the sample failed.

    The slope s is the risk measure's, and 1 for the mean. `memory` keeps the latest values at each
    level, from which measures take their means and thresholds, and the scaled penalty weights.
    """
    if not batch.ok.any():
        return batch.gradients[:, 0]
    reference = _remember(batch, level, problem, memory)
    factors = np.empty_like(batch.values)
    factors[:, 0] = problem.risks[0].slopes(batch.values[:, 0], reference[:, 0])
    if problem.constraints and "penalty" not in memory:
        memory["penalty"] = _penalty_weights(batch, problem, penalty)
    for j, constraint in enumerate(problem.constraints, start=1):
        risk, values = problem.risks[j], batch.values[:, j]
        # The paper penalizes each sample's violation; other measures only have one for all.
        excess = values if isinstance(risk, Mean) else risk.estimate(reference[:, j]).value
        violation = excess if constraint.equality else np.maximum(excess, 0.0)
        slopes = risk.slopes(values, reference[:, j])
        factors[:, j] = 2 * memory["penalty"][j - 1] * violation * slopes
    return np.einsum("kj,kjn->kn", factors, batch.gradients)


def _remember(batch: Batch, level: int, problem: Problem, memory: dict[str, Any]) -> Matrix:
    key = f"recent {level}"
    window = max(_LEAST_WINDOW, *(risk.least_samples for risk in problem.risks), len(batch.values))
    earlier = [memory[key]] if key in memory else []
    memory[key] = np.vstack([*earlier, batch.values[batch.ok]])[-window:]
    return memory[key]


def _penalty_weights(batch: Batch, problem: Problem, penalty: float | None) -> Vector:
    """kappa as given, or from how much each output can change across the design space."""
    if penalty is not None:
        return np.full(len(problem.constraints), penalty)
    change = np.abs(batch.gradients[batch.ok]).mean(axis=0) @ problem.space.span
    change = np.where(change > 0, change, 1.0)
    return _PENALTY_SCALE * change[0] / change[1:] ** 2
