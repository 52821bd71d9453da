"""Choose a heat source so that the temperature follows a target, under a lognormal conductivity."""

from ufl import dot, grad, pi, sin

from pdeopt import Case
from pdeopt.meshes import Rectangle
from pdeopt.models import PDE, Field, Unknown
from pdeopt.uncertainty import LogNormalField


def residual(u, v, f, kappa, dx):
    return kappa * dot(grad(u), grad(v)) * dx - f * v * dx


def objective(u, f, x, dx):
    target = sin(pi * x[0]) * sin(pi * x[1])
    return (u - target) ** 2 * dx + 1e-5 * f**2 * dx


case = Case(
    model=PDE(
        mesh=Rectangle(cells=(64, 64), cell_type="triangle"),
        coarse_mesh=Rectangle(cells=(16, 16), cell_type="triangle"),
        state=Unknown("u", test="v", dirichlet={("left", "right", "bottom", "top"): 0.0}),
        design={"f": Field(start=0.0, lower=-40.0, upper=40.0)},
        inputs={"kappa": LogNormalField(sigma=0.5, length=0.3, terms=30, covariance="matern")},
        residual=residual,
        objective=objective,
    ),
    budget=1000,
)
