import csv
import json
import os
import pty
import subprocess
import sys

import numpy as np
import pytest
from launch import MPIRUN, ROOT, command, python
from toy_cases import bowl_case

import pdeopt
from pdeopt.cli.check import coarse_verdict
from pdeopt.cli.main import main
from pdeopt.driver.case_file import bundled_cases
from pdeopt.driver.judging import Agreement
from pdeopt.optimizers import OPTIMIZERS


def test_help_and_list_load_no_solver():
    source = (
        "import sys\nfrom pdeopt.cli.main import main\nmain(['list'])\n"
        "try: main(['--help'])\nexcept SystemExit: pass\n"
        "assert not {'dolfinx', 'petsc4py', 'mpi4py.MPI', 'numba', 'matplotlib'} & set(sys.modules)"
    )
    words = python("-c", source).stdout.split()
    assert {*bundled_cases(), *OPTIMIZERS, "evaluate", "doctor"} <= set(words)


def test_list_and_help_print_once_under_a_launcher():
    assert command("list", ranks=2).stdout.count("Optimizers\n") == 1
    assert command("--help", ranks=2).stdout.count("usage:") == 1


def test_a_run_prints_plain_lines_and_fills_a_new_folder(tmp_path):
    done = command(bowl_case(tmp_path), "--seed", 3, ranks=2, cwd=tmp_path)
    (folder,) = (tmp_path / "results").iterdir()
    summary = json.loads((folder / "summary.json").read_text())
    assert [summary[key] for key in ("case", "optimizer", "seed", "ranks")] == [
        "bowl",
        "adam",
        3,
        2,
    ]
    assert (summary["status"], summary["iterations"], summary["cost"]) == ("budget", 50, 200)
    assert summary["evaluations"] == {"high": 200, "low": 0}
    assert 0 < summary["seconds"]["optimize"] < summary["seconds"]["total"]
    with (folder / "history.csv").open() as file:
        header, *rows = csv.reader(file)
    assert header[:4] == ["iteration", "cost", "seconds", "objective"]
    assert [row[0] for row in rows] == [str(number) for number in range(1, 51)]
    assert "\x1b" not in done.stdout and done.stdout.count("Objective:") == 1
    assert f"results/{folder.name}" in done.stdout and not done.stderr

    # `evaluate` judges on the samples that gave the summary.
    count = summary["objective"]["samples"]
    arguments = ["--design", folder / "design.npy", "--samples", count, "--seed", 3, "--json"]
    answer = json.loads(command("evaluate", "bowl.py", *arguments, ranks=2, cwd=tmp_path).stdout)
    assert answer.items() >= (summary["objective"] | {"constraints": []}).items()


def test_evaluate_prints_json_alone_at_either_fidelity(tmp_path, capsys):
    case = bowl_case(tmp_path, "print('chatter')")
    np.save(tmp_path / "ones.npy", np.ones(3))
    for fidelity, expected in (("high", 3 * 0.09), ("low", 3 * (0.01 + 0.33**2))):
        flags = ["--design", str(tmp_path / "ones.npy"), "--samples", "2000", "--json"]
        assert main(["evaluate", str(case), *flags, "--fidelity", fidelity]) == 0
        answer = json.loads(capsys.readouterr().out)
        assert abs(answer["value"] - expected) < 3 * answer["standard_error"] < 0.04


def test_progress_is_live_on_a_terminal_behind_a_launcher(tmp_path):
    ours, theirs = pty.openpty()
    words = [MPIRUN, "-n", "2", sys.executable, "-m", "pdeopt", bowl_case(tmp_path), "--budget=20"]
    environment = os.environ | {"TERM": "xterm", "PYTHONPATH": str(ROOT)}
    subprocess.run(
        words, stdin=subprocess.DEVNULL, stdout=theirs, cwd=tmp_path, env=environment, timeout=300
    )
    shown = os.read(ours, 1 << 16).decode()
    os.close(ours), os.close(theirs)
    assert "\x1b[" in shown and "cost 20/20" in shown and "left" in shown


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_files_as_windows_saves_them_in_folders_with_spaces_and_accents(tmp_path, encoding):
    folder = tmp_path / "mes études"
    folder.mkdir()
    clean = bowl_case(folder, name="café.py")
    (folder / "côté.py").write_text("BUDGET = 24\n", encoding="utf-8")
    text = clean.read_text(encoding="utf-8").replace("budget=200", "budget=BUDGET")
    clean.write_bytes(f"from côté import BUDGET\n{text}".replace("\n", "\r\n").encode(encoding))
    result = pdeopt.run(clean, folder / "résultat 1", quiet=True)
    sys.modules.pop("côté")
    assert (result.case, result.cost) == ("café", 24)
    assert {path.name for path in (result.folder / "source").iterdir()} == {"café.py", "côté.py"}


