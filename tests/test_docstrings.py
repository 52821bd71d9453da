"""Every public name is explained in full, its examples run, and the reference is current."""

import doctest
import inspect
import math
import pydoc
import re
import runpy
import sys
from dataclasses import dataclass
from types import SimpleNamespace

import pytest
from launch import ROOT

from pdeopt.core.settings import Settings
from pdeopt.driver.case_file import Origin
from pdeopt.driver.identity.fingerprint import Fingerprint
from pdeopt.models import Field
from pdeopt.optimizers import BFSVRG
from pdeopt.system.docstrings import entries, sections

reference = SimpleNamespace(**runpy.run_path(str(ROOT / "scripts" / "reference.py")))
PUBLIC = list(reference.public())
REAL = re.compile(
    r"\b(float|Finite|Positive|NonNegative|Share|Fraction|Vector|Matrix|Array|float64"
    r"|Scalar|CoarseCost|Numbers|Profile)\b"
)
UNITS = re.compile(
    r"\b(units?|dimensionless|shares?|factor|probability|relative|degrees|radians|seconds|bytes"
    r"|fine solves|SI|metres|kilograms)\b",
    re.IGNORECASE,
)
COLLECTIVE = re.compile(r"\bcollective\b", re.IGNORECASE)

CASE = '''"""{words}."""
from dataclasses import dataclass

from pdeopt import Case
from pdeopt.meshes import Interval
from pdeopt.models import PDE, Field


@dataclass(frozen=True)
class Density(Field):
    """{words}."""

    start: float = {default}


def mass(rho, dx):
    """{words}."""
    return rho * dx


case = Case(PDE(mesh=Interval(), design=dict(rho=Density()), objective=mass))
'''


def name_of(thing):
    return thing.__qualname__


def stated_default(text):
    """The value that follows "Default:", such as 0.5 or `sqrt(2)`; or else the words."""
    words = text.partition("Default: ")[2]
    try:
        return eval(re.match(r"(.*?)(\.$|[.,] [A-Za-z]|$)", words)[1].strip("`"), dict(vars(math)))
    except (SyntaxError, NameError):
        return words


def is_literal(value):
    """Whether the docstring should give a default as it is. None and infinity need words."""
    if isinstance(value, tuple):
        return bool(value) and all(map(is_literal, value))
    return (isinstance(value, str) and value) or (
        isinstance(value, int | float) and math.isfinite(value)
    )


def faults_of_arguments(thing):
    explained = entries(sections(thing.__doc__).get("Args", ""))
    for each in reference.parameters(thing):
        text = explained.pop(each.name, None)
        if text is None:
            yield f"{each.name} is not explained"
            continue
        if REAL.search(str(each.annotation)) and not UNITS.search(text):
            yield f"{each.name} has no units"
        if (each.default is each.empty) == ("Default: " in text):
            yield f"{each.name} must say 'Default: ' exactly if it has one"
        elif is_literal(each.default) and stated_default(text) != each.default:
            yield f"{each.name} has the default {each.default!r}"
    yield from (f"{name} is no argument" for name in explained)


def faults(thing, owner=None):
    """What a docstring lacks. A class that is "Not collective" says so for its methods too."""
    parts = sections(thing.__doc__)
    if not parts[""].partition("\n")[0].endswith("."):
        yield "its first line must be a sentence that gives its purpose"
    if not (inspect.isclass(thing) or inspect.isfunction(thing)):
        return
    covered = owner and "Not collective" in " ".join((owner.__doc__ or "").split())
    if not (covered or COLLECTIVE.search(parts[""])):
        yield "it must say whether it is collective"
    yield from faults_of_arguments(thing)
    gives = inspect.isfunction(thing) and thing.__annotations__.get("return") not in (None, "None")
    if gives and not {"Returns", "Yields"} & parts.keys():
        yield "it must say what it returns"


def needs_example(thing):
    """Functions and settings are what users write. Other classes are mostly handed to them."""
    page, module = reference.public()[thing]
    exported = module in reference.PAGES[page]
    return exported and (inspect.isfunction(thing) or issubclass(thing, Settings))


@pytest.mark.parametrize("thing", PUBLIC, ids=name_of)
def test_a_public_name_is_explained(thing):
    found = list(faults(thing))
    if needs_example(thing) and ">>>" not in sections(thing.__doc__).get("Example", ""):
        found.append("it needs an example")
    for name, member in reference.members(thing) if inspect.isclass(thing) else ():
        found += [f"{name}: {fault}" for fault in faults(member, thing)]
    assert not found, "\n".join(found)


def test_what_a_docstring_lacks_is_found():
    def bend(load: float, length: float = 2.0, steps: int = 3, cells: int = 4) -> float:
        """Bend a bar

        Args:
            length: How long it is. Default: 2.0.
            steps: How many. Default: 5.
            cells: How many.
            width: How wide it is.
        """

    assert list(faults(bend)) == [
        "its first line must be a sentence that gives its purpose",
        "it must say whether it is collective",
        "load is not explained",
        "length has no units",
        "steps has the default 3",
        "cells must say 'Default: ' exactly if it has one",
        "width is no argument",
        "it must say what it returns",
    ]


def with_examples():
    for thing in PUBLIC:
        own = reference.members(thing) if inspect.isclass(thing) else ()
        for each in (thing, *(member for _, member in own)):
            if ">>>" in (each.__doc__ or ""):
                yield each


@pytest.mark.parametrize("thing", list(with_examples()), ids=name_of)
def test_an_example_runs_as_a_user_would_paste_it(thing, tmp_path, monkeypatch):
    """It knows NumPy as `np`, and the name that it explains. It must import the rest."""
    monkeypatch.chdir(tmp_path)
    own = thing.__qualname__.partition(".")[0]
    names = {own: getattr(sys.modules[thing.__module__], own), "np": sys.modules["numpy"]}
    example = doctest.DocTestParser().get_doctest(
        thing.__doc__, names | {"__name__": "__main__"}, name_of(thing), None, 0
    )
    report = []
    outcome = doctest.DocTestRunner(verbose=False).run(example, out=report.append)
    assert outcome.attempted and not outcome.failed, "".join(report)


def test_help_explains_own_and_inherited_settings():
    assert "radius: The filter's radius, in the mesh's units" in pydoc.render_doc(Field)
    assert "step: " in pydoc.render_doc(BFSVRG) and "step" not in BFSVRG.__annotations__


def test_a_subclass_keeps_its_own_words_and_gains_the_rest():
    @dataclass(frozen=True)
    class Density(Field):
        """A density.

        Args:
            start: A share of solid.

        Example:
            >>> Density()
        """

    parts, inherited = sections(Density.__doc__), entries(sections(Field.__doc__)["Args"])
    assert entries(parts["Args"]) == inherited | {"start": "A share of solid."}
    assert (parts[""], parts["Example"]) == ("A density.", ">>> Density()")


def test_no_docstring_enters_a_fingerprint(tmp_path, monkeypatch):
    def fingerprint(words, default=0.5):
        path = tmp_path / f"{words}{default}" / "case.py"
        path.parent.mkdir()
        path.write_text(CASE.format(words=words, default=default))
        return Fingerprint(Origin(path).load())

    fingerprint("Old").store(tmp_path)
    for thing in PUBLIC:
        monkeypatch.setattr(thing, "__doc__", "Other words.")
    assert fingerprint("New").changes(tmp_path) == []
    assert fingerprint("New", default=0.6).changes(tmp_path)


def test_the_reference_is_current():
    stale = [path.name for path, text in reference.pages().items() if path.read_text() != text]
    assert not stale, "run: python scripts/reference.py"
