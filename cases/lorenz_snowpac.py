"""The rho that keeps short Lorenz runs reliably near z = 35, by SNOWPAC on values alone."""

from pdeopt import Case
from pdeopt.models import Lorenz
from pdeopt.optimizers import SNOWPAC
from pdeopt.uncertainty import MeanPlusDeviation, MonteCarlo

case = Case(
    model=Lorenz(rho=28.0, target=35.0, horizon=50.0),
    risk=MeanPlusDeviation(2.0),
    optimizer=SNOWPAC(estimator=MonteCarlo(samples=16)),
    budget=1000,
)
