"""A beam of random modulus in twelve cosines, by the two-step knowledge gradient."""

from pdeopt import Case, CosineBasis
from pdeopt.models import Beam
from pdeopt.optimizers import ActiveKG
from pdeopt.uncertainty import LogNormalField, Uniform

case = Case(
    model=Beam(
        cells=(120, 40),
        load=Uniform(1.0, 1.5),
        modulus=LogNormalField(sigma=2.0, length=6.0, terms=100),
        mass_weight=0.25,
    ),
    basis=CosineBasis(terms=12),
    optimizer=ActiveKG(samples=8),
    budget=1200,
)
