"""The trust-region subproblem, solved exactly in the eigenvectors of its Hessian."""

import numpy as np

from pdeopt.arrays import Vector


def trust_region_step(gradient: Vector, eigenvalues: Vector, radius: float) -> Vector:
    """The global minimizer y of gradient.y + sum(eigenvalues y^2) / 2 with |y| <= radius.

    It is y = -gradient / (eigenvalues + shift) for the least shift >= 0 that makes the Hessian
    semidefinite and the step fit (Moré and Sorensen).
    """
    scale = max(np.abs(gradient).max(initial=0.0) / radius, np.abs(eigenvalues).max(initial=0.0))
    if scale == 0:
        return np.zeros_like(gradient)
    # In these units the radius is 1. Counting the shift from its least value keeps its digits.
    g, lowest = gradient / radius / scale, int(np.argmin(eigenvalues))
    gaps = (eigenvalues - min(eigenvalues[lowest], 0.0)) / scale
    g = np.where(np.abs(g) > 1e-100, g, 0.0)
    moving = g != 0
    y, shift = np.zeros_like(g), max(0.0, np.max(np.abs(g) - gaps))
    for _ in range(100):
        y[moving] = -g[moving] / (gaps[moving] + shift)
        length = np.linalg.norm(y)
        if length <= 1 + 1e-14:
            break
        # Newton's method on 1 / |y| - 1 rises to the root without passing it.
        shift += (length - 1) * length**2 / np.sum(y[moving] ** 2 / (gaps[moving] + shift))
    if shift == 0 and eigenvalues[lowest] < 0:
        # The hard case: the gradient has no part along the most negative curvature.
        y[lowest] = np.sqrt(max(1 - length**2, 0.0))
    return radius * y / max(length, 1.0)
