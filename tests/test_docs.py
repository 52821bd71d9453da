"""The manual's code runs, its commands exist, and its links lead somewhere."""

import re
import shlex
import sys
from types import ModuleType

import pytest
from launch import ROOT

from pdeopt.cli.arguments import COMMANDS, make_parsers, parse
from pdeopt.optimizers import OPTIMIZERS

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
CODE = re.compile(
    r"^```(?:text|sh|console)\n((?s:.*?))^```|^```(?s:.*?)^```|`([^`\n]+)`", re.MULTILINE
)


def page_name(page):
    return str(page.relative_to(ROOT))


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


# A tutorial's blocks are files, which test_tutorials.py runs by the page's own commands.
WITH_CODE = [p for p in PAGES if BLOCK.search(p.read_text()) and p.parent.name != "tutorials"]


@pytest.mark.parametrize("page", WITH_CODE, ids=page_name)
def test_the_code_of_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    module = ModuleType("page")
    module.__file__ = str(tmp_path / "page.py")
    monkeypatch.setitem(sys.modules, "page", module)
    for block in BLOCK.findall(page.read_text()):
        exec(compile(block, page.name, "exec", dont_inherit=True), vars(module))


def commands(text):
    """The words that follow `pdeopt` on each command line, in a block or within a sentence."""
    for block, span in CODE.findall(text):
        for line in (block or span).replace("\\\n", " ").splitlines():
            if found := re.match(
                r"(?:\$ |\./run |[A-Z_]+=.* |.*mpirun.* |.*-m )?pdeopt (.+)", line
            ):
                yield shlex.split(found[1], comments=True)


def test_every_command_line_is_understood():
    lines = [words for page in PAGES for words in commands(page.read_text())]
    assert ["beam_svrg", "--set", "risk=CVaR(0.9)"] in [words[:3] for words in lines]
    for words in lines:
        if words[1:] or words[0] not in COMMANDS:  # a command alone is only named
            parse(["2" if word in ("N", "K") else word for word in words])


def test_every_benchmark_that_is_named_exists():
    text = "".join(page.read_text() for page in PAGES)
    names = set(re.findall(r"-m benchmarks[ .]([a-z]\w*)", text))
    assert names and names <= {path.stem for path in (ROOT / "benchmarks").glob("*.py")}


@pytest.mark.parametrize("page", PAGES, ids=page_name)
def test_links_lead_to_files_and_headings(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(), flags=re.DOTALL)
    for link in re.findall(r"\]\((?!https?:)([^) ]+)", prose):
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
