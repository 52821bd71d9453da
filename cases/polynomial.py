"""A quartic fitted to 1,000 noisy measurements, with a Taylor series as the low fidelity."""

from pdeopt import Case
from pdeopt.models import Polynomial
from pdeopt.optimizers import BFSVRG

case = Case(
    model=Polynomial(),
    optimizer=BFSVRG(step=0.25, low_samples=200, high_samples=16, inner_steps=20, published=True),
    budget=20000,
)
