"""The rho that keeps the chaotic Lorenz system nearest to z = 35, by SAM on shadowing gradients."""

from pdeopt import Case
from pdeopt.models import Lorenz
from pdeopt.optimizers import SAM

case = Case(
    model=Lorenz(rho=28.0, target=35.0, horizon=400.0),
    optimizer=SAM(samples=4),
    budget=200,
)
