"""Half of an MBB beam with a second load of random direction, by bi-fidelity SVRG."""

from math import pi

from pdeopt import Case
from pdeopt.models import Beam, PointLoad
from pdeopt.optimizers import BFSVRG
from pdeopt.uncertainty import Uniform

case = Case(
    model=Beam(
        cells=(120, 40),
        coarse_cells=(60, 20),
        load=Uniform(1.0, 1.5),
        loads=(PointLoad(at=(0.25, 1.0), force=1.0, angle=Uniform(pi / 8, 3 * pi / 8)),),
        mass_weight=0.25,
    ),
    optimizer=BFSVRG(step=0.05, low_samples=20, high_samples=8, inner_steps=5),
    budget=2000,
)
