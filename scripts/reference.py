"""Write docs/reference/ anew from the docstrings: `./run python scripts/reference.py`.

The pages are committed, so that the manual is whole without the site. A test keeps them current.
"""

import inspect
import re
import textwrap
from collections.abc import Iterator
from functools import cache, cached_property
from importlib import import_module
from pathlib import Path
from typing import Any

from pdeopt.core.settings import Settings
from pdeopt.system.docstrings import entries, sections

DOCS = Path(__file__).resolve().parent.parent / "docs"
PAGES = {
    "pdeopt": ["pdeopt"],
    "models": ["pdeopt.models", "pdeopt.models.pde", "pdeopt.models.beam", "pdeopt.models.plate"],
    "meshes": ["pdeopt.meshes"],
    "uncertainty": ["pdeopt.uncertainty"],
    "optimizers": ["pdeopt.optimizers"],
    "surrogates": ["pdeopt.surrogates"],
}
"""The packages whose exports each page describes."""

_NOTICE = "<!-- Written by scripts/reference.py. Change the docstrings, and run it. -->"
_KEY = (
    "`help()` gives the same text. A call is *collective* if all ranks must make it together. The\n"
    "examples assume `import numpy as np`, and that the name which they explain is imported."
)
_ATTRIBUTES = (property, cached_property)
_METHODS = (classmethod, staticmethod)
_WIDTH = 88


@cache
def public() -> dict[Any, tuple[str, str]]:
    """Each exported class and function, and then their bases, with its page and its module."""
    found: dict[Any, tuple[str, str]] = {}
    for page, packages in PAGES.items():
        for package in map(import_module, packages):
            for thing in (getattr(package, name) for name in sorted(package.__all__)):
                if inspect.isclass(thing) or inspect.isroutine(thing):
                    found.setdefault(thing, (page, package.__name__))
    for thing, (page, _) in list(found.items()):
        for base in getattr(thing, "__mro__", ())[::-1]:
            if base.__module__.startswith("pdeopt.") and base.__name__[0] != "_":
                found.setdefault(base, (page, base.__module__))
    return found | {Settings: ("pdeopt", Settings.__module__)}


def members(kind: type) -> Iterator[tuple[str, Any]]:
    """The public methods and properties that a class brings. An override is its base's."""
    for name, member in vars(kind).items():
        member = member.__func__ if isinstance(member, _METHODS) else member
        is_new = not any(hasattr(base, name) for base in kind.__mro__[1:])
        is_code = inspect.isfunction(member) or isinstance(member, _ATTRIBUTES)
        if name[0] != "_" and is_new and is_code:
            yield name, member


def parameters(thing: Any) -> list[inspect.Parameter]:
    """Those that a caller gives."""
    function = thing.__init__ if inspect.isclass(thing) else thing
    given = inspect.signature(function).parameters.values() if inspect.isfunction(function) else ()
    return [each for each in given if each.name not in ("self", "cls")]


def pages() -> dict[Path, str]:
    """The text of each page."""
    texts = {}
    for page, packages in PAGES.items():
        things = [thing for thing, place in public().items() if place[0] == page]
        rows = [(_link(thing, page), _summary(thing)) for thing in things if _exported(thing)]
        blocks = [f"# {packages[0]}", _NOTICE, _summary(import_module(packages[0]))]
        blocks += [_table(("Name", "Purpose"), rows), _KEY]
        for thing in sorted(things, key=lambda thing: not _exported(thing)):
            blocks += _entry(thing, page)
        texts[DOCS / "reference" / f"{page}.md"] = "\n\n".join(filter(None, blocks)) + "\n"
    return texts


def _exported(thing: Any) -> bool:
    page, module = public()[thing]
    return module in PAGES[page]


