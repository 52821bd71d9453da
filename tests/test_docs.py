"""The manual's code runs, and its links lead somewhere."""

import re
import sys
from types import ModuleType

import pytest
from launch import ROOT

from pdeopt.cli.arguments import make_parsers
from pdeopt.optimizers import OPTIMIZERS

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)


def page_name(page):
    return str(page.relative_to(ROOT))


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", [p for p in PAGES if BLOCK.search(p.read_text())], ids=page_name)
def test_the_code_of_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    module = ModuleType("page")
    module.__file__ = str(tmp_path / "page.py")
    monkeypatch.setitem(sys.modules, "page", module)
    for block in BLOCK.findall(page.read_text()):
        exec(compile(block, page.name, "exec", dont_inherit=True), vars(module))


@pytest.mark.parametrize("page", PAGES, ids=page_name)
def test_links_lead_to_files_and_headings(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(), flags=re.DOTALL)
    for link in re.findall(r"\]\((?!https?:)([^)]+)\)", prose):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


@pytest.mark.parametrize("page", PAGES, ids=page_name)
def test_the_rows_of_a_table_are_equally_long(page):
    prose = re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)
    for table in re.findall(r"(?:^\|.*\n)+", prose, re.MULTILINE):
        assert len({len(re.findall(r"(?<!\\)\|", row)) for row in table.splitlines()}) == 1, table


def test_the_index_lists_every_page():
    index = ROOT / "docs/index.md"
    rows = re.findall(r"^\| \[.*?\]\((.*?)\)", index.read_text(), re.MULTILINE)
    assert sorted([index, *(index.parent / row for row in rows)]) == PAGES[1:]


def test_every_flag_and_optimizer_is_documented():
    commands = (ROOT / "docs/commands.md").read_text()
    flags = {flag for parser in make_parsers()[1].values() for flag in parser.flags}
    assert not [flag for flag in flags - {"-h", "--help"} if flag not in commands]
    advice = (ROOT / "docs/choosing.md").read_text()
    assert not [name for name in OPTIMIZERS if f"`{name}`" not in advice]
