"""Plane stress in a quarter of the plate, on one mesh, and the adjoint of the stress at its rim.

A far stress (xx, yy, xy) is the sum of three unit loads, each solved once for a design. The two
tensions are symmetric about the axes. Shear is antisymmetric: it has other supports, and in the
next quadrant its stress changes sign. No stress depends on the modulus or on Poisson's ratio.
"""

from functools import cached_property, partial
from importlib.resources import files

from mpi4py import MPI  # isort: skip  (DOLFINx finds libmpi only after this)

import numpy as np
import ufl
from dolfinx import fem

from pdeopt.core.arrays import Array, Indices, Matrix, Vector
from pdeopt.fem.design.moving_mesh import Modes, MovingMesh
from pdeopt.fem.distribution.root import from_root, on_root
from pdeopt.fem.domain import Domain
from pdeopt.fem.forms.assembly import assemble, owned, total
from pdeopt.fem.forms.jit import compile_expression, compile_form
from pdeopt.fem.solvers.operators import Operator
from pdeopt.meshes import Geo
from pdeopt.meshes.mesh import Mesh
from pdeopt.models.hooke import stress
from pdeopt.models.plate.hole import harmonics

_HALF_WIDTH = 10.0
_POISSON = 0.3
_UNIT_LOADS = np.array([[[1.0, 0], [0, 0]], [[0, 0], [0, 1]], [[0, 1], [1, 0]]])
# The component held on each part. The pin stops a rotation, and carries no force.
_SYMMETRIC = {"left": 0, "bottom": 1}
_ANTISYMMETRIC = {"left": 1, "bottom": 0, "pin": 1}


