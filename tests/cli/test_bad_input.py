import numpy as np
import pytest
from launch import command
from toy_cases import bowl_case

from pdeopt.cli.main import main


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    bowl_case(tmp_path)
    (tmp_path / "syntax.py").write_text("case = (\n1 +\n")
    (tmp_path / "empty.py").write_text("x = 1\n")
    (tmp_path / "number.py").write_text("case = 1\n")
    (tmp_path / "raises.py").write_text("\nimport no_such_module\n")
    (tmp_path / "typo.py").write_text("from pdeopt.optimizers import SGD\n\nSGD(stpe=1)\n")
    (tmp_path / "theirs").mkdir()
    np.save(tmp_path / "theirs/design.npy", np.zeros(5))


def listing(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.mark.parametrize(
    "words, cause",
    [
        ("missing.py", "no file missing.py"),
        ("beam_svg", "Did you mean 'beam_svrg'"),
        ("theirs", "is a folder"),
        ("syntax.py", "syntax.py: line 1: syntax error"),
        ("empty.py", "defines no `case`"),
        ("number.py", "`case` is of type int"),
        ("raises.py", "line 2: ModuleNotFoundError"),
        ("typo.py", "line 3: unknown setting of SGD 'stpe'. Did you mean 'step'"),
        ("bowl.py --optimizer adma", "Did you mean 'adam'"),
        ("bowl.py --set optimizer.step=-1", "step=-1 must be a positive"),
        ("bowl.py --budget -5", "budget=-5.0 must be a positive"),
        ("bowl.py --budget nan", "budget='nan' must be a positive"),
        ("bowl.py --sead 1", "Did you mean '--seed'"),
        ("bowl.py --walltime soon", "HH:MM:SS"),
        ("bowl.py --resume", "needs --out"),
        ("bowl.py --ranks-per-solve 2", "does not divide"),
        ("bowl.py --out theirs", "holds design.npy"),
        ("bowl.py --out theirs --resume", "no run to resume"),
        ("bowl.py --out empty.py", "it is a file"),
        ("bowl.py --out empty.py/run", "cannot write to"),
        ("bowl.py --out /proc/run", "cannot write to"),
        ("bowl.py --out a/b --start theirs/design.npy", "5 numbers, and the design has 3"),
        ("bowl.py --out a --set risk={'stress':Mean()}", "unknown output in risk 'stress'"),
        ("bowl.py --out a --set model.gradient=False", "needs gradients"),
        ("bowl.py --out a --set model.constraints=('limit',)", "returned 1 value;"),
        ("beam_svrg --set model.cells=121,40", "not a multiple"),
        ("evaluate bowl.py --design theirs/design.npy", "5 numbers, and the design has 3"),
        ("evaluate bowl.py --design none.npy", "No such file"),
        ("evaluate bowl.py --samples 0", "1 or more"),
        ("evalute bowl.py", "Did you mean 'evaluate'"),
        ("compare bowl.py --optimizers adam,sgb", "Did you mean 'sgd'"),
        ("report theirs", "no run folder"),
        ("report nowhere", "no such folder"),
    ],
)
def test_one_message_exit_2_and_nothing_touched(words, cause, tmp_path, capsys):
    before = listing(tmp_path)
    assert main(words.split()) == 2
    (message,) = capsys.readouterr().err.splitlines()
    assert message.startswith("pdeopt: ") and cause in message
    assert listing(tmp_path) == before


def test_a_taken_folder_is_refused_and_left_alone(tmp_path, capsys):
    assert main(["bowl.py", "--out", "run", "--budget", "8"]) == 0
    before = listing(tmp_path)
    assert main(["bowl.py", "--out", "run"]) == 2
    assert "already holds a run. Add --resume" in capsys.readouterr().err
    assert listing(tmp_path) == before


@pytest.mark.parametrize(
    "words", ["syntax.py", "bowl.py --out theirs", "bowl.py --ranks-per-solve 2"]
)
def test_several_ranks_give_the_message_once(words, tmp_path):
    done = command(*words.split(), ranks=3, cwd=tmp_path, status=2)
    assert len(done.stderr.splitlines()) == 1
