import json
import re
import shutil
from html import unescape

import numpy as np
import pytest
from launch import browser, python
from toy_cases import bowl_case

import pdeopt
from pdeopt.cli.main import main
from pdeopt.driver.case_file import Origin
from pdeopt.fem.design.outlines import outline
from pdeopt.fem.design.part import Density
from pdeopt.meshes import Box
from pdeopt.results.folder import claim
from pdeopt.results.part_view import PartView, write_views
from pdeopt.results.wording import estimate_text

NAME = '<img src=x onerror="document.title=1"></script> {body} $\\frac$ é'
PROBE = """<script>
const visible = () => [...document.querySelectorAll("#frames img")].filter(i => i.offsetWidth);
const seen = {title: document.title, heading: document.querySelector("h1").textContent};
addEventListener("load", () => {
  seen.broken = [...document.images].filter(image => !image.naturalWidth).length;
  seen.last = visible().map(image => image.alt);
  slider.value = 0;
  slider.dispatchEvent(new Event("input"));
  seen.first = visible().map(image => image.alt);
  seen.caption = document.getElementById("caption").textContent;
  document.body.textContent = JSON.stringify(seen);
});
</script>"""

TURNING = """<script>
const canvas = document.querySelector("canvas");
const seen = {label: canvas.ariaLabel, images: [...document.images].map(image => image.alt)};
const silhouette = () => {
  const {data} = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
  const columns = new Set(), rows = new Set();
  let pixels = 0;
  for (let i = 0; i < data.length / 4; i++) {
    if (data[4 * i] === 255) continue;
    columns.add(i % canvas.width), rows.add(Math.floor(i / canvas.width)), pixels++;
  }
  return [columns.size, rows.size, pixels];
};
const drag = (clientX, clientY) => {
  canvas.dispatchEvent(new PointerEvent("pointerdown"));
  for (const type of ["pointermove", "pointerup"])
    canvas.dispatchEvent(new PointerEvent(type, {clientX, clientY, bubbles: true}));
  return silhouette();
};
seen.front = drag(150 * 0.6, -150 * 0.45);
seen.end = drag(150 * Math.PI / 2, 0);
canvas.dispatchEvent(new KeyboardEvent("keydown", {key: "+"}));
seen.closer = silhouette();
document.body.textContent = JSON.stringify(seen);
</script>"""


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    origin = Origin(bowl_case(folder), (f"name={NAME!r}", "optimizer=bf-svrg"))
    return pdeopt.run(origin, folder / "run", quiet=True)


def test_the_page_gives_the_verdict_first_and_needs_no_other_file(finished):
    page = (finished.folder / "report.html").read_text()
    sections = re.findall("<h2>(.*?)</h2>", page)
    assert sections[:4] == ["Verdict", "Design", "Convergence", "Distribution of the outcome"]
    assert sections[-2:] == ["Cost and fidelities", "Settings"]
    for estimate in (finished.initial.objective, finished.objective):
        assert estimate_text(estimate).replace("+-", "±") in page
    assert "gradient correlation" in page and "optimizer.low_samples" in page
    assert all(
        link.startswith("data:") for link in re.findall(r'<\w[^>]*(?:src|href)="(.{5})', page)
    )
    assert "<img src=x" not in page + finished._repr_html_()


def browse(folder, probe, tmp_path):
    """What a script, put at the end of the report, leaves in the page as JSON."""
    page = tmp_path / "page.html"
    page.write_text((folder / "report.html").read_text() + probe)
    shown = browser(page.as_uri(), tmp_path / "profile")
    return json.loads(unescape(re.search("<body>(.*)</body>", shown, re.DOTALL)[1]))


def test_in_a_browser_the_slider_works_and_the_users_text_stays_text(finished, tmp_path):
    seen = browse(finished.folder, PROBE, tmp_path)
    assert seen["title"] == seen["heading"] == f"{NAME} by bf-svrg"
    assert seen["broken"] == 0
    assert seen["first"] == [seen["caption"]] == ["iteration 0, cost 0"]
    assert seen["last"] == [f"iteration {finished.iterations}, cost {finished.cost:.5g}"]


