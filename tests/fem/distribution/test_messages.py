"""Layouts, halos, filters and partitions on several ranks, against plain NumPy and SciPy."""

from launch import script
from pde_examples import YIELD

SOURCE = """
from mpi4py import MPI
import numpy as np, pytest
from scipy import sparse
from pdeopt import DesignSpace, InputError, RunError, SolveError
from pdeopt.fem.design.filters import cone_rows
from pdeopt.fem.distribution.layout import Layout
from pdeopt.fem.distribution.root import for_each_rank, from_root, on_root
from pdeopt.fem.distribution.rows import DistributedMatrix, Rows
from pdeopt.fem.domain import Domain
from pdeopt.meshes import Mesh, Rectangle
from pdeopt.meshes.partition import bisect

comm = MPI.COMM_WORLD
rng, root = np.random.default_rng(0), comm.rank == 0

assert on_root(comm, lambda: 1) == (1 if root else None) and from_root(comm, lambda: comm.rank) == 0
assert for_each_rank(comm, lambda rank: (comm.rank, rank), comm.rank) == (0, comm.rank)
for kind in (InputError, SolveError, KeyError):
    def fail(*_):
        raise kind("on the root")
    with pytest.raises(kind if root or kind is not KeyError else RunError, match="on the root"):
        for_each_rank(comm, fail, 0)

# Rank 1 owns no entry, and rank 2 has no row.
x, y = rng.random(40), rng.random(30)
columns = np.flatnonzero(rng.choice([0, 2], 40) == comm.rank)[::-1]
rows = np.flatnonzero(rng.choice([0, 1], 30) == comm.rank)
whole = sparse.csr_array(rng.random((30, 40)) * (rng.random((30, 40)) < 0.1))
layout = Layout(comm, columns, 40)
matrix = DistributedMatrix(Rows.from_root(comm, whole if root else None, rows), layout)
assert np.array_equal(layout.scatter(x if root else None), x[columns])
assert matrix.apply(x[columns]) == pytest.approx((whole @ x)[rows])
gradient = layout.gather(matrix.pull_back(y[rows]))
assert gradient == pytest.approx(whole.T @ y if root else [])

points, volumes = rng.random((600, 2)) * (6, 1), rng.uniform(1, 2, 600)
space = DesignSpace.of(np.zeros(600), weights=volumes, points=points)
own = np.flatnonzero(points[:, 0] // 2 == comm.rank)
for radius in (1e-9, 0.3):
    weights = np.maximum(0, radius - np.linalg.norm(points[own, None] - points, axis=2)) * volumes
    cone = cone_rows(comm, space if root else None, radius, own)
    assert np.array_equal(cone.columns, np.flatnonzero(weights.any(axis=0)))
    assert np.allclose(cone.matrix.toarray(), (weights.T / weights.sum(axis=1)).T[:, cone.columns])

# A strip that winds up and down: planes cut it many times, and a graph partitioner twice.
strip = Rectangle((1, 1), (150, 2), "triangle").make()
along, across = strip.points.T
coil = np.column_stack([np.cos(40 * along), np.sin(40 * along)]) * (3 + 9 * along + across)[:, None]
coil = Mesh(coil, strip.cells, "triangle")
owners = bisect(coil.centres, 3)
planes = sum(np.bincount(np.unique(coil.cells[owners == k]), minlength=453) for k in range(3))
first, second = (Domain(coil if root else None, comm, replicated=False) for _ in range(2))
shared = comm.allreduce(first.mesh.topology.index_map(0).num_ghosts)
assert shared <= 12 and 3 * shared < np.sum(planes > 1), (shared, np.sum(planes > 1))
assert abs(first.owned_cells - 200) <= 10
assert np.array_equal(first.cell_numbers, second.cell_numbers) and (first.data is None) != root
"""


def test_shared_vectors_filters_and_the_graph_partition_on_three_ranks():
    script(SOURCE, ranks=3, env=YIELD, timeout=120)
