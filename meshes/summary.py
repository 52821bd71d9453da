"""What every rank knows of a mesh that it does not hold."""

from dataclasses import dataclass

import numpy as np

from pdeopt.core.arrays import Matrix, Vector
from pdeopt.meshes.cells import CELLS, ReferenceCell
from pdeopt.meshes.mesh import Mesh


@dataclass(frozen=True, eq=False)
class MeshSummary:
    """The facts of a `Mesh` that take no room. They have the names that they have there.

    Attributes:
        vertex_count: The length of its `points`.
        node_count: The length of its `nodes`.
        box: The least and the greatest coordinates of its vertices, (2, dimension).
    """

    cell_type: str
    order: int
    cell_count: int
    vertex_count: int
    node_count: int
    shape: tuple[int, ...]
    grid: tuple[Vector, ...] | None
    jacobian_degree: int
    resolution: float
    box: Matrix

    @classmethod
    def of(cls, mesh: Mesh) -> "MeshSummary":
        """The summary of a `mesh`."""
        return cls(
            mesh.cell_type,
            mesh.order,
            len(mesh.cells),
            len(mesh.points),
            len(mesh.nodes),
            mesh.shape,
            mesh.grid,
            mesh.jacobian_degree,
            mesh.resolution,
            np.array([mesh.points.min(axis=0), mesh.points.max(axis=0)]),
        )

    @property
    def reference(self) -> ReferenceCell:
        return CELLS[self.cell_type]

    @property
    def dimension(self) -> int:
        return self.box.shape[1]
