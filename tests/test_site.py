"""The site builds, works from files alone, and refuses what is broken. `.ci/run` builds it all."""

import re
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest
from launch import ROOT, browser, lacking, python

INDEX = """# Manual

## Physics

| Page | Is for |
|---|---|
| [Heat](heat.md) | See [its flux](heat.md#the-flux-q) |
"""
HEAT = r"""# Heat

## The flux `q`

Fourier says that $q = -\kappa \nabla u$, and so

$$
\boldsymbol{\nabla} \cdot q = f.
$$
"""


def build(pages, out, status=0):
    if not (find_spec("sphinx") and Path(sys.prefix, "lib", "mathjax").exists()):
        lacking("Sphinx and MathJax")
    script = ROOT / "scripts" / "build_site.py"
    return python(script, "--pages", pages, "--out", out, status=status).stderr


def small_site(folder, status=0, **pages):
    (folder / "pages").mkdir()
    for name, text in {"index": INDEX, "heat": HEAT, **pages}.items():
        (folder / "pages" / f"{name}.md").write_text(text)
    return build(folder / "pages", folder / "site", status)


def formulas(page, profile):
    """How many formulas a page has. Each must have been typeset, without an error."""
    shown = browser(page.as_uri(), profile)
    count = len(re.findall('class="math notranslate', shown))
    assert shown.count("<mjx-container") == count, page
    assert not re.findall(r'data-mjx-error="[^"]*"|<g [^>]*fill="red"', shown), page
    return count


def test_navigation_formulas_and_search_work_from_files_alone(tmp_path):
    assert not small_site(tmp_path)
    site, profile = tmp_path / "site", tmp_path / "profile"
    index = (site / "index.html").read_text()
    assert re.search(r'caption-text">Physics<.*?href="heat.html">Heat<', index, re.DOTALL)
    assert formulas(site / "heat.html", profile) == 2
    found = browser(f"{(site / 'search.html').as_uri()}?q=fourier", profile)
    assert re.search(r'<ul [^>]*class="search"><li[^>]*><a href="heat.html', found)


def test_each_kind_of_fault_fails_the_build_by_name(tmp_path):
    faults = {
        "[a](cold.md)": "cold.md",
        "[b](index.md#no-such-heading)": "no-such-heading",
        "[c](#nowhere-here)": "nowhere-here",
        "[d](../lost.py)": "lost.py",
        "![e](unseen.png)": "unseen.png",
        '<img src="https://example.invalid/far.png">': "far.png from the network",
    }
    said = small_site(tmp_path, 1, heat="\n\n".join([HEAT, *faults]), stray="# Stray")
    assert [name for name in [*faults.values(), "stray.md"] if name not in said] == []


@pytest.mark.parametrize(
    "fault", ["[b](index.md#no-such-heading)", '<img src="https://example.invalid/far.png">']
)
def test_one_fault_is_enough(fault, tmp_path):
    assert small_site(tmp_path, 1, heat=f"{HEAT}\n{fault}\n").count("WARNING") == 1


@pytest.mark.long
def test_every_formula_of_the_manual_is_typeset(tmp_path):
    build(ROOT / "docs", tmp_path / "site")
    pages = [p for p in (tmp_path / "site").rglob("*.html") if 'class="math ' in p.read_text()]
    assert sum(formulas(page, tmp_path / "profile") for page in pages) > 100