class QuarterPlate:
    """One level. `angles` are those of the rim's vertices, in order. All calls are collective."""

    def __init__(self, cells: tuple[int, int], comm: MPI.Comm) -> None:
        text = files("pdeopt.meshes").joinpath("plate.geo").read_text()
        maker = Geo(text, {"around": cells[0], "outward": cells[1]})
        self.domain = domain = Domain(maker, comm, replicated=False)
        self.shape = MovingMesh(domain, on_root(comm, lambda: Modes(_radial_modes(domain.origins))))
        self._rim, rim_points = domain.ask(_rim)
        self.angles = np.arctan2(*rim_points.T[::-1])
        self._rim_modes = _radial_modes(rim_points)

        space = self.shape.space
        self._numbers = domain.dof_numbers(space)
        own = self._numbers[: space.dofmap.index_map.size_local]
        _, self._rim_dofs, self._rim_places = np.intersect1d(own, self._rim, return_indices=True)

        self._u, self._adjoint, self._work = (fem.Function(space) for _ in range(3))
        dx = ufl.dx(domain.mesh, degree=2)
        v, far = ufl.TestFunction(space), fem.Constant(domain.mesh, np.zeros((2, 2)))
        self._stiffness = ufl.inner(stress(ufl.TrialFunction(space), _POISSON), ufl.grad(v)) * dx
        work = ufl.inner(stress(self._u, _POISSON), ufl.grad(self._adjoint)) * dx
        self._sensitivity = compile_form(self.shape.derivative(work))
        traction = ufl.dot(far * ufl.FacetNormal(domain.mesh), v) * domain.ds("edge")
        compiled, self._loads = compile_form(traction), []
        for load in _UNIT_LOADS:
            far.value = load
            self._loads.append(assemble(compiled, self._work).copy())
        self._design: tuple[bytes, bool] | None = None
        self._solved: dict[int, tuple[Vector, Matrix]] = {}

    def set_design(self, design: Vector, safe: bool = False) -> None:
        if self._design != (design.tobytes(), safe):
            self.shape.set(design)
            self._design, self._safe, self._solved = (design.tobytes(), safe), safe, {}
            rim = from_root(self.domain.comm, lambda: self.shape.points[self._rim])
            self._edges = np.diff(rim, axis=0)
            self._squares = np.sum(self._edges**2, axis=1)

    def rim_stress(self, far: Vector) -> Matrix:
        """The stress along each edge of the rim, in this quadrant and the next, (2, edges).

        No traction acts on the rim, so this is its only stress, and equals the edge's strain.
        """
        even, odd = (
            np.sum(self._stretch(part) * self._edges, axis=1) / self._squares
            for part in _by_symmetry(far)
        )
        return np.array([even + odd, even - odd])

    def gradient(self, far: Vector, slopes: Matrix) -> Vector:
        """The gradient of sum(slopes * rim_stress(far)) by the design."""
        share, direct = np.zeros(len(self._rim_modes)), np.zeros_like(self._edges)
        weights = (slopes[0] + slopes[1], slopes[0] - slopes[1])
        for shear, (part, weight) in enumerate(zip(_by_symmetry(far), weights, strict=True)):
            if not part.any():
                continue
            weight = (weight / self._squares)[:, None]
            stretch = self._stretch(part)
            strain = (np.sum(stretch * self._edges, axis=1) / self._squares)[:, None]
            direct += weight * (stretch - 2 * strain * self._edges)
            forces = np.diff(np.pad(weight * self._edges, ((1, 1), (0, 0))), axis=0)
            self._work.x.array[:] = 0.0
            self._work.x.array.reshape(-1, 2)[self._rim_dofs] = forces[self._rim_places]
            self._operator(shear).solve(self._work, self._adjoint, safe=self._safe)
            self._displace(part)
            share += self.shape.pull_back(assemble(self._sensitivity, self._work))
        edge_modes = np.diff(self._rim_modes, axis=1)
        return total(self.domain.comm, share) + np.einsum("ked,ed->k", edge_modes, direct)

    def fields(self, far: Vector) -> tuple[Matrix, Array]:
        """The displacement of each vertex, and the stress tensor at each cell's centre.

        They count on the root.
        """
        self._displace(far)
        domain = self.domain
        cells = np.arange(domain.owned_cells, dtype=np.int32)
        local = self._centre_stress.eval(domain.mesh, cells)[:, 0]
        tensors = domain.gather(local, domain.cell_numbers[cells], domain.summary.cell_count)
        return domain.values(self._u), tensors

    def _unit(self, load: int) -> tuple[Vector, Matrix]:
        """The local displacement under a unit load, and its change along each edge of the rim."""
        if load not in self._solved:
            owned(self._work)[:] = self._loads[load]
            self._operator(load == 2).solve(self._work, self._u, safe=self._safe)
            rim = np.zeros((self._rim.size, 2))
            rim[self._rim_places] = self._u.x.array.reshape(-1, 2)[self._rim_dofs]
            rim = total(self.domain.comm, rim)
            self._solved[load] = self._u.x.array.copy(), np.diff(rim, axis=0)
        return self._solved[load]

    def _stretch(self, far: Vector) -> Matrix:
        parts = (size * self._unit(load)[1] for load, size in enumerate(far) if size)
        return sum(parts, np.zeros_like(self._edges))

    def _displace(self, far: Vector) -> None:
        self._u.x.array[:] = sum(size * self._unit(i)[0] for i, size in enumerate(far) if size)

    def _operator(self, shear: int) -> Operator:
        return self._antisymmetric if shear else self._symmetric

    @cached_property
    def _symmetric(self) -> Operator:
        return self._supported(_SYMMETRIC)

    @cached_property
    def _antisymmetric(self) -> Operator:
        return self._supported(_ANTISYMMETRIC)

    @cached_property
    def _centre_stress(self) -> fem.Expression:
        return compile_expression(stress(self._u, _POISSON), np.array([[0.5, 0.5]]))

    def _supported(self, supports: dict[str, int]) -> Operator:
        held = np.zeros((self._numbers.size, 2), dtype=bool)
        for name, component in supports.items():
            vertices = self.domain.ask(partial(Mesh.vertices, name=name))
            held[:, component] |= np.isin(self._numbers, vertices)
        return Operator(self._stiffness, np.flatnonzero(held))


def _rim(mesh: Mesh) -> tuple[Indices, Matrix]:
    """The vertices round the hole in order, and their coordinates."""
    rim = mesh.vertices("hole")
    rim = rim[np.argsort(np.arctan2(*mesh.points[rim].T[::-1]))]
    return rim, mesh.points[rim]


def _by_symmetry(far: Vector) -> tuple[Vector, Vector]:
    return far * (1, 1, 0), far * (0, 0, 1)


def _radial_modes(points: Matrix) -> Array:
    """Each vertex moves along its ray: with the rim at the hole, and not at all from r = 10 on."""
    distance = np.hypot(*points.T)
    fade = np.maximum(_HALF_WIDTH - distance, 0.0) / (_HALF_WIDTH - 1.0)
    return harmonics(np.arctan2(*points.T[::-1]))[:, :, None] * (points.T * fade / distance).T
