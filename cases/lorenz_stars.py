"""The rho that keeps the chaotic Lorenz system nearest to z = 35, by STARS on noisy averages."""

from pdeopt import Case
from pdeopt.models import Lorenz
from pdeopt.optimizers import STARS

case = Case(
    model=Lorenz(rho=28.0, target=35.0, horizon=400.0),
    optimizer=STARS(samples=2),
    budget=400,
)
