import json

import pytest
from launch import command

from pdeopt import InputError
from pdeopt.cli.new import new


def test_a_new_case_is_short_and_runs_at_once(tmp_path):
    command("new", "wall", cwd=tmp_path)
    assert len((tmp_path / "wall.py").read_text().splitlines()) <= 40
    command("wall.py", "--budget", "60", "--out", "run", cwd=tmp_path)
    summary = json.loads((tmp_path / "run" / "summary.json").read_text())
    assert summary["objective"]["value"] < 0.3  # it is 1 without a source
    assert (tmp_path / "run" / "fields.xdmf").exists()


def test_a_file_is_never_overwritten(tmp_path):
    (tmp_path / "mine.py").write_text("precious")
    for name in ("mine", "mine.py"):
        with pytest.raises(InputError, match="exists already"):
            new(str(tmp_path / name))
    assert (tmp_path / "mine.py").read_text() == "precious"


@pytest.mark.parametrize(("name", "words"), [("missing/case", "cannot write"), ("", "no name")])
def test_a_name_that_cannot_be_written_is_refused(name, words, tmp_path):
    with pytest.raises(InputError, match=words):
        new(f"{tmp_path}/{name}")
