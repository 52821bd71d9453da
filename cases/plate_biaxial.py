"""The hole for a biaxial tension of random ratio: rounder than the one for the mean ratio."""

from pdeopt import Case
from pdeopt.models import Plate
from pdeopt.uncertainty import Uniform

# For the nominal hole, run with --set model.ratio=0.5; for a circle, with --set model.ratio=1.
case = Case(model=Plate(load=1.0, ratio=Uniform(0.0, 1.0)), budget=1000)
