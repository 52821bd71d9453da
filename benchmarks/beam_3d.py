"""The 3-D beam from 100,000 to a million unknowns, and on two ranks. Each size is a process."""

import json
import resource
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.ndimage import zoom

from benchmarks.tools import table
from pdeopt import Case, Request
from pdeopt.models import Beam
from pdeopt.optimizers import OptimalityCriteria
from pdeopt.parallel.leader import lead, world
from pdeopt.parallel.pool import Pool
from pdeopt.uncertainty import LogNormalField, Sample, Uniform

SMALL, LARGE = 22, 48
BEAM = Beam(
    load=Uniform(1.0, 1.5),
    modulus=LogNormalField(sigma=2.0, length=6.0, terms=100),
    volume=0.2,
    height=22.0,
)


def finished_design() -> np.ndarray:
    """A deterministic optimum on a small mesh, which every size then draws in black and white."""
    beam = Beam(cells=(33, 11, 11), volume=0.2)

    def task(pool: Pool) -> np.ndarray:
        search = Case(beam, "oc", budget=40).search(pool)
        while search.advance():
            pass
        return search.design.reshape(beam.cells)

    return lead(beam, task)


def measure(height: int, shape: Path, clock_name: str) -> dict[str, float]:
    """The median of three gradients, gray and at full contrast; with CPU times, some steps too."""
    beam = replace(BEAM, cells=(3 * height, height, height))
    small = np.load(shape)
    drawn = zoom(small, height / small.shape[1], order=1, mode="nearest", grid_mode=True)
    clock = time.process_time if clock_name == "cpu" else time.perf_counter

    def task(pool: Pool) -> dict[str, float]:
        size = beam.footprint()
        figures = {"unknowns": size.unknowns, "estimate": size.on_node(1, 1) / 1e9}
        designs = {
            "gray": pool.solver.space.start,
            "truss": np.where(drawn > 0.45, 1, 1e-3).ravel(),
        }
        for name, design in designs.items():
            seconds, iterations = [], []
            for sample in range(3):
                began = clock()
                pool.call("evaluate", Request(design, Sample(sample)))
                seconds.append(clock() - began)
                operator = pool.solver.levels[0].state.operator  # its `solver` is collective
                iterations.append(operator.solver.iterations if pool.ranks == 1 else 0)
            figures[name] = float(np.median(seconds))
            figures[f"{name} iterations"] = float(np.median(iterations))
        if clock_name == "cpu":
            search = Case(beam, OptimalityCriteria(samples=2), budget=6).search(pool)
            while search.advance():
                figures["steps"] = search.iteration
        return figures | {"memory": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9}

    return lead(beam, task, world().size)


def in_process(height: int, ranks: int, shape: Path, clock: str) -> dict[str, float]:
    launcher = ["mpirun", "-n", str(ranks)] if ranks > 1 else []
    command = [*launcher, sys.executable, "-m", __spec__.name, str(height), shape, clock]
    done = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True, timeout=900)
    return json.loads(done.stdout.splitlines()[0])


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        shape = Path(folder, "shape.npy")
        np.save(shape, finished_design())
        small, large = (in_process(height, 1, shape, "cpu") for height in (SMALL, LARGE))
        names = {
            "unknowns": "Unknowns",
            "gray": "Gradient at the gray start, CPU s",
            "gray iterations": "CG iterations there",
            "truss": "Gradient at full contrast, CPU s",
            "truss iterations": "CG iterations there",
            "memory": f"Peak memory after {large['steps']} optimization steps, GB",
            "estimate": "The model's own estimate, less the libraries, GB",
        }
        rows = ((label, small[k], large[k], large[k] / small[k]) for k, label in names.items())
        table("Growth on one rank", ["", "66x22x22", "144x48x48", "Ratio"], rows)
        one, two = (in_process(LARGE, ranks, shape, "wall") for ranks in (1, 2))
    rows = ((key, one[key], two[key], one[key] / two[key]) for key in ("gray", "truss"))
    table("Wall seconds for a gradient, 144x48x48", ["Design", "1 rank", "2 ranks", "Ratio"], rows)


if __name__ == "__main__":
    if len(sys.argv) > 1:
        measured = measure(int(sys.argv[1]), Path(sys.argv[2]), sys.argv[3])
        if world().rank == 0:
            print(json.dumps(measured))
    else:
        main()
