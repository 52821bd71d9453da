"""The stiffest cantilever that fills 40% of its box, for a load of random direction at its tip."""

from ufl import Identity, cos, div, grad, inner, sin, sym

from pdeopt import Case
from pdeopt.meshes import Rectangle
from pdeopt.models import PDE, Field, Unknown
from pdeopt.uncertainty import Normal


def work(u, angle, at):
    return at(sin(angle) * u[0] - cos(angle) * u[1], (3.0, 0.5))


def residual(u, v, rho, angle, dx, at):
    stress = (1e-6 + rho**3) * (2 * sym(grad(u)) + div(u) * Identity(2))
    return inner(stress, grad(v)) * dx - work(v, angle, at)


model = PDE(
    mesh=Rectangle(size=(3, 1), cells=(180, 60)),
    state=Unknown("u", test="v", vector=True, dirichlet={"left": 0.0}),
    design={"rho": Field(start=0.4, lower=0.0, upper=1.0, radius=0.04)},
    inputs={"angle": Normal(0.0, 0.5)},
    residual=residual,
    objective=work,
    constraints={"volume": lambda rho, dx: (rho - 0.4) * dx},
)
case = Case(model, budget=600)
