"""The hole of least stress under a load of uncertain direction, by Active STARS."""

from pdeopt import Case
from pdeopt.models import Plate
from pdeopt.optimizers import ActiveSTARS
from pdeopt.uncertainty import Normal

case = Case(
    model=Plate(load=1.0, direction=Normal(0.0, 5.0)),
    optimizer=ActiveSTARS(samples=4),
    budget=3000,
)
