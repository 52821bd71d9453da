"""The two-step knowledge gradient in an adaptive active subspace (Ghoreishi, Friedman, Allaire)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from pdeopt.core.arrays import Matrix, Vector
from pdeopt.core.panels import Panel
from pdeopt.core.settings import Fraction
from pdeopt.optimizers.kg.kg import KG, SearchBox
from pdeopt.optimizers.kg.state import KGState
from pdeopt.surrogates.active_subspace import ActiveSubspace
from pdeopt.surrogates.belief import Belief, knowledge_gradients, latin_hypercube

if TYPE_CHECKING:
    from pdeopt.core.problem import Problem

_PUBLISHED_THRESHOLD = 0.05  # the paper's
_THRESHOLD = 0.2  # higher, for fewer directions: half of the alternatives cover the rest
_MOST_PROJECTIONS = 30  # where the box holds no solution, they would never end
_PROJECTION_TOLERANCE = 1e-6  # of the box's side: far below any length of the process


@dataclass(frozen=True, kw_only=True)
class ActiveKG(KG):
    """The knowledge gradient in two steps: first in an active subspace, then across it.

    An *active subspace* holds the few directions along which the objective changes most. Unless
    `published`, it comes from the gradients at the candidates, half of these also compete in the
    second step without being mapped, and local fits may lay their lengths along its eigenvectors.
    Not collective. See docs/methods/knowledge-gradient.md.

    Args:
        threshold: The share of the eigenvalues' sum above which a direction is active.
            Default: 0.2; 0.05 if `published`.

    Example:
        >>> from pdeopt import Case
        >>> from pdeopt.models import Plate
        >>> case = Case(Plate(), ActiveKG(samples=4, batch=2), budget=400)  # 8 solves at a time
    """

    threshold: Fraction | None = None

    name = "active-kg"
    columns = (*KG.columns, "dimension")

    def choose(
        self, state: KGState, belief: Belief, box: SearchBox, rng: np.random.Generator
    ) -> Vector:
        """Lines 2 to 8 of the paper's Algorithm 1."""
        full, proposed = belief.objective, self.propose(belief, box, rng)
        state.gradients = full.gradient(full.points if self.published else proposed)
        subspace = ActiveSubspace.from_gradients(state.gradients)
        threshold = self.threshold or (_PUBLISHED_THRESHOLD if self.published else _THRESHOLD)
        basis = subspace.basis(subspace.dimension(threshold=threshold))
        state.log["dimension"] = basis.shape[1]
        if basis.shape[1] == basis.shape[0]:
            return belief.choose(proposed, self.confidence, self.published)

        key = f"{box.scope} subspace {basis.shape[1]}"
        reduced = state.fit(key, full.points @ basis, full.values, np.sqrt(full.variances)).process
        origins = _spread_along(basis, proposed, box, rng) if self.published else proposed
        # A first choice that no feasible design maps to would leave the second nothing.
        kept = belief.plausible(origins, self.confidence)
        actives = (origins[kept] if kept.any() else origins) @ basis
        active = actives[np.argmax(knowledge_gradients(reduced, actives, belief.best @ basis)[0])]

        # The first choice may be wrong, so half stay as they were proposed.
        mapped = np.s_[:] if self.published else np.s_[1::2]
        proposed[mapped] = inverse_map(proposed[mapped], basis, active, box)
        return belief.choose(proposed, self.confidence, self.published)

    def axes(self, state: KGState, box: SearchBox) -> Matrix | None:
        """The last step's eigenvectors, which let the process follow an oblique valley."""
        if self.published or state.gradients is None or box.scope == "global":
            return None
        sizes = np.linalg.norm(state.gradients, axis=1, keepdims=True)
        vectors = ActiveSubspace.from_gradients(state.gradients / np.maximum(sizes, 1e-300)).vectors
        return vectors if vectors.shape[1] == state.design.size > 1 else None

    def diagnostics(self, state: KGState, problem: Problem) -> list[Panel]:
        if state.gradients is None:
            return []
        points, values = state.points[state.succeeded], state.values[state.succeeded, 0]
        return ActiveSubspace.from_gradients(state.gradients, points, values).panels()


def _spread_along(
    basis: Matrix, points: Matrix, box: SearchBox, rng: np.random.Generator
) -> Matrix:
    """The points, moved to a Latin hypercube of active variables as far as the box allows."""
    centre, half = (box.upper + box.lower) / 2, (box.upper - box.lower) / 2
    # A little wider than the box's own designs spread. Its full extent would give, in many
    # variables, nothing but corners.
    spread = np.sqrt(half**2 @ basis**2) * (1 + 0.5 / basis.shape[1])
    reach = np.minimum(spread, half @ np.abs(basis))
    actives = centre @ basis + latin_hypercube(rng, len(points), -reach, reach)
    return inverse_map(points, basis, actives, box)


def inverse_map(points: Matrix, basis: Matrix, active: Matrix, box: SearchBox) -> Matrix:
    """Points of the box with x @ basis = active, each near its row of `points` (equation 24).

    Alternating projections find them. Discarding the solutions that leave the box would
    leave none in many variables.
    """
    for _ in range(_MOST_PROJECTIONS):
        misses = active - points @ basis
        points = np.clip(points + misses @ basis.T, box.lower, box.upper)
        if np.abs(misses).max() < _PROJECTION_TOLERANCE * (box.upper - box.lower).max():
            break
    return points
