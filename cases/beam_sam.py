"""The beam under a random load and modulus by SAM, on fine values and coarse gradients."""

from pdeopt import Case
from pdeopt.models import Beam
from pdeopt.optimizers import SAM
from pdeopt.uncertainty import LogNormalField, Uniform

case = Case(
    model=Beam(
        cells=(120, 40),
        coarse_cells=(60, 20),
        load=Uniform(1.0, 1.5),
        modulus=LogNormalField(sigma=2.0, length=6.0, terms=100),
        mass_weight=0.25,
    ),
    optimizer=SAM(gradients="low", samples=8, batch=3),
    budget=2000,
)
