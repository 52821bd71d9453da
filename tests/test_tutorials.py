"""The tutorials, followed as they are written: small in the suite, and whole under `-m long`."""

import re
import runpy
import shlex
import sys
from contextlib import chdir, redirect_stdout
from io import StringIO

import numpy as np
import pytest
from launch import ROOT

from pdeopt import load
from pdeopt.cli.main import main

sys.path.append(str(ROOT / "scripts"))
from tutorials import BLOCK, PAGES, follow, in_shell

NUMBER = r"-?\d[\d,:]*(?:\.\d+)?(?:e[-+]\d+)?"


def in_this_process(command, folder):
    """Spares each command the start of Python and of MPI."""
    program, *words = shlex.split(re.sub(r"\.\./run (mpirun -n \d+ )?", "", command))
    if program not in ("pdeopt", "python"):
        return in_shell(command, folder)
    with chdir(folder), redirect_stdout(StringIO()) as printed:
        if program == "python":
            runpy.run_path(words[0], run_name="__main__")
        else:
            assert main(words) == 0, printed.getvalue()
    return printed.getvalue()


@pytest.fixture
def follow_small(tmp_path, monkeypatch):
    """Follows a page in `tmp_path`, with some of its words replaced."""
    monkeypatch.syspath_prepend(tmp_path)

    def small(name, changes):
        text = PAGES[name].read_text(encoding="utf-8")
        for old, new in changes.items():
            assert old in text, old
            text = text.replace(old, new)
        return follow(text, tmp_path, in_this_process)

    yield small
    for file in tmp_path.glob("*.py"):
        sys.modules.pop(file.stem, None)


def number_after(words, text):
    return float(re.search(f"{words} ({NUMBER})", text)[1])


def test_the_bracket_ends_as_a_surface_on_the_faces_that_the_page_names(follow_small, tmp_path):
    changes = {"size=3.3": "size=60.0", "radius=5.0": "radius=15.0", "budget=560": "budget=24"}
    changes |= {"projection=True": "projection=(2.0,)", "--budget 140": "--budget 6"}
    changes |= {"$ ../run mpirun -n 2 pdeopt verify robust --samples 2\n": ""}
    text = follow_small("bracket", changes | {"= Case(model,": "= Case(model, final_samples=4,"})
    assert re.search(r"^7 +cylinder +1131 +14, 14.*\n8 +cylinder +1319 .*\n9 +cyl", text, re.M)
    robust = load(tmp_path / "robust")
    assert 0.3 < robust.part.share < 0.7  # cells so large make thick bosses
    assert robust.objective.value > robust.initial.objective.value > 0
    assert (tmp_path / "robust/shape.stl").stat().st_size > 10_000


def test_the_rod_fits_only_with_its_loss_and_gives_the_true_values(follow_small, tmp_path):
    text = follow_small("inverse-problem", {"steps=180": "steps=30", "steps=360": "steps=60"})
    assert load(tmp_path / "insulated").objective.value > 500
    finer = load(tmp_path / "finer")
    assert (
        finer.design == pytest.approx([167, 2.43e6, 11], rel=0.01) and finer.objective.value < 1.5
    )
    assert 0.05 < number_after(rf"\nk = {NUMBER} \+-", text) < 0.5
    assert (tmp_path / "misses.png").exists()


def test_the_readings_of_the_rod_are_an_exact_solution_and_noise():
    """The steady state of a fin, less a cosine series that dies away."""
    times, *readings = np.loadtxt(ROOT / "docs/tutorials/rod.csv", delimiter=",", skiprows=2).T
    k, c, length, x = 167.0, 2.43e6, 0.3, np.array([0.03, 0.1, 0.17, 0.24])
    flux, m = 5 / (np.pi * 0.012**2 / 4), np.sqrt(4 * 11 / 0.012 / k)
    steady = 21 + flux / (k * m) * np.cosh(m * (length - x)) / np.sinh(m * length)
    waves = np.pi * np.arange(100) / length
    rates = k * (waves**2 + m**2) / c
    modes = (
        np.where(waves > 0, 2, 1) * flux / (length * c * rates) * np.exp(-np.outer(times, rates))
    )
    errors = np.transpose(readings) - (steady - modes @ np.cos(np.outer(waves, x)))
    assert errors.std() == pytest.approx(0.1, rel=0.15) and abs(errors.mean()) < 0.02


def test_the_board_gives_the_number_of_its_script_and_then_runs_cooler(follow_small, tmp_path):
    """`.ci/cluster FOLDER tutorial` runs the last steps in the image and under Slurm."""
    changes = {"(100, 60))": "(20, 12))", "budget=4000": "budget=200, final_samples=40"}
    changes |= {"apptainer exec pdeopt.sif ": "../run ", "$ cat job.log\n": ""}
    job = re.search(r"IMAGE=.*", PAGES["dolfinx-script"].read_text(encoding="utf-8"))[0]
    text = follow_small("dolfinx-script", changes | {job: "pdeopt robust.py --out cvar"})
    script = number_after("The chips are", text)
    assert number_after("Objective:", text) == pytest.approx(script, abs=1e-4)
    cvar = load(tmp_path / "cvar")
    assert cvar.feasible and cvar.objective.value < 0.8 * cvar.initial.objective.value


@pytest.mark.long
@pytest.mark.parametrize("name", PAGES)
def test_the_output_that_a_page_shows_is_what_its_commands_print(name, tmp_path):
    """Unlike processors round differently, so only the results are compared in their digits."""
    shown = PAGES[name].read_text(encoding="utf-8")
    old, new = (
        "".join(body for kind, body in BLOCK.findall(text) if kind == "console")
        for text in (shown, follow(shown, tmp_path))
    )
    assert re.sub(NUMBER, "0", new) == re.sub(NUMBER, "0", old)
    results = rf"(?:Objective:|objective|Design \w+:|=|are) ({NUMBER})"
    expected = list(map(float, re.findall(results, old)))
    assert list(map(float, re.findall(results, new))) == pytest.approx(expected, rel=0.03)
