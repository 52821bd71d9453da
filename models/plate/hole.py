"""The outline of the plate's hole, as a function of the design."""

import numpy as np

from pdeopt.core.arrays import Matrix, Vector

START = (-0.1660, 0.4406, -0.9998, -0.3953, -0.7065, -0.8153)
"""The paper's first hole: three sine coefficients, then three cosine ones."""


def harmonics(angles: Vector) -> Matrix:
    """The change of the hole's radius with each coefficient of the `Plate`. Not collective.

    Args:
        angles: From the x axis, in radians from 0 to pi/2.

    Returns:
        The derivatives, (6, angles).

    Example:
        >>> harmonics(np.zeros(1)).ravel().round(3).tolist()
        [0.0, 0.0, 0.0, 0.15, 0.106, 0.087]
    """
    orders = np.arange(1, 4)[:, None]
    waves = np.array([np.sin(orders * angles), np.cos(orders * angles)])
    return (0.15 * waves / np.sqrt(orders)).reshape(6, -1)


def radius(design: Vector, angles: Vector) -> Vector:
    """The outline of the hole of the `Plate`. Not collective.

    Args:
        design: The six dimensionless coefficients.
        angles: From the x axis, in radians from 0 to pi/2.

    Returns:
        The radius at each angle, where the plate's side is 20.

    Example:
        >>> radius(np.zeros(6), np.array([0.0, 1.0])).tolist()
        [1.0, 1.0]
    """
    return 1.0 + design @ harmonics(angles)


_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)
_HARMONICS = harmonics(np.pi / 4 * (1 + _NODES))


def hole_area(design: Vector) -> tuple[float, Vector]:
    """The area of the whole hole of the `Plate`. Not collective.

    Args:
        design: The six dimensionless coefficients.

    Returns:
        The area, and its gradient by the coefficients.

    Example:
        >>> round(hole_area(np.zeros(6))[0], 5)
        3.14159
    """
    r = 1.0 + design @ _HARMONICS
    return float(np.pi / 2 * _WEIGHTS @ r**2), np.pi * _HARMONICS @ (_WEIGHTS * r)
