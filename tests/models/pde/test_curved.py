"""A PDE on curved cells, and on parts of several dimensions, on one rank and on three."""

import json

import numpy as np
import pytest
from launch import script

CHECKS = """
import json, pathlib
from mpi4py import MPI
import numpy as np, ufl
from pdeopt import Request, SolveError
from pdeopt.fem.domain import Domain
from pdeopt.fem.design.helmholtz import HelmholtzFilter
from pdeopt.meshes import Box, Rectangle
from pdeopt.meshes.curving import gmsh_steps
from pdeopt.meshes.conversion.elements import Block, Elements
from pdeopt.models import PDE, Field, Shape, Unknown
from pdeopt.uncertainty import LogNormalField
from pdeopt.core.sampling import Sample
from dolfinx import fem

comm, found = MPI.COMM_WORLD, {}

def ring(maker, order):
    '''A quarter of the ring 1 < r < 2, with its vertices numbered at random.'''
    grid = maker.make()
    x = grid.sample(grid.points, gmsh_steps(grid.cell_type, order) / order)
    x = np.vstack([grid.points, np.concatenate(x)])
    angle = np.pi / 2 * x[:, 1]
    x[:, :2] = (1 + x[:, :1]) * np.stack([np.cos(angle), np.sin(angle)], axis=1)
    rows = np.arange(len(grid.points), len(x)).reshape(len(grid.cells), -1)
    rows[:, : grid.cells.shape[1]] = grid.polygons
    facet = {2: "interval", 3: "triangle", 4: "quadrilateral"}[grid.reference.facets.shape[1]]
    turn = [0, 1, 3, 2] if facet == "quadrilateral" else slice(None)
    shuffle = np.random.default_rng(0).permutation(len(x))
    blocks = [Block(grid.cell_type, shuffle[rows])]
    blocks += [Block(facet, shuffle[f[:, turn]], (name,)) for name, f in grid.boundaries.items()]
    return Elements(x[np.argsort(shuffle)], blocks).mesh()

def radial(x):
    return [x / np.hypot(x[0], x[1])]

# -div(k grad u) = 0 between u = 0 on r = 1 + a and u = 1 on r = 2 has the energy
# k pi / 2 / ln(2 / (1 + a)).
fine = ring(Rectangle(cells=(4, 5)), 3)
solver = PDE(
    mesh=fine,
    coarse_mesh=ring(Rectangle(cells=(2, 3)), 3),
    state=Unknown(degree=2, dirichlet={"left": 0.0, "right": 1.0}),
    design={
        "a": Shape(start=(0.1,), modes=radial, boundary="left", sliding=("top", "bottom")),
        "k": Field(start=1.0, radius=0.5, filter="helmholtz"),
    },
    inputs={"m": LogNormalField(sigma=0.0, terms=2)},
    residual=lambda u, v, k, m, dx: k * m * ufl.dot(ufl.grad(u), ufl.grad(v)) * dx,
    objective=lambda u, k, dx: k * ufl.dot(ufl.grad(u), ufl.grad(u)) * dx,
).build(comm)
start = solver.space.start
for level in (0, 1):
    outcome = solver.evaluate(Request(start, Sample(), level=level))
    found[f"energy {level}"] = [outcome.values[0], outcome.gradients[0][0]]
    design, way = start + 0.05 * np.sin(np.arange(start.size)), np.cos(np.arange(start.size))
    near = [Request(design + s * way, Sample(), level=level) for s in (1e-5, -1e-5)]
    values = [solver.evaluate(request).values[0] for request in near]
    slope = solver.evaluate(Request(design, Sample(), level=level)).gradients[0] @ way
    found[f"slopes {level}"] = [slope, (values[0] - values[1]) / 2e-5]
try:
    solver.evaluate(Request(np.append(1.2, start[1:]), Sample()))
except SolveError as error:
    found["inverted"] = ["inside out" in str(error)]
solver.save(start, pathlib.Path("."))
drawn = solver.sketch(start).field
x, y = drawn.points[drawn.corners].T
found["drawn"] = [np.abs((x * np.roll(y, 1, 0) - y * np.roll(x, 1, 0)).sum(axis=0)).sum() / 2]

domain = Domain(fine, comm)
smooth, own = HelmholtzFilter(domain, 0.5, "vertices"), domain.layout("vertices").numbers
rough, volumes = own % 3.0, fine.vertex_volumes[own]
found["integrals"] = [comm.allreduce(volumes @ f) for f in (rough, smooth.apply(rough))]

# DOLFINx turns the nodes of shared edges and faces; each must still find its place.
for kind in ("tetrahedron", "hexahedron"):
    domain = Domain(ring(Box(cells=(1, 3, 2), cell_type=kind), 3), comm, ghosts=True)
    place = fem.Function(domain.node_space((3,)))
    place.interpolate(lambda x: x)
    assert np.allclose(domain.values(place), domain.data.nodes, atol=1e-12)
    space = fem.functionspace(domain.mesh, ("Lagrange", 2))
    wall = fem.locate_dofs_topological(space, 2, domain.facets("left"))
    assert np.allclose(np.hypot(*space.tabulate_dof_coordinates()[wall, :2].T), 1, atol=1e-3)

# Two sides of one triangle are named, and the third must stay free. A point has the same keys.
box = Box(cells=(1, 1, 2), cell_type="tetrahedron").make()
domain = Domain(Elements(box.points, [
    Block("tetrahedron", box.cells, ("1",)),
    Block("triangle", box.boundary("top"), ("1",)),
    Block("interval", box.cells[0, [[0, 1], [1, 2]]], ("1", "hinge")),
    Block("vertex", np.array([[len(box.points) - 1]]), ("1", "hinge")),
]).mesh(), comm)
space = fem.functionspace(domain.mesh, ("Lagrange", 2))
found["held"] = []
for name in (1, "edge:1", "point:1", "region:1", "hinge"):
    dofs = [fem.locate_dofs_topological(space, *part) for part in domain.entities(name)]
    dofs = np.unique(np.hstack(dofs))
    found["held"].append(comm.allreduce(int(np.sum(dofs < space.dofmap.index_map.size_local))))
if comm.rank == 0:
    pathlib.Path("found.json").write_text(json.dumps(found))
"""


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    folders = [tmp_path_factory.mktemp("curved") for _ in range(2)]
    for ranks, folder in zip((1, 3), folders, strict=True):
        script(CHECKS, ranks=ranks, cwd=folder)
    return folders


