"""Fields for ParaView, in an order that does not depend on the partition."""

from collections.abc import Mapping
from pathlib import Path

import dolfinx
import numpy as np

from pdeopt.arrays import Array, Matrix
from pdeopt.fem.domain import Domain
from pdeopt.meshes.xdmf import write_xdmf

Fields = Mapping[str, dolfinx.fem.Function | Array]


def write_fields(
    path: Path,
    domain: Domain,
    cells: Fields | None = None,
    vertices: Fields | None = None,
    points: Matrix | None = None,
) -> None:
    """Write an XDMF file, and its arrays to an HDF5 file beside it. Collective; rank 0 writes.

    A field is a function of any space, or an array in the order of `domain.data`, which counts
    on rank 0. `points` moves the vertices.
    """
    cell_values = {name: _values(domain, f, ("DG", 0)) for name, f in (cells or {}).items()}
    nodal = {name: _values(domain, f, ("Lagrange", 1)) for name, f in (vertices or {}).items()}
    if domain.comm.rank == 0:
        mesh = domain.data if points is None else domain.data.moved(points)
        write_xdmf(Path(path), mesh, cell_values, nodal)


def _values(domain: Domain, field: dolfinx.fem.Function | Array, element: tuple[str, int]) -> Array:
    if not isinstance(field, dolfinx.fem.Function):
        return np.asarray(field)
    space = dolfinx.fem.functionspace(domain.mesh, (*element, field.ufl_shape))
    sampled = dolfinx.fem.Function(space)
    sampled.interpolate(field)
    return domain.values(sampled)
