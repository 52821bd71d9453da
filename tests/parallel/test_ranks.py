import os
from dataclasses import dataclass

import numpy as np
import pytest
from launch import command, finish, script, start

from pdeopt import Model
from pdeopt.core.model import Footprint
from pdeopt.parallel.leader import choose_group_size
from pdeopt.system import agreement, resources


def test_the_beam_is_the_same_to_the_bit_on_1_2_and_8_ranks(tmp_path):
    small = ["--set", "model.cells=24,8", "--set", "model.coarse_cells=12,4", "--budget", 150]
    for ranks in (1, 2, 8):
        command("beam_svrg", *small, "--out", ranks, ranks=ranks, cwd=tmp_path)
    designs = {(tmp_path / f"{ranks}/design.npy").read_bytes() for ranks in (1, 2, 8)}
    assert len(designs) == 1
    assert np.load(tmp_path / "8/design.npy").std() > 0.05


def test_each_sample_is_evaluated_once_and_every_rank_takes_part():
    script(
        """
        import numpy as np
        from mpi4py import MPI
        from pdeopt import Case
        from pdeopt.models import Simulator
        from pdeopt.parallel.leader import lead
        from pdeopt.uncertainty import Normal, Sample, Stream

        model = Simulator(lambda x, z: [z, MPI.COMM_WORLD.rank], 0.0, constraints=("rank",),
                          inputs={"z": Normal()})
        def task(pool):
            return Case(model, "sgd").judge(pool).evaluate(np.zeros(1), range(11), gradient=False)
        draws, ranks = lead(model, task).values.T
        assert draws.tolist() == [Sample(i, Stream(0, "judge")).normals(1)[0] for i in range(11)]
        assert len(set(draws)) == 11 and set(ranks) == {0, 1, 2}
        """,
        ranks=3,
    )


@pytest.mark.parametrize("given, expected", [({}, 1), ({"OMP_NUM_THREADS": "2"}, 2)])
def test_blas_has_one_thread_unless_the_user_set_a_number(given, expected, monkeypatch):
    for name in resources.THREAD_VARIABLES:
        monkeypatch.delenv(name, raising=False)
    source = (
        "import numpy, threadpoolctl, pdeopt.system.resources as r; r.use_one_thread();"
        "import scipy.linalg;"
        "print({pool['num_threads'] for pool in threadpoolctl.threadpool_info()})"
    )
    threads = min(expected, len(os.sched_getaffinity(0)))
    assert finish(start(["-c", source], env=given)).stdout.strip() == f"{{{threads}}}"


def test_ranks_see_that_they_outnumber_their_cores():
    script(
        """
        import os
        from mpi4py import MPI
        from pdeopt.system import agreement
        os.sched_setaffinity(0, [MPI.COMM_WORLD.bcast(min(os.sched_getaffinity(0)))])
        assert agreement.measure_crowding(MPI.COMM_WORLD) == 2 and agreement._crowded
        """,
        ranks=2,
    )


def test_a_crowded_rank_sleeps_between_all_its_looks(monkeypatch):
    naps, looks = [], iter([False] * 5 + ["done"])
    monkeypatch.setattr(agreement, "_crowded", True)
    monkeypatch.setattr(agreement.time, "sleep", naps.append)
    assert agreement.wait(lambda: next(looks)) == "done"
    assert len(naps) == 5 and min(naps) > 0


@dataclass(frozen=True)
class Sized(Model):
    unknowns: int
    share_of_memory: float
    leaders_share: float = 0.0

    def footprint(self):
        memory = resources.machine_memory()
        return Footprint(self.unknowns, self.share_of_memory * memory, self.leaders_share * memory)

    def build(self, comm):
        raise AssertionError("choosing the split must not build the model")


@pytest.mark.parametrize(
    "model, batch, ranks, expected",
    [
        (Sized(10_000, 0), 1, 8, 1),
        (Sized(10**6, 0), 8, 8, 1),
        (Sized(10**6, 0), 2, 8, 4),
        (Sized(60_000, 0), 1, 8, 2),
        (Sized(10**6, 0.3), 8, 8, 4),
        (Sized(10**6, 0.05, 0.1), 8, 8, 2),
        (Sized(10**6, 0.3, 0.2), 8, 8, 8),
    ],
)
def test_the_default_split_follows_mesh_batch_and_memory(model, batch, ranks, expected):
    assert choose_group_size(model, batch, ranks, ranks) == expected
