"""The two-step knowledge gradient in an adaptive active subspace (Ghoreishi, Friedman, Allaire)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from pdeopt.arrays import Matrix, Vector
from pdeopt.optimizers.kg.evidence import KGState
from pdeopt.optimizers.kg.kg import KG, Window
from pdeopt.panels import Panel
from pdeopt.settings import Fraction
from pdeopt.surrogates.active_subspace import ActiveSubspace
from pdeopt.surrogates.belief import Belief, knowledge_gradients, latin_hypercube

if TYPE_CHECKING:
    from pdeopt.problem import Problem


@dataclass(frozen=True, kw_only=True)
class ActiveKG(KG):
    """The knowledge gradient in two steps: first in an active subspace, then across it.

    The subspace holds the directions whose share of the eigenvalues' sum exceeds `threshold` (0.2;
    0.05 if `published`).
    Unless `published`, the gradients are those at the alternatives, and half of these also compete
    in the second step without being mapped; and local fits may lay their lengths along the
    eigenvectors. The other settings are those of `KG`.
    """

    threshold: Fraction | None = None

    name = "active-kg"
    columns = (*KG.columns, "dimension")

    def choose(
        self, state: KGState, belief: Belief, window: Window, rng: np.random.Generator
    ) -> Vector:
        """Lines 2 to 8 of the paper's Algorithm 1."""
        full, offered = belief.objective, self.offer(belief, window, rng)
        state.gradients = full.gradient(full.points if self.published else offered)
        subspace = ActiveSubspace.from_gradients(state.gradients)
        threshold = self.threshold or (0.05 if self.published else 0.2)
        basis = subspace.basis(subspace.dimension(threshold=threshold))
        state.log["dimension"] = basis.shape[1]
        if basis.shape[1] == basis.shape[0]:
            return belief.choose(offered, self.confidence, self.published)

        key = f"{window.scope} subspace {basis.shape[1]}"
        reduced = state.fit(key, full.points @ basis, full.values, np.sqrt(full.variances)).process
        origins = _spread_along(basis, offered, window, rng) if self.published else offered
        # A first choice that no feasible design maps to would leave the second nothing.
        kept = belief.plausible(origins, self.confidence)
        actives = (origins[kept] if kept.any() else origins) @ basis
        active = actives[np.argmax(knowledge_gradients(reduced, actives, belief.best @ basis)[0])]

        # The first choice may be wrong, so half stay as they were offered.
        mapped = np.s_[:] if self.published else np.s_[1::2]
        offered[mapped] = inverse_map(offered[mapped], basis, active, window)
        return belief.choose(offered, self.confidence, self.published)

    def axes(self, state: KGState, window: Window) -> Matrix | None:
        """The last step's eigenvectors, which let the process follow an oblique valley."""
        if self.published or state.gradients is None or window.scope == "global":
            return None
        sizes = np.linalg.norm(state.gradients, axis=1, keepdims=True)
        vectors = ActiveSubspace.from_gradients(state.gradients / np.maximum(sizes, 1e-300)).vectors
        return vectors if vectors.shape[1] == state.design.size > 1 else None

    def diagnostics(self, state: KGState, problem: Problem) -> list[Panel]:
        if state.gradients is None:
            return []
        points, values = state.points[state.answered], state.values[state.answered, 0]
        return ActiveSubspace.from_gradients(state.gradients, points, values).panels()


def _spread_along(
    basis: Matrix, points: Matrix, window: Window, rng: np.random.Generator
) -> Matrix:
    """The points, moved to a Latin hypercube of active variables as far as the window allows."""
    centre, half = (window.upper + window.lower) / 2, (window.upper - window.lower) / 2
    # A little wider than the window's own designs spread. Its full extent would give, in many
    # variables, nothing but corners.
    spread = np.sqrt(half**2 @ basis**2) * (1 + 0.5 / basis.shape[1])
    reach = np.minimum(spread, half @ np.abs(basis))
    actives = centre @ basis + latin_hypercube(rng, len(points), -reach, reach)
    return inverse_map(points, basis, actives, window)


def inverse_map(points: Matrix, basis: Matrix, active: Matrix, window: Window) -> Matrix:
    """Points of the window with x @ basis = active, each near its row of `points` (equation 24).

    Alternating projections find them. Discarding the solutions that leave the window would
    leave none in many variables.
    """
    for _ in range(30):
        misses = active - points @ basis
        points = np.clip(points + misses @ basis.T, window.lower, window.upper)
        if np.abs(misses).max() < 1e-6 * (window.upper - window.lower).max():
            break
    return points
