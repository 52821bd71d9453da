"""A body is meshed anew when its cells have been stretched, and the problem stays the same."""

import numpy as np
import pytest
from launch import script
from mpi4py import MPI
from shape_examples import assert_taylor, stretch, torsion, triangles

from pdeopt import Request, SolveError, run
from pdeopt.cli.main import main
from pdeopt.core.sampling import Sample
from pdeopt.fem.design.free_form import FreeBoundary, FreeMotion
from pdeopt.meshes import Box, Geo, MeshFile, Rectangle
from pdeopt.meshes.meshing.refill import refill
from pdeopt.meshes.places import with_places
from pdeopt.meshes.quality import evenness, kept_quality
from pdeopt.meshes.surface import Surface
from pdeopt.uncertainty import LogNormalField

RING = """
    SetFactory("OpenCASCADE"); Disk(1) = {0, 0, 0, 1}; Disk(2) = {0, 0, 0, 0.4};
    BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2}; Delete;}; MeshSize{:} = 0.15;
    Physical Surface("ring") = {3}; Physical Curve("rim") = Curve{:}; Mesh.ElementOrder = 3;
"""


def swirled(mesh):
    """The inner nodes are shaken, and some cells inverted. The outline is stretched."""
    nodes = mesh.nodes.copy()
    outline = FreeBoundary(mesh, tuple(mesh.boundaries)).surface.nodes
    inner = np.setdiff1d(np.arange(len(nodes)), [*outline, *mesh.marks.get("probe", ())])
    nodes[inner] += np.random.default_rng(0).uniform(-0.15, 0.15, nodes[inner].shape)
    return nodes * (1.5, 1, 1)[: mesh.dimension]


@pytest.mark.parametrize(
    "make",
    [lambda: triangles(8), lambda: Box(cells=(4, 4, 4), cell_type="tetrahedron").make()],
    ids=["plane", "solid"],
)
def test_a_new_mesh_keeps_the_body_and_its_names(make):
    mesh = make()
    places = {
        "core": lambda x: (abs(x - 0.375) < 0.13).all(axis=0),
        "probe": (0.75,) * mesh.dimension,
    }
    mesh = with_places(mesh, places)
    nodes = swirled(mesh)
    assert kept_quality(mesh, nodes) < 0
    new = refill(mesh, nodes).mesh
    assert new.volumes.sum() == pytest.approx(1.5)
    assert new.volumes[new.region("core")].sum() == pytest.approx(1.5 * 0.25**mesh.dimension)
    assert np.array_equal(new.points[new.boundary("top")], nodes[mesh.boundary("top")])
    assert np.array_equal(new.points[new.marks["probe"]], nodes[mesh.marks["probe"]])
    assert evenness(new).min() > 0.25 and 0.5 < len(new.cells) / len(mesh.cells) < 2


def test_a_new_mesh_keeps_holes_and_curves():
    mesh = Geo(RING).make()
    new = refill(mesh, swirled(mesh)).mesh
    assert new.order == 3 and new.volumes.sum() == pytest.approx(1.5 * np.pi * 0.84, rel=1e-5)


def test_places_points_and_random_fields_follow_the_material_to_new_meshes():
    model = torsion(
        triangles(8),
        "rim",
        coarse_mesh=triangles(4),
        places={"rim": lambda x: x.max(axis=0) > 0.999},
        inputs={"twist": LogNormalField(sigma=0.3, length=1.0, terms=3)},
        constraints={"x": lambda x, at: at(x[0], (0.5, 0.3))},
    )
    solver = model.build(MPI.COMM_SELF)
    design, given = stretch(solver), solver.levels

    def twist(number):
        """The field's means over the left and the right half."""
        level = solver.levels[number]
        values = level.domain.values(level.formulas.symbols["twist"])
        mesh = level.domain.data.moved(level.points)
        left = mesh.centres[:, 0] < mesh.points[:, 0].max() / 2
        return [np.average(values, weights=mesh.volumes * half) for half in (left, ~left)]

    for level in (0, 1):
        old = solver.evaluate(Request(design, Sample(3), level, anchor=0 * design)).values
        before = twist(level)
        new = solver.evaluate(Request(design, Sample(3), level)).values
        assert twist(level) == pytest.approx(before, abs=0.25 * np.ptp(before))
        assert solver.levels is not given and new[0] != old[0]
        assert new[0] == pytest.approx(old[0], rel=0.05) and new[1:] == pytest.approx(old[1:])
        assert_taylor(solver, 0.98 * design, level=level, anchor=design)