def test_the_run_folder_is_enough_to_repeat_the_run(tmp_path):
    first, again = tmp_path / "first", tmp_path / "again"
    flags = ["--optimizer", "svrg", "--set", "optimizer.samples=5", "--seed", "4", "--budget", "60"]
    assert main([str(bowl_case(tmp_path)), "--out", str(first), *flags]) == 0
    (tmp_path / "bowl.py").unlink()
    stored = pdeopt.load(first)
    assignments = [word for entry in stored.overrides for word in ("--set", entry)]
    assert main([str(first / stored.source), "--out", str(again), *assignments]) == 0
    assert pdeopt.load(again).design.tobytes() == stored.design.tobytes()
    assert stored.versions.numpy == np.__version__ and stored.versions.mpi


def test_check_passes_a_right_gradient_and_fails_one_that_is_a_percent_off(tmp_path, capsys):
    case = bowl_case(tmp_path)
    assert main(["check", str(case)]) == 0
    printed = capsys.readouterr().out
    assert "order 2.00: passed" in printed and "0.1 declared" in printed
    case.write_text(case.read_text().replace("2 * (x - shift)", "2.02 * (x - shift)"))
    assert main(["check", str(case)]) == 1
    assert "FAILED" in capsys.readouterr().out


def test_check_takes_a_grey_start_as_the_first_stage_of_its_projection_does(capsys):
    assert main(["check", "inverter_etched", "--set", "model.mesh.cells=20,10"]) == 0
    assert capsys.readouterr().out.count("passed") == 2


def test_check_holds_estimated_gradients_against_the_averaged_objective(tmp_path, capsys):
    case = bowl_case(tmp_path)
    case.write_text(case.read_text().replace("2 * (x - 1.1 * shift)", "9 * (x - shift)"))
    assert main(["check", str(case), "--set", "model.noisy=True", "--samples", "200"]) == 0
    lines = capsys.readouterr().out.splitlines()
    verdicts = [line.split(": ")[-1] for line in lines if "-fidelity gradient" in line]
    assert verdicts == ["agrees", "is biased"]


@pytest.mark.parametrize(
    "correlation, cosine, ratio, pays",
    [
        (0.99, 0.99, 0.1, True),
        (0.99, 0.99, 0.9, False),
        (0.99, -0.5, 0.1, False),
        (0.2, 0.7, 0.1, False),
    ],
)
def test_the_verdict_on_the_coarse_model(correlation, cosine, ratio, pays):
    agreement = Agreement(np.ones(2), np.ones(2), correlation, correlation, cosine, ratio)
    assert ("does not pay" not in coarse_verdict(agreement)) == pays


def test_one_pause_does_not_turn_the_verdict_on_the_coarse_model(tmp_path, capsys):
    case = bowl_case(tmp_path, "time.sleep(0.005)")
    pause = (
        "def rough(x, shift, waits=[0, 0, 0, 0.2]):\n    time.sleep(waits.pop(0) if waits else 0)"
    )
    case.write_text(case.read_text().replace("def rough(x, shift):", pause))
    assert main(["check", str(case)]) == 0
    assert "The coarse model pays" in capsys.readouterr().out


def test_compare_ranks_the_methods_survives_a_failure_and_resumes(tmp_path):
    case = bowl_case(tmp_path, "if x[0] > 2.9: raise RuntimeError('=out of range')")
    words = ["compare", case, "--optimizers", "SGD(step=1e-4),SGD(step=50),case,bf-sag"]
    words += ["--budget", 120, "--samples", 20, "--out", "all"]
    command(*words, "--seeds", 2, "--walltime", "00:00:00.01", cwd=tmp_path, status=75)
    done = command(*words, "--seeds", 2, "--resume", ranks=2, cwd=tmp_path)
    table = done.stdout.split("\noptimizer ")[1].splitlines()[1:5]
    assert [line.split()[0] for line in table[2:]] == ["SGD(step=1e-4)", "SGD(step=50)"]
    assert "2 of 2 failed" in table[3] and "out of range" in table[3]

    with (tmp_path / "all/compare.csv").open() as file:
        rows = list(csv.DictReader(file))
    # The same start on the same fresh samples is the same number for every method and seed.
    starts = [row["objective"] for row in rows if row["iteration"] == "0"]
    assert len(starts) == 6 and len(set(starts)) == 1
    alone = pdeopt.run(case, tmp_path / "alone", seed=0, budget=120, quiet=True)
    assert pdeopt.load(tmp_path / "all/runs/case-seed0").design.tobytes() == alone.design.tobytes()
    assert (tmp_path / "all/compare.png").stat().st_size > 10_000


def test_check_and_a_run_count_the_same_variables(tmp_path, capsys):
    case = bowl_case(tmp_path, settings="Adam(), budget=8")
    case.write_text(case.read_text().replace("-3, 3", "(-3, 0.5, -3), (3, 0.5, 3)"))
    assert main(["check", str(case)]) == 0
    assert "2 variables and 1 fixed" in capsys.readouterr().out
    assert main([str(case), "--out", str(tmp_path / "run")]) == 0
    assert "2 variables by" in capsys.readouterr().out
