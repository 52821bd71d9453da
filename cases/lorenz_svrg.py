"""The rho that keeps the Lorenz system nearest to z = 35, by SVRG on two kinds of adjoint."""

from pdeopt import Case
from pdeopt.models import Lorenz
from pdeopt.optimizers import BFSVRG

case = Case(
    model=Lorenz(rho=28.0, target=35.0, horizon=400.0),
    optimizer=BFSVRG(step=0.2, rule="fixed", low_samples=20, high_samples=4, inner_steps=5),
    budget=200,
)