def test_a_mesh_that_must_stay_is_named_in_a_warning():
    solver = torsion(Rectangle(cells=(2, 2)).make()).build(MPI.COMM_SELF)
    with pytest.warns(UserWarning, match="not triangles or tetrahedra"):
        assert_taylor(solver, stretch(solver))


def test_an_outline_that_crosses_itself_is_refused():
    grid = triangles(8)
    slot = (grid.centres[:, 1] > 0.25) & (abs(grid.centres[:, 0] - 0.5) < 0.125)
    with pytest.warns(UserWarning, match="in no cell"):
        fork = type(grid)(grid.points, grid.cells[~slot], "triangle")
    fork = with_places(fork, {"tine": lambda x: (x[0] < 0.4) & (x[1] > 0.25)})
    boundary = FreeBoundary(fork, "tine", smoothing=0.01)
    sideways = boundary.space((0, 0), (0.3, 0)).upper
    FreeMotion(boundary, fork).displacement(0.7 * sideways)
    with pytest.raises(SolveError, match="cross itself"):
        FreeMotion(boundary, fork).displacement(sideways)


def test_triangles_that_pierce_each_other_are_found():
    points = np.array([[0, 0, 0], [2, 0, 0], [0, 2, 0], [0.5, 0.5, 1], [0.5, 0.5, 2], [1, 0.5, 2]])
    surface = Surface(np.arange(6), points, np.arange(6).reshape(2, 3), np.ones(2))
    assert not surface.crossings(points).size
    lowered = points - np.outer(np.arange(6) > 2, (0, 0, 1.5))
    assert {*map(tuple, surface.crossings(lowered))} == {(0.5, 0.5, 0), (0.75, 0.5, 0)}


def test_a_flat_bar_becomes_round_on_new_meshes_and_resumes_to_the_bit(tmp_path, capsys):
    source = tmp_path / "flat.py"
    source.write_text(
        "from pdeopt import Case\n"
        "from pdeopt.meshes import Rectangle\n"
        "from shape_examples import torsion\n"
        "mesh = Rectangle(size=(5.0, 1.0), cells=(15, 4), cell_type='triangle').make()\n"
        "case = Case(model=torsion(mesh), budget=40)\n"
    )
    whole = run(source, tmp_path / "whole", quiet=True)
    # The far corner stays behind as a thin spike, which costs 0.3%.
    assert whole.summary["feasible"] and whole.objective.value == pytest.approx(-1, abs=5e-3)
    saved = MeshFile(tmp_path / "whole/fields.xdmf").make()
    assert len(saved.cells) != 120 and saved.volumes.sum() == pytest.approx(5, rel=1e-3)

    run(source, tmp_path / "parts", budget=25, quiet=True)
    resumed = run(source, tmp_path / "parts", resume=True, quiet=True)
    assert np.array_equal(resumed.design, whole.design)

    design = ["--design", str(tmp_path / "whole/design.npy")]
    assert main(["check", str(source), *design]) == 0
    capsys.readouterr()
    assert main(["evaluate", str(source), *design]) == 0
    assert "-0.99" in capsys.readouterr().out


def test_three_ranks_share_a_solve_on_old_and_new_meshes():
    script(
        """
        import pytest
        from mpi4py import MPI
        from shape_examples import stretch, torsion, triangles
        from pdeopt import Request
        from pdeopt.core.sampling import Sample

        alone, shared = (torsion(triangles(6)).build(c) for c in (MPI.COMM_SELF, MPI.COMM_WORLD))
        for share in (0.1, 1):
            request = Request(share * stretch(alone), Sample())
            one, three = alone.evaluate(request), shared.evaluate(request)
            assert three.values == pytest.approx(one.values)
            assert three.gradients == pytest.approx(one.gradients, abs=1e-9)
        assert shared.levels[0].domain.summary.cell_count != 72
        """,
        ranks=3,
        timeout=200,
    )
