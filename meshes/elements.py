"""From the elements that a file or a mesher lists to a checked `Mesh`."""

import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np

from pdeopt.arrays import Indices, Matrix
from pdeopt.errors import InputError, require
from pdeopt.meshes.cells import CELLS, find_rows, row_labels
from pdeopt.meshes.mesh import Mesh

SHAPES = {
    "vertex": (0, 1),
    "interval": (1, 2),
    "triangle": (2, 3),
    "quadrilateral": (2, 4),
    "tetrahedron": (3, 4),
    "pyramid": (3, 5),
    "prism": (3, 6),
    "hexahedron": (3, 8),
}
"""The dimension and the number of corners of each shape of element."""

SAVE_THE_CELLS = (
    "Once there is a physical group, gmsh saves the elements of physical groups alone: add a"
    " Physical Surface (in 3-D a Physical Volume), and mesh in the body's full dimension."
)


@dataclass(frozen=True)
class Block:
    """Elements of one shape with the same names. Each row of `nodes` starts with the corners."""

    shape: str
    nodes: Indices
    names: tuple[str, ...] = ()

    @property
    def dimension(self) -> int:
        return SHAPES[self.shape][0]

    @property
    def corners(self) -> Indices:
        """In DOLFINx's order."""
        order = CELLS[self.shape].round_order if self.shape in CELLS else [0]
        return self.nodes[:, order]


@dataclass(frozen=True)
class Elements:
    """Points with up to three coordinates, and elements of any dimension in gmsh's node order."""

    points: Matrix
    blocks: list[Block] = field(default_factory=list)

    def mesh(self) -> Mesh:
        """The elements of the highest dimension as cells, and the others as named parts."""
        blocks = [block for block in self.blocks if len(block.nodes)]
        dimension = max((block.dimension for block in blocks), default=0)
        require(dimension, f"there are no cells. {SAVE_THE_CELLS}")
        require(
            all(b.nodes.min() >= 0 and b.nodes.max() < len(self.points) for b in blocks),
            "an element refers to a node that does not exist.",
        )
        body = [block for block in blocks if block.dimension == dimension]
        shape = _only_shape(body)
        if any(block.nodes.shape[1] > SHAPES[shape][1] for block in body):
            message = "the mesh's cells are of higher order; only their corners are used."
            warnings.warn(message, stacklevel=1)

        cells = np.vstack([block.corners for block in body])
        # Files list a cell once for each group that it belongs to.
        cells = cells[np.sort(np.unique(row_labels(cells), return_index=True)[1])]
        used = np.unique(cells)
        renumber = np.full(len(self.points), -1)
        renumber[used] = np.arange(len(used))
        plain = Mesh(_flattened(self.points[used], dimension), renumber[cells], shape)
        _check_cells(plain)

        named: dict[tuple[int, str], list[Indices]] = {}
        for block in blocks:
            for name in block.names:
                named.setdefault((block.dimension, name), []).append(renumber[block.corners])
        parts: tuple[dict[str, Indices], ...] = ({}, {}, {})
        for (own, name), pieces in named.items():
            kind = min(dimension - own, 2)
            found = (_region, _boundary, _mark)[kind](plain, pieces)
            if len(found):
                parts[kind][name] = found
            else:
                warnings.warn(f"the group {name!r} is no part of the mesh's cells.", stacklevel=1)
        regions, boundaries, marks = parts
        return Mesh(plain.points, plain.cells, shape, boundaries, regions, marks)


@contextmanager
def about(source: str) -> Iterator[None]:
    """Start the message of an `InputError` with the file or script that it is about."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


def _only_shape(body: list[Block]) -> str:
    counts: Counter[str] = Counter()
    for block in body:
        counts[block.shape] += len(block.nodes)
    listed = " and ".join(f"{count} of shape {shape}" for shape, count in counts.items())
    require(
        len(counts) == 1 and body[0].shape in CELLS,
        f"the cells are {listed}, but must be all triangles, all quadrilaterals, all tetrahedra or"
        " all hexahedra. In gmsh, leave out Recombine, or set Mesh.SubdivisionAlgorithm = 1 for"
        " quadrilaterals alone, or 2 for hexahedra.",
    )
    return body[0].shape


def _flattened(points: Matrix, dimension: int) -> Matrix:
    """The points without the coordinates that are constant, such as the z of a 2-D mesh."""
    require(np.isfinite(points).all(), "a coordinate is NaN or infinite.")
    extent = np.ptp(points, axis=0)
    axes = np.sort(np.argsort(-extent, kind="stable")[:dimension])
    require(
        np.all(np.delete(extent, axes) <= 1e-7 * extent.max()),
        f"the elements are {dimension}-D, but do not lie"
        f" {'along a coordinate axis' if dimension == 1 else 'in a coordinate plane'}."
        f" Is this the boundary alone? {SAVE_THE_CELLS}",
    )
    return points[:, axes]


def _check_cells(mesh: Mesh) -> None:
    jacobians = mesh.jacobians()
    scale = np.ptp(mesh.points[mesh.cells.T], axis=0).prod(axis=1)
    # Cells may turn either way, but one cell must not turn both ways.
    turned = jacobians * np.sign(jacobians.sum(axis=1, keepdims=True))
    bad = np.flatnonzero(
        (turned.max(axis=1) <= 1e-13 * scale) | (turned.min(axis=1) < -1e-9 * scale)
    )
    if bad.size:
        place = ", ".join(f"{x:.4g}" for x in mesh.centres[bad[0]])
        raise InputError(
            f"{bad.size} of the cells are flat, tangled or not convex, the first near ({place})."
            " Mesh again, finer there or with smoothing."
        )


def _region(mesh: Mesh, pieces: list[Indices]) -> Indices:
    return np.unique(find_rows(np.vstack(pieces), mesh.cells))


def _boundary(mesh: Mesh, pieces: list[Indices]) -> Indices:
    width = mesh.reference.facets.shape[1]
    wanted = np.vstack([np.zeros((0, width), int), *(p for p in pieces if p.shape[1] == width)])
    touching = mesh.cells[np.isin(mesh.cells, wanted).sum(axis=1) >= width]
    facets = touching[:, mesh.reference.facets].reshape(-1, width)
    return np.unique(wanted[find_rows(wanted, facets) >= 0], axis=0)


def _mark(mesh: Mesh, pieces: list[Indices]) -> Indices:
    return np.setdiff1d(np.vstack(pieces), [-1])
