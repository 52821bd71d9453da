"""The messages that "When it goes wrong" quotes are the product's own."""

import ast
import re

import pytest
from launch import ROOT

QUOTE = re.compile(r"^> (.*)", re.MULTILINE)


def texts(source):
    """The strings of a module, docstrings aside. An f-string gives those between its fields."""
    nodes = list(ast.walk(ast.parse(source)))
    docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
    constants = (node for node in nodes if isinstance(node, ast.Constant))
    return "\n".join(str(node.value) for node in constants if node not in docstrings)


def is_printed(quote, modules):
    """Whether one module has every piece of the quote; "…" stands for what varies."""
    pieces = [piece.strip() for piece in quote.split("…")]
    return any(all(piece in module for piece in pieces) for module in modules)


@pytest.fixture(scope="module")
def modules():
    files = {
        path.resolve()
        for top in ("pdeopt", "models", "meshes")
        for path in (ROOT / top).rglob("*.py")
    }
    return [texts(path.read_text()) for path in files]


def test_every_quoted_message_is_in_the_product(modules):
    quotes = QUOTE.findall((ROOT / "docs/troubleshooting.md").read_text())
    assert quotes
    assert not [quote for quote in quotes if not is_printed(quote, modules)]


def test_a_reworded_message_or_a_docstring_does_not_count():
    module = texts('"""The disk is full."""\nfail(f"no file {name}," " so nothing ran")')
    assert is_printed("no file …, so nothing ran", [module])
    assert not is_printed("no file …, so nothing was run", [module])
    assert not is_printed("The disk is full.", [module])
