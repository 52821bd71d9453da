"""The Lorenz system, with the time average of (z - target)^2 / 2 as its objective."""

from dataclasses import dataclass
from typing import Any

from pdeopt.core.settings import Finite
from pdeopt.models.ode.time_average import Averaging, Equations
from pdeopt.uncertainty.distributions import Normal, Scalar, value_at

_RANGES = {"sigma": (8.0, 14.0), "rho": (25.0, 50.0), "beta": (2.0, 3.0)}


def lorenz(u: Any, sigma: Any, rho: Any, beta: Any) -> list[Any]:
    """The right-hand side."""
    x, y, z = u
    return [sigma * (y - x), x * (rho - z) - y, x * y - beta * z]


def distance(u: Any, target: Any) -> Any:
    """The integrand."""
    return 0.5 * (u[2] - target) ** 2


@dataclass(frozen=True, kw_only=True)
class Lorenz(Averaging):
    """Minimize the mean of `(z - target)^2 / 2` on the Lorenz attractor, from a random state.

    A parameter of the design starts at its value here. The others may be distributions. Not
    collective. See docs/models/lorenz.md.

    Args:
        design: Which of "sigma", "rho" and "beta" to optimize: one, or a tuple in the order of the
            design vector. Default: "rho".
        sigma: The dimensionless Prandtl number. Default: 10.0.
        rho: The dimensionless Rayleigh number. Default: 28.0.
        beta: The dimensionless factor of shape. Default: `8 / 3`.
        target: The dimensionless height that z should keep. Default: 35.0.
        initial: The dimensionless x, y and z at the start, each a number or a distribution.
            Default: normal about (0, 0, 25), with the deviation 8.
        bounds: Names of parameters and their dimensionless (lower, upper). Default: sigma in [8,
            14], rho in [25, 50] and beta in [2, 3], each widened to hold its start.

    Example:
        >>> Lorenz(design=("rho", "beta"), horizon=200).design_names
        ('rho', 'beta')
    """

    design: tuple[str, ...] | str = "rho"
    sigma: Scalar = 10.0
    rho: Scalar = 28.0
    beta: Scalar = 8 / 3
    target: Finite = 35.0
    initial: tuple[Scalar, Scalar, Scalar] = (Normal(0.0, 8.0), Normal(0.0, 8.0), Normal(25.0, 8.0))

    @property
    def equations(self) -> Equations:
        parameters = {
            "sigma": self.sigma,
            "rho": self.rho,
            "beta": self.beta,
            "target": self.target,
        }
        bounds = {
            name: (min(lower, value_at(parameters[name])), max(upper, value_at(parameters[name])))
            for name, (lower, upper) in _RANGES.items()
        }
        return Equations(
            lorenz, distance, self.initial, parameters, bounds | self.bounds, ("x", "y", "z")
        )
