"""The hole of least stress and area pi in 200 solves, by the two-step knowledge gradient."""

from pdeopt import Case
from pdeopt.models import Plate
from pdeopt.optimizers import ActiveKG

case = Case(
    model=Plate(load=1.0, area_weight=50.0),
    optimizer=ActiveKG(),
    budget=200,
)
