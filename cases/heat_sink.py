"""Lay out 30% of conductor to drain a plate that is heated unevenly, and at random."""

from ufl import conditional, dot, grad, lt

from pdeopt import Case
from pdeopt.meshes import Rectangle
from pdeopt.models import PDE, Field, Stages, Unknown
from pdeopt.uncertainty import LogNormalField


def residual(T, v, rho, penalty, heat, x, dx, ds):
    conductivity = 1e-3 + rho**penalty
    sink = conditional(lt(abs(x[0] - 0.5), 0.1), 1e3, 0.0)  # the middle of the bottom edge is cold
    return conductivity * dot(grad(T), grad(v)) * dx + sink * T * v * ds("bottom") - heat * v * dx


case = Case(
    model=PDE(
        mesh=Rectangle(cells=(80, 80)),
        coarse_mesh=Rectangle(cells=(40, 40)),
        state=Unknown("T", test="v"),
        design={"rho": Field(start=0.3, lower=0.0, upper=1.0, radius=0.025, filter="helmholtz")},
        inputs={
            "heat": LogNormalField(sigma=0.7, length=0.3, terms=20, covariance="gaussian"),
            "penalty": Stages((2.0, 3.0)),
        },
        residual=residual,
        objective=lambda T, heat, dx: heat * T * dx,
        constraints={"volume": lambda rho, dx: (rho - 0.3) * dx},
    ),
    budget=1000,
)