def test_in_a_browser_a_solid_part_turns(finished, tmp_path):
    folder = shutil.copytree(finished.folder, tmp_path / "run")
    mesh = Box((8.0, 2.0, 1.0), (8, 2, 1)).make()
    bar = outline(Density("rho", mesh, np.ones(16), np.full(16, np.nan)), np.ones(16, bool))
    write_views(folder, [PartView.of(NAME, bar.points, bar.faces)])
    assert main(["report", str(folder)]) == 0 and (folder / "part.png").exists()
    seen = browse(folder, TURNING, tmp_path)
    assert seen["label"] == NAME and seen["images"][:2] == ["design", "part"]
    # From the front the bar is 8 by 2, and from its end 1 by 2.
    for name, aspect in (("front", 4.0), ("end", 0.5)):
        width, height, pixels = seen[name]
        assert width / height == pytest.approx(aspect, rel=0.03)
        assert pixels == pytest.approx(width * height, rel=0.02)
    assert seen["closer"][1] == pytest.approx(1.15 * seen["end"][1], rel=0.02)


@pytest.mark.parametrize("rows", [0, 1, 5])
def test_a_live_run_is_reported_as_far_as_it_has_come(finished, tmp_path, rows):
    folder = shutil.copytree(finished.folder, tmp_path / "run")
    for name in ("summary.json", "charts.npz", "design.npy", "report.html"):
        (folder / name).unlink()
    lines = (folder / "history.csv").read_text().splitlines(keepends=True)
    (folder / "history.csv").write_text("".join(lines[: rows + 1]) + "6,1")
    with claim(folder, "", resume=True):
        assert main(["report", str(folder)]) == 0
    assert f"Still running after {rows} iteration" in (folder / "report.html").read_text()
    assert pdeopt.load(folder).status == "interrupted"


def test_a_run_loads_and_reports_without_a_solver_or_mpi(finished):
    source = (
        "import sys; sys.modules.update(dolfinx=None, petsc4py=None, mpi4py=None)\n"
        "import pdeopt; from pdeopt.cli.main import main\n"
        "result = pdeopt.load(sys.argv[1])\n"
        "assert main(['report', sys.argv[1]]) == 0 and '<img' in result._repr_html_()\n"
        "print(result.design.size, result.history['cost'][-1], result.summary['cost'])"
    )
    printed = python("-c", source, finished.folder).stdout.splitlines()[-1]
    assert printed == f"3 {finished.cost} {finished.cost}"


def test_a_picture_that_cannot_be_drawn_does_not_cost_the_run(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(pdeopt.Solver, "sketch", lambda self, design: 1 / 0)
    result = pdeopt.run(bowl_case(tmp_path), tmp_path / "run", budget=20, quiet=True)
    assert result.status == "budget" and (result.folder / "report.html").exists()
    assert "could not be drawn: division by zero" in capsys.readouterr().err


@pytest.mark.parametrize(
    "value, error, text",
    [
        (1367.234, 11.8, "1367 +- 12"),
        (0.26812, 0.0183, "0.268 +- 0.018"),
        (2.34567e-9, 1.2e-12, "2.3457e-09 +- 1.2e-12"),
        (218.123456, 0.0, "218.1235"),
        (None, None, "not estimated"),
    ],
)
def test_an_estimate_shows_the_digits_that_its_error_supports(value, error, text):
    assert estimate_text({"value": value, "standard_error": error}) == text


def test_the_verdict_gives_a_small_design_by_name(tmp_path, capsys):
    from pdeopt.meshes import Interval
    from pdeopt.models import PDE, Field, Parameters, Unknown

    model = PDE(
        mesh=Interval(cells=4),
        state=Unknown(dirichlet={"left": 0.0}),
        design={"f": Field(), "k": Parameters(1.0), "pair": Parameters((0.0, 0.0))},
        residual=lambda u, v, f, dx: (u.dx(0) * v.dx(0) - f * v) * dx,
        objective=lambda u, k, pair, dx: (
            (u**2 + (k - 3) ** 2 + (pair[0] - 1) ** 2 + (pair[1] + 2) ** 2) * dx
        ),
    )
    result = pdeopt.run(pdeopt.Case(model, budget=30), tmp_path)
    assert result.parameters == {"k": pytest.approx(3), "pair": pytest.approx([1, -2])}
    assert "Design k: 3\nDesign pair: 1, -2\n" in capsys.readouterr().out
    assert "Design pair: 1, -2" in (tmp_path / "report.html").read_text()
