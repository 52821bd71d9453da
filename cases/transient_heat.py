"""Schedule an oven so that a block ends evenly warm, without steep gradients on the way."""

from ufl import dot, grad, max_value

from pdeopt import Case
from pdeopt.meshes import Rectangle
from pdeopt.models import PDE, Parameters, Unknown
from pdeopt.uncertainty import LogNormal, LogNormalField


def residual(T, T_t, v, oven, kappa, transfer, t, dx, ds):
    air = sum(oven[k] * max_value(1 - abs(5 * t - k), 0.0) for k in range(6))  # linear in between
    conduction = T_t * v * dx + kappa * dot(grad(T), grad(v)) * dx
    return conduction + transfer * (T - air) * v * ds(("left", "right", "top"))


def objective(T, dt, dx):
    return (T - 1) ** 2 * dx + 1e-3 * dot(grad(T), grad(T)) * dt * dx


case = Case(
    model=PDE(
        mesh=Rectangle(size=(2.0, 1.0), cells=(40, 20)),
        coarse_mesh=Rectangle(size=(2.0, 1.0), cells=(10, 5)),
        state=Unknown("T", test="v", initial=0.0),
        design={"oven": Parameters(start=(1.0,) * 6, lower=0.0, upper=3.0)},
        inputs={
            "kappa": LogNormalField(sigma=0.3, length=0.5, terms=10, median=0.4),
            "transfer": LogNormal(median=3.0, sigma=0.2),
        },
        duration=1.0,
        steps=20,
        residual=residual,
        objective=objective,
    ),
    budget=500,
)
