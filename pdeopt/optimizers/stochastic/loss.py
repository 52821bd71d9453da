"""The gradient of one sample's loss: its share of the objective's risk, plus the penalty."""

from typing import Any

import numpy as np

from pdeopt.core.arrays import Matrix, Vector
from pdeopt.core.evaluator import Batch
from pdeopt.core.model import HIGH, violation
from pdeopt.core.problem import Problem
from pdeopt.core.risk import Mean
from pdeopt.optimizers.batch_estimate import risk_averse
from pdeopt.optimizers.stochastic.step_rules import spans

_LEAST_WINDOW = 64  # values: enough for a variance, and few enough to be recent
_FORGETTING = 0.8  # the weight of past sums of squares: about five batches count
_SIGNIFICANT = 2.0  # the F ratio above which batches differ by more than chance
_PENALTY_SCALE = 10.0  # a violation of a constraint's whole range costs so many of the objective's


def loss_gradients(
    batch: Batch, level: int, problem: Problem, penalty: float | None, memory: dict[str, Any]
) -> Matrix:
    """h = grad R(f) + sum of kappa_j grad (g_j+)^2 for each sample; NaN where it failed."""
    if is_plain(problem) or not batch.ok.any():
        return batch.gradients[:, 0]
    good = batch.gradients[batch.ok]
    kappa = penalties(np.abs(good).mean(axis=0), problem, penalty, memory)
    own, shared = _factors(batch.values, level, problem, memory, anchored=False)
    rows = np.einsum("kj,kjn->kn", kappa * own, batch.gradients)
    return rows - (kappa * shared) @ good.mean(axis=0) if shared.any() else rows


def loss_weights(
    values: Matrix, level: int, problem: Problem, memory: dict[str, Any], anchored: bool = False
) -> Matrix:
    """The weights under which the gradients, times `penalties`, have the same sum as the h.

    The rows are samples at one design. If `anchored`, the first half are samples at one design,
    and the second half the same samples at the design that is in `memory`.
    """
    ok = np.isfinite(values[:, 0])
    if not ok.any():
        return np.zeros_like(values)
    own, shared = _factors(values, level, problem, memory, anchored)
    return own - shared[ok].mean(axis=0)


def is_plain(problem: Problem) -> bool:
    """Whether h is just the objective's gradient."""
    return not (problem.constraints or risk_averse(problem))


def _factors(
    values: Matrix, level: int, problem: Problem, memory: dict[str, Any], anchored: bool
) -> tuple[Matrix, Matrix]:
    """For each sample and output, the factors in h of its own gradient and of minus the mean one.

    `memory` keeps the latest values at each level, from which measures take their means and
    thresholds. A measure's gradient is E[s g] = E[s] E[g] + cov(s, g). The mean slope E[s] is known
    (1 for CVaR, 0 for the variance), so only the covariance suffers from a rare tail: a batch that
    misses it still descends along the mean's gradient.
    """
    good = values[np.isfinite(values[:, 0])]
    if risk_averse(problem) and not anchored:
        _remember(good, level, problem, memory)
    references, count = memory.get(f"recent {level}", values).T, len(good)
    own, shared, forces = np.ones_like(values), np.zeros_like(values), np.ones_like(values)
    for j, (risk, reference) in enumerate(zip(problem.risks, references, strict=True)):
        excess = values[:, j]
        if not isinstance(risk, Mean):
            usual = risk.slopes(reference, reference).mean()
            if count > 1 and not anchored:
                shared[:, j] = (risk.slopes(excess, reference) - usual) * count / (count - 1)
            own[:, j] = usual + shared[:, j]
            # The paper penalizes each sample's violation; other measures only have one for all.
            moved = excess - np.tile(np.split(excess, 2)[1], 2) if anchored else 0 * excess
            excess = risk.estimate(reference).value + moved
        if j:
            met = violation(excess, problem.constraints[j - 1].equality) == 0
            forces[:, j] = 2 * np.where(met, 0.0, excess)
    return forces * own, np.nan_to_num(forces * shared)


def recent_risks(problem: Problem, memory: dict[str, Any]) -> Vector:
    """Each output's measure on the latest high-fidelity values."""
    recent = memory.get(f"recent {HIGH}", np.empty((0, len(problem.risks))))
    return np.array([risk.estimate(recent[:, j]).value for j, risk in enumerate(problem.risks)])


def _remember(values: Matrix, level: int, problem: Problem, memory: dict[str, Any]) -> None:
    """Add values to the level's window, after moving the older ones to the present design.

    Left alone, all new values of a descent would seem to be lucky ones, and none would reach the
    tail. An analysis of variance tells the design's effect from chance: the window follows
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


def penalties(
    slopes: Matrix | None, problem: Problem, penalty: float | None, memory: dict[str, Any]
) -> Vector:
    """1, then each kappa: as given, or from how much each output can change across the space.

    `slopes` are the sizes of the outputs' first gradients. Later calls find the answer in `memory`.
    """
    if problem.constraints and "penalty" not in memory:
        assert slopes is not None
        change = slopes @ spans(problem.space, slopes)
        change = np.where(change > 0, change, 1.0)
        scaled = _PENALTY_SCALE * change[0] / change[1:] ** 2
        memory["penalty"] = scaled if penalty is None else np.full(scaled.size, penalty)
    return np.append(1.0, memory.get("penalty", []))
