"""The gradient of one sample's loss: its share of the objective's risk, plus the penalty."""

from typing import Any

import numpy as np

from pdeopt.arrays import Matrix, Vector
from pdeopt.evaluator import Batch
from pdeopt.model import HIGH
from pdeopt.problem import Problem
from pdeopt.uncertainty.risk import Mean

_LEAST_WINDOW = 64
_FORGETTING = 0.8
_SIGNIFICANT = 2.0
_PENALTY_SCALE = 10.0


def loss_gradients(
    batch: Batch,
    level: int,
    problem: Problem,
    penalty: float | None,
    memory: dict[str, Any],
    anchored: bool = False,
) -> Matrix:
    """h = s grad f + sum of kappa_j grad (g_j+)^2 for each row; NaN where the sample failed.

    The slope s is the risk measure's, and 1 for the mean. `memory` keeps the latest values at each
    level, from which measures take their means and thresholds, and the scaled penalty weights.
    The rows are samples at one design; or, if `anchored`, one sample at several designs, and all
    then take the slope of the last, where the measure's mean and threshold are known.
    """
    if not batch.ok.any():
        return batch.gradients[:, 0]
    if problem.constraints and "penalty" not in memory:
        memory["penalty"] = _penalty_weights(batch, problem, penalty)
    if averse(problem) and not anchored:
        _remember(batch.values[batch.ok], level, problem, memory)
    reference = memory.get(f"recent {level}", batch.values)
    ranked = np.broadcast_to(batch.values[-1], batch.values.shape) if anchored else batch.values
    factors = np.column_stack(
        [risk.slopes(ranked[:, j], reference[:, j]) for j, risk in enumerate(problem.risks)]
    )
    for j, constraint in enumerate(problem.constraints, start=1):
        risk, values = problem.risks[j], batch.values[:, j]
        # The paper penalizes each sample's violation; other measures only have one for all.
        excess = values
        if not isinstance(risk, Mean):
            excess = risk.estimate(reference[:, j]).value + values - ranked[:, j]
        violation = excess if constraint.equality else np.maximum(excess, 0.0)
        factors[:, j] *= 2 * memory["penalty"][j - 1] * violation
    return np.einsum("kj,kjn->kn", factors, batch.gradients)


def averse(problem: Problem) -> bool:
    """Whether some output has another measure than the mean."""
    return not all(isinstance(risk, Mean) for risk in problem.risks)


def recent_risks(problem: Problem, memory: dict[str, Any]) -> Vector:
    """Each output's measure on the latest high-fidelity values."""
    recent = memory.get(f"recent {HIGH}", np.empty((0, len(problem.risks))))
    return np.array([risk.estimate(recent[:, j]).value for j, risk in enumerate(problem.risks)])


def _remember(values: Matrix, level: int, problem: Problem, memory: dict[str, Any]) -> None:
    """Add values to the level's window, after moving the older ones to the present design.

    Left alone, all new values of a descent would seem to be lucky ones, and the slopes would vanish
    or turn round. An analysis of variance tells the design's effect from chance: the window follows
    the batch's mean as far as the batches differ by more than their own scatter explains.
    """
    recent = memory.get(f"recent {level}", values[:0])
    if len(recent) and len(values) > 1:
        gap = values.mean(axis=0) - recent.mean(axis=0)
        squares = np.array([gap**2 / (1 / len(values) + 1 / len(recent)), values.var(0, ddof=1)])
        between, within = squares + _FORGETTING * memory.get(f"squares {level}", 0.0)
        memory[f"squares {level}"] = np.array([between, within])
        chance = np.divide(_SIGNIFICANT * within, between, out=0 * gap, where=between > 0)
        recent = recent + gap * np.maximum(1 - chance, 0.0)
    window = max(_LEAST_WINDOW, *(risk.least_samples for risk in problem.risks), len(values))
    memory[f"recent {level}"] = np.vstack([recent, values])[-window:]


def _penalty_weights(batch: Batch, problem: Problem, penalty: float | None) -> Vector:
    """kappa as given, or from how much each output can change across the design space."""
    if penalty is not None:
        return np.full(len(problem.constraints), penalty)
    change = np.abs(batch.gradients[batch.ok]).mean(axis=0) @ problem.space.span
    change = np.where(change > 0, change, 1.0)
    return _PENALTY_SCALE * change[0] / change[1:] ** 2
