"""The Stochastic Arnoldi's Method as published (Hicken and Ashley, Algorithm 3)."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from pdeopt.optimizers.sam.arnoldi import arnoldi_sampling
from pdeopt.optimizers.sam.data import Observer
from pdeopt.optimizers.sam.trust_region import trust_region_step

if TYPE_CHECKING:
    from pdeopt.optimizers.sam.sam import SAM, SAMState


def published_step(method: SAM, state: SAMState, observer: Observer) -> None:
    """One iteration. The default radii are the paper's, relative to its Rosenbrock problem."""
    alpha = method.radius or observer.length / 32
    most_delta = method.step or 7 * observer.length
    state.trust_radius = state.trust_radius or most_delta
    x, f, g = state.centre, state.objective, state.gradient

    free = observer.free(x, g)
    sampled = arnoldi_sampling(
        lambda point: observer.near(point, state.numbers),
        x,
        method.directions(observer.problem),
        alpha,
        bounds=observer.bounds,
        known=(f, g),
        directions=[-g],
        free=free,
    )
    eigenvalues, vectors = sampled.eigenvalues[: method.rank], sampled.eigenvectors[: method.rank]
    if method.directional:
        base, reduced = x, sampled.slopes(sampled.values[1:] - f)[: method.rank]
        norm = np.linalg.norm(reduced)
    else:
        base, mean_gradient = sampled.points.mean(axis=0), sampled.gradients.mean(axis=0)
        reduced, norm = vectors @ mean_gradient, np.linalg.norm(mean_gradient * free)
    if state.converges(float(norm), method.tolerance or 0.0):
        return

    y = trust_region_step(reduced, eigenvalues, state.trust_radius)
    (trial,) = observer.observe(observer.clip(base + y @ vectors))
    predicted = -(reduced @ y + 0.5 * eigenvalues @ y**2)
    ratio = (f - trial.value) / predicted if trial.ok and predicted > 0 else -1.0
    if ratio < 0.1:
        state.trust_radius /= 4
    elif ratio > 0.75 and np.linalg.norm(y) > 0.999 * state.trust_radius:
        state.trust_radius = min(2 * state.trust_radius, most_delta)
    state.move_to(trial if ratio > 1e-4 else observer.observe(x)[0])
    state.design, state.eigenvalues = state.centre, eigenvalues
    state.log["ratio"] = float(ratio)
