"""The classical MBB beam: the least compliance with half of the volume, by optimality criteria."""

from pdeopt import Case
from pdeopt.models import Beam
from pdeopt.optimizers import OptimalityCriteria

case = Case(
    model=Beam(cells=(60, 20), coarse_cells=None, volume=0.5, filter_radius=1.5),
    optimizer=OptimalityCriteria(),
    budget=300,
)
