"""Half of an MBB beam with a second load of random direction, by bi-fidelity SAG."""

from math import pi

from pdeopt import Case
from pdeopt.models import Beam, PointLoad
from pdeopt.optimizers import BFSAG
from pdeopt.uncertainty import Uniform

case = Case(
    model=Beam(
        cells=(120, 40),
        coarse_cells=(60, 20),
        load=Uniform(1.0, 1.5),
        loads=(PointLoad(at=(0.25, 1.0), force=1.0, angle=Uniform(pi / 8, 3 * pi / 8)),),
        mass_weight=0.25,
    ),
    optimizer=BFSAG(step=0.05, samples=100, low_samples=95, high_samples=5),
    budget=2000,
)
