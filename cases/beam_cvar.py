"""The beam that does best in the worst 10% of loads and moduli, by Adam on the CVaR."""

from pdeopt import Case
from pdeopt.models import Beam
from pdeopt.optimizers import Adam
from pdeopt.uncertainty import CVaR, LogNormalField, Uniform

case = Case(
    model=Beam(
        cells=(120, 40),
        load=Uniform(1.0, 1.5),
        modulus=LogNormalField(sigma=2.0, length=6.0, terms=100),
        mass_weight=0.25,
    ),
    risk=CVaR(0.9),
    optimizer=Adam(samples=16),
    budget=4000,
)