def _entry(thing: Any, page: str) -> Iterator[str]:
    name = thing.__name__
    yield f"## {name}"
    yield from _described(thing, f"{public()[thing][1]}.{name}", page)
    if not inspect.isclass(thing):
        return
    found = dict(members(thing))
    rows = [
        (f"`{key}`", _linked(" ".join(inspect.getdoc(member).split()), page))
        for key, member in found.items()
        if isinstance(member, _ATTRIBUTES) and member.__doc__
    ]
    yield _table(("Property", "Meaning"), rows)
    bases = [_link(base, page) for base in thing.__mro__[1:] if base in public()]
    if bases[:-1] or (bases and not issubclass(thing, Settings)):
        yield f"It inherits from {', '.join(bases)}."
    for key, member in found.items():
        if inspect.isfunction(member):
            yield f"### {name}.{key}"
            yield from _described(member, key, page)


def _described(thing: Any, name: str, page: str) -> Iterator[str]:
    parts = sections(thing.__doc__)
    yield f"```py\n{_signature(thing, name)}\n```"
    yield _linked(parts[""], page)
    rows = []
    for key, text in entries(parts.get("Args", "")).items():
        meaning, _, default = text.partition(" Default: ")
        rows.append((f"`{key}`", _linked(meaning, page), _default(default)))
    columns = 3 if any(row[2] for row in rows) else 2
    yield _table(("Argument", "Meaning", "Default")[:columns], [row[:columns] for row in rows])
    attributes = entries(parts.get("Attributes", "")).items()
    yield _table(("Attribute", "Meaning"), [(f"`{k}`", _linked(v, page)) for k, v in attributes])
    for heading in ("Returns", "Yields"):
        if heading in parts:
            yield f"**{heading}:** {_linked(' '.join(parts[heading].split()), page)}"
    for error, text in entries(parts.get("Raises", "")).items():
        yield _linked(f"**Raises** `{error}`: {text}", page)
    if "Example" in parts:
        yield f"```pycon\n{parts['Example']}\n```"


def _signature(thing: Any, name: str) -> str:
    """Without defaults and types, which the table of arguments gives in words."""
    words: list[str] = []
    for each in parameters(thing):
        if each.kind == each.KEYWORD_ONLY and not any(word[0] == "*" for word in words):
            words.append("*")
        stars = {each.VAR_POSITIONAL: "*", each.VAR_KEYWORD: "**"}.get(each.kind, "")
        words.append(stars + each.name)
    return textwrap.fill(f"{name}({', '.join(words)})", _WIDTH, subsequent_indent="    ")


def _default(text: str) -> str:
    """A literal as code, and words as they are."""
    literal = re.fullmatch(r'(-?\d[\d._e-]*|"[^"]*"|\([-\d., ]*\)|True|False)\.', text)
    return f"`{literal[1]}`" if literal else text.removesuffix(".")


def _summary(thing: Any) -> str:
    return sections(thing.__doc__)[""].partition("\n")[0].removesuffix(" Not collective.")


def _link(thing: Any, page: str) -> str:
    home = public()[thing][0]
    return f"[`{thing.__name__}`]({'' if home == page else f'{home}.md'}#{thing.__name__.lower()})"


def _linked(text: str, page: str) -> str:
    """The text with links for the classes and the pages of the manual that it names."""
    classes = {thing.__name__: thing for thing in public() if inspect.isclass(thing)}

    def to_class(found: re.Match) -> str:
        return _link(classes[found[1]], page) if found[1] in classes else found[0]

    def to_page(found: re.Match) -> str:
        title = (DOCS / found[1]).read_text().partition("\n")[0].lstrip("# ")
        return f"[{title}](../{found[1]})"

    return re.sub(r"\bdocs/([\w/-]+\.md)", to_page, re.sub(r"`([^`]+)`", to_class, text))


def _table(header: tuple[str, ...], rows: list[Any]) -> str:
    lines = (" | ".join(cell.replace("|", r"\|") for cell in row) for row in [header, *rows])
    first, *rest = (f"| {line} |" for line in lines)
    return "\n".join([first, "|" + "---|" * len(header), *rest]) if rows else ""


if __name__ == "__main__":
    for path, text in pages().items():
        path.parent.mkdir(exist_ok=True)
        path.write_text(text)
