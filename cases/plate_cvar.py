"""The hole with the least stress in the worst 5% of load directions, by CVaR."""

from pdeopt import Case
from pdeopt.models import Plate
from pdeopt.uncertainty import CVaR, Normal

case = Case(
    model=Plate(load=1.0, direction=Normal(0.0, 15.0)),
    risk=CVaR(0.95),
    optimizer="auto",
    budget=3000,
    final_samples=2000,
)
