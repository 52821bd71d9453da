"""A solid beam with a random modulus and a fifth of its box to fill, by CG and multigrid."""

from pdeopt import Case
from pdeopt.models import Beam
from pdeopt.uncertainty import LogNormalField, Uniform

case = Case(
    model=Beam(
        cells=(48, 16, 12),
        load=Uniform(1.0, 1.5),
        modulus=LogNormalField(sigma=1.0, length=6.0, terms=100),
        volume=0.2,
    ),
    budget=200,
    final_samples=32,
)
