"""Arnoldi sampling (Hicken and Ashley, Algorithm 2): a Hessian's eigenpairs from gradients."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from pdeopt.core.arrays import Mask, Matrix, Vector
from pdeopt.system.errors import require

Observation = tuple[float, Vector]

_BREAKDOWN = 1e-9  # a direction with a smaller new part is round-off
_LEAST_REACH = 1e-3  # of a step; where the bounds leave less, a difference would be mostly noise


@dataclass(frozen=True)
class ArnoldiSamples:
    """k samples about a centre, which is row 0 of `points`, `values` and `gradients`.

    `basis` (k, n) is orthonormal and spans the steps: points[1:] - points[0] = steps @ basis, with
    `steps` (k, k) lower triangular. `eigenvalues` fall in magnitude, and the rows of `rotation`
    (k, k) are their eigenvectors in the basis.
    """

    points: Matrix
    values: Vector
    gradients: Matrix
    basis: Matrix
    steps: Matrix
    eigenvalues: Vector
    rotation: Matrix

    @property
    def eigenvectors(self) -> Matrix:
        """The Hessian's estimated eigenvectors, as rows (k, n)."""
        return self.rotation @ self.basis

    def slopes(self, rises: Vector) -> Vector:
        """The derivatives along the eigenvectors of a plane that has these rises over the steps."""
        return self.rotation @ np.linalg.solve(self.steps, rises)


def arnoldi_sampling(
    function: Callable[[Vector], Observation],
    centre: ArrayLike,
    samples: int = 16,
    radius: float | Vector = 1.0,
    *,
    bounds: tuple[ArrayLike, ArrayLike] = (-np.inf, np.inf),
    known: Observation | None = None,
    directions: Sequence[Vector] = (),
    free: Mask | bool = True,
) -> ArnoldiSamples:
    """Estimate a Hessian's leading eigenpairs from a few gradients about one point.

    Each sample lies in the direction in which the gradient last changed, made orthogonal to all
    before. Sampling ends early when no new direction is left. Where a point would leave the bounds
    or the function is NaN, the opposite direction is tried. Not collective.

    Args:
        function: Returns the pair (value, gradient) for a point, in any units.
        centre: The point to sample about, in the variables' units.
        samples: The most points m to take. Default: 16.
        radius: Their distance alpha from the centre, in the variables' units: one number, or one
            for each. Default: 1.0.
        bounds: The lower and the upper bounds, in the variables' units. Default: none.
        known: The value and the gradient at the centre, in the function's units. Default: it is
            called there.
        directions: Those of the first samples, in any units. Default: the steepest descent.
        free: A truth value for each variable: only the free ones move. Default: True.

    Returns:
        The `eigenvalues`, falling in size, and the `eigenvectors` as rows; and the `points`,
        `values` and `gradients`, with the centre's first.

    Example:
        >>> spectrum = 1 / np.arange(1, 1001)
        >>> sampled = arnoldi_sampling(lambda x: (spectrum @ x**2 / 2, spectrum * x), np.ones(1000))
        >>> sampled.eigenvalues[:3].round(3).tolist()
        [1.0, 0.5, 0.333]
    """
    centre = np.array(centre, dtype=float, ndmin=1)
    require(samples >= 1 and samples == int(samples), f"samples={samples} must be 1 or more.")
    require(np.all(np.greater(radius, 0) & np.isfinite(radius)), "radius must be positive.")
    value, gradient = _checked(known or function(centre.copy()), centre)
    require(
        np.isfinite(value) and np.isfinite(gradient).all(),
        "the value or the gradient is NaN or infinite at the centre.",
    )
    most = min(int(samples), centre.size)
    radii = np.broadcast_to(radius, int(samples))
    points, gradients = np.empty((2, most + 1, centre.size))
    values, basis, steps = np.empty(most + 1), np.empty((most, centre.size)), np.zeros((most, most))
    points[0], values[0], gradients[0] = centre, value, gradient

    # At a stationary point any direction serves that no symmetry hides from an eigenvector.
    waiting = list(directions) or [-gradient if gradient.any() else np.cos(np.arange(centre.size))]
    k = 0
    while k < most and waiting:
        direction = waiting.pop(0) * free
        z = _orthogonal(direction, basis[:k])
        if np.linalg.norm(z) <= _BREAKDOWN * np.linalg.norm(direction):
            continue
        for point, new in _candidates(centre, radii[k] / np.linalg.norm(z) * z, basis[:k], bounds):
            values[k + 1], gradients[k + 1] = _checked(function(point.copy()), centre)
            if np.isfinite(values[k + 1]) and np.isfinite(gradients[k + 1]).all():
                points[k + 1], basis[k] = point, new / np.linalg.norm(new)
                steps[k, : k + 1] = basis[: k + 1] @ (point - centre)
                k += 1
                waiting[len(directions[k:]) :] = [gradients[k] - gradient]
                break

    basis, steps = basis[:k], steps[:k, :k]
    changes = np.array([basis @ (row - gradient) for row in gradients[1 : k + 1]]).reshape(k, k)
    # Each entry is measured twice. The longer step measures it better; equal ones give the mean.
    weights = np.diag(steps)[:, None] ** 2
    weighted = weights * np.linalg.solve(steps, changes)
    eigenvalues, vectors = np.linalg.eigh((weighted + weighted.T) / (weights + weights.T))
    order = np.argsort(-np.abs(eigenvalues), kind="stable")
    table = points[: k + 1], values[: k + 1], gradients[: k + 1]
    return ArnoldiSamples(*table, basis, steps, eigenvalues[order], vectors.T[order])


def _checked(observation: Observation, centre: Vector) -> Observation:
    require(
        isinstance(observation, tuple | list) and len(observation) == 2,
        "Arnoldi sampling needs gradients: the function must return a pair (value, gradient).",
    )
    gradient = np.array(observation[1], dtype=float, ndmin=1)
    require(
        gradient.shape == centre.shape and centre.ndim == 1,
        f"the gradient has the shape {gradient.shape} and the point {centre.shape}; both must be"
        " vectors of one length.",
    )
    return float(observation[0]), gradient


def _orthogonal(vector: Vector, basis: Matrix) -> Vector:
    """Gram-Schmidt, twice: that is orthogonal to round-off, and runs as matrix products."""
    for _ in range(2):
        vector = vector - (basis @ vector) @ basis
    return vector


def _candidates(
    centre: Vector, step: Vector, basis: Matrix, bounds: tuple[ArrayLike, ArrayLike]
) -> list[tuple[Vector, Vector]]:
    """The points a step ahead and back within the bounds, each with what it adds to the basis."""
    points = (np.clip(centre + sign * step, *bounds) for sign in (1, -1))
    pairs = [(point, _orthogonal(point - centre, basis)) for point in points]
    ahead, back = (np.linalg.norm(new) for _, new in pairs)
    least = _LEAST_REACH * np.linalg.norm(step)
    return [
        pair for pair in pairs[:: 1 if 2 * ahead >= back else -1] if np.linalg.norm(pair[1]) > least
    ]
