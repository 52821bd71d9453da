"""A distributed solver's designs stay on each group's first rank."""

from launch import script

SOURCE = """
import pickle, tracemalloc
from dataclasses import dataclass
import numpy as np, pytest
from mpi4py import MPI
import pdeopt
from pdeopt import Case, DesignSpace, Failures, Model, Outcome, SolveError, Solver
from pdeopt.optimizers import SGD
from pdeopt.results.failure_log import failed_request

SIZE, RANK = 400_000, MPI.COMM_WORLD.rank

class Scattered(Solver):
    random_size, distributed = 1, True
    def __init__(self, comm):
        self.comm, self.first = comm, comm.rank == 0
        if self.first:
            self.space = DesignSpace.of(np.ones(SIZE))
        tracemalloc.start()
    def see(self, *arrays):
        assert all(array.size == SIZE * self.first for array in arrays)
    def evaluate(self, request):
        self.see(request.design, request.anchor)
        assert request.part is None
        if request.sample.number == 5 + self.comm.rank and request.gradient:
            raise SolveError(f"on rank {self.comm.rank} of the group")
        x = request.design
        return Outcome(np.array([self.comm.allreduce(x @ x)]), 2 * x[None]) if not (
            request.gradient and request.sample.number in (5, 6)) else Outcome(np.zeros(1), x[None])
    def next_anchor(self, design, anchor):
        self.see(design, anchor)
        return anchor
    def sketch(self, design):
        self.see(design)
        return super().sketch(design[:3])
    def save(self, design, folder):
        self.see(design)
        (folder / f"saved{RANK}").touch()

@dataclass(frozen=True)
class Large(Model):
    remeshes = True
    def build(self, comm):
        return Scattered(comm)

case = Case(Large(), SGD(step=0.1), budget=12, failures=Failures(skip=0.5), final_samples=2)
result = pdeopt.run(case, out="run", ranks_per_solve=2, quiet=True)
if RANK % 2:
    assert tracemalloc.get_traced_memory()[1] < 8 * SIZE
assert (len(pickle.dumps(result)) > 8 * SIZE) == (RANK == 0)
assert result.failed_samples >= 2 and (result.folder / "saved1").exists()
assert all(failed_request(result.folder, k).design.size == SIZE for k in (1, 2))
if RANK < 3:
    assert result.design.shape == (SIZE,) and np.allclose(result.design, 0.8**3)
MPI.COMM_WORLD.Barrier()
if RANK == 3:
    np.save("run/design.npy", np.zeros(SIZE))
    with pytest.raises(pdeopt.RunError, match="has changed"):
        result.design
"""


def test_only_a_groups_first_rank_holds_a_whole_design(tmp_path):
    script(SOURCE, ranks=4, cwd=tmp_path, timeout=240)
