"""The largest hole whose stress stays below a limit for 95% of load directions, by SNOWPAC."""

from pdeopt import Case
from pdeopt.models import Plate
from pdeopt.optimizers import SNOWPAC
from pdeopt.uncertainty import FailureProbability, Multifidelity, Normal

case = Case(
    model=Plate(load=1.0, direction=Normal(0.0, 10.0), stress_limit=2.8),
    risk={"stress": FailureProbability(limit=0.05)},
    optimizer=SNOWPAC(
        estimator=Multifidelity(samples=(80, 320), scheme="lhs", blocks=4), margin=2.0
    ),
    start=0.0,
    budget=15000,
    final_samples=2000,
)