@pytest.fixture(params=[0, 1], ids=["1 rank", "3 ranks"])
def found(folders, request):
    return json.loads((folders[request.param] / "found.json").read_text())


def test_the_energy_of_a_ring_and_its_slope_by_the_radius(found):
    exact = np.pi / 2 / np.log(2 / 1.1)
    exact = [exact, exact / np.log(2 / 1.1) / 1.1]
    assert found["energy 0"] == pytest.approx(exact, rel=1e-4)
    assert found["energy 1"] == pytest.approx(exact, rel=2e-3)


def test_gradients_agree_with_differences(found):
    for slope, difference in (found["slopes 0"], found["slopes 1"]):
        assert slope == pytest.approx(difference, rel=1e-7)
    assert found["inverted"] == [True]


def test_the_filter_keeps_integrals_and_the_picture_the_area(found):
    assert found["integrals"][1] == pytest.approx(found["integrals"][0], rel=1e-10)
    assert found["drawn"] == pytest.approx([np.pi / 4 * (4 - 1.1**2)], rel=1e-3)


def test_each_dimension_holds_its_own_nodes(found):
    assert found["held"] == [15, 5, 1, 45, 6]


def test_the_file_has_the_moved_nodes_and_the_solution_at_each(folders):
    from pdeopt.system.health import load_h5py

    load_h5py()  # before meshio does
    import meshio

    one, three = (meshio.read(folder / "fields.xdmf") for folder in folders)
    radius = np.linalg.norm(one.points, axis=1)
    assert one.cells[0].type == "quad9"
    assert radius.min() == pytest.approx(1.1, rel=1e-4)
    assert one.point_data["u"] == pytest.approx(np.log(radius / 1.1) / np.log(2 / 1.1), abs=1e-3)
    assert np.array_equal(one.points, three.points)
    assert three.point_data["u"] == pytest.approx(one.point_data["u"], abs=1e-10)
