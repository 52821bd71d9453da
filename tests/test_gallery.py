"""The gallery shows every case, and its command draws an entry from a real run."""

import re
import shutil
import sys

from launch import ROOT

from pdeopt import load
from pdeopt.driver.case_file import bundled_cases

sys.path.append(str(ROOT / "scripts"))
import gallery

PAGE = ROOT / "docs/gallery.md"


def test_no_case_is_missing_and_the_pictures_are_small():
    sections, pictures = gallery.sections_of(PAGE), list(ROOT.glob("docs/images/gallery/*"))
    assert set(bundled_cases()) == set(gallery.ENTRIES) == set(sections)
    assert {picture.stem for picture in pictures} == set(sections)
    assert not [picture.name for picture in pictures if picture.stat().st_size > 30_000]


def test_the_page_has_the_words_of_the_entries():
    sections = gallery.sections_of(PAGE)
    assert gallery.page_of(sections) == PAGE.read_text(encoding="utf-8")
    for name, entry in gallery.ENTRIES.items():
        text = " ".join(sections[name].split())
        assert entry.problem in text and entry.origin in text and entry.known in text, name


def test_one_case_is_run_and_drawn_anew_and_the_others_stay(tmp_path):
    page = tmp_path / "gallery.md"
    shutil.copy(PAGE, page)
    before = gallery.sections_of(page)
    page.write_text(gallery.page_of(before | {"beam_volume": "Out of date.\n"}), encoding="utf-8")
    gallery.main(["beam_volume", "--runs", str(tmp_path / "runs")], docs=tmp_path)
    after = gallery.sections_of(page)
    assert f"Compliance {load(tmp_path / 'runs/beam_volume').objective.value:#.5g}," in after.pop(
        "beam_volume"
    )
    assert after.items() < before.items() and len(after) == len(before) - 1
    assert (tmp_path / "images/gallery/beam_volume.png").stat().st_size > 2000


def test_the_case_of_the_readme_is_the_one_in_its_picture():
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    shown = re.search(r"```python\n(.*?)```", readme, re.DOTALL)[1]
    source = (ROOT / "cases/cantilever.py").read_text(encoding="utf-8").split('"""')[2]
    assert shown.split() == source.split() and "gallery/cantilever.png" in readme
