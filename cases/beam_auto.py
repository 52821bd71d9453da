"""Half of an MBB beam under a random load and a random modulus, with nothing to tune."""

from pdeopt import Case
from pdeopt.models import Beam
from pdeopt.uncertainty import LogNormalField, Uniform

case = Case(
    model=Beam(
        cells=(120, 40),
        coarse_cells=(60, 20),
        load=Uniform(1.0, 1.5),
        modulus=LogNormalField(sigma=2.0, length=6.0, terms=100),
        mass_weight=0.25,
    ),
    budget=2000,
)
