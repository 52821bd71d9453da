"""The wing of least fuel burn, by the two-step knowledge gradient. Needs OpenAeroStruct."""

from pdeopt import Case
from pdeopt.models import Wing
from pdeopt.optimizers import ActiveKG

case = Case(
    model=Wing(mach=0.84, lift_tolerance=0.01),
    optimizer=ActiveKG(batch=2),
    budget=100,
)
