"""Fields for ParaView, in an order that does not depend on the partition."""

from collections.abc import Mapping
from pathlib import Path

import dolfinx
import numpy as np

from pdeopt.core.arrays import Array, Matrix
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
    on rank 0. `points` moves the vertices, or all nodes.
    """
    cell_values = {name: _values(domain, f, False) for name, f in (cells or {}).items()}
    nodal = {name: _values(domain, f, True) for name, f in (vertices or {}).items()}
    if domain.comm.rank == 0:
        mesh = domain.data if points is None else domain.data.moved(points)
        write_xdmf(Path(path), mesh, cell_values, nodal)


def node_values(domain: Domain, function: dolfinx.fem.Function) -> Array:
    """A function of any space at `domain.data.nodes`, as `domain.values` gives it. Collective."""
    return _sampled(domain, function, domain.node_space(function.ufl_shape))


def _values(domain: Domain, field: dolfinx.fem.Function | Array, nodal: bool) -> Array:
    if not isinstance(field, dolfinx.fem.Function):
        return np.asarray(field)
    if nodal:
        return node_values(domain, field)
    return _sampled(
        domain, field, dolfinx.fem.functionspace(domain.mesh, ("DG", 0, field.ufl_shape))
    )


def _sampled(
    domain: Domain, function: dolfinx.fem.Function, space: dolfinx.fem.FunctionSpace
) -> Array:
    sampled = dolfinx.fem.Function(space)
    sampled.interpolate(function)
    return domain.values(sampled)
