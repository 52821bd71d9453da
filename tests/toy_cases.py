"""Small case files for tests of the engine. They solve no PDE, so each start is quick."""

import textwrap

BOWL = '''
"""A bowl with a random centre."""
import os, time
import numpy as np
from mpi4py import MPI
from pdeopt import Case, Failures, SolveError
from pdeopt.models import Simulator
from pdeopt.optimizers import BFSVRG, Adam
from pdeopt.uncertainty import Normal

def trouble(x, shift):
    {trouble}

def bowl(x, shift):
    value = trouble(x, shift)
    return np.sum((x - shift) ** 2) if value is None else value, 2 * (x - shift)

def rough(x, shift):
    return np.sum((x - 1.1 * shift) ** 2), 2 * (x - 1.1 * shift)

case = Case(
    Simulator(bowl, (0.0, 0.5, 2.0), -3, 3, inputs={{"shift": Normal(1, 0.3)}}, gradient=True,
              low_function=rough),
    {settings},
)
'''


def bowl_case(folder, trouble="pass", settings="Adam(step=0.05), budget=200", name="bowl.py"):
    """Write the case, with `trouble` as lines that run in each high-fidelity evaluation."""
    path = folder / name
    lines = textwrap.indent(textwrap.dedent(trouble).strip(), "    ").lstrip()
    path.write_text(BOWL.format(trouble=lines, settings=settings), encoding="utf-8")
    return path
