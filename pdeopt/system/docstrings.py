"""Docstrings in Google's style: their parts, and the arguments that a class inherits."""

import inspect
import re
import textwrap

_HEADING = re.compile(r"^(Args|Attributes|Returns|Yields|Raises|Example):\n", re.MULTILINE)
_ENTRY = re.compile(r"^\**(\w+): (.*(?:\n .*)*)", re.MULTILINE)
_INDENT = "    "


def sections(docstring: str | None) -> dict[str, str]:
    """The text under each heading, without its indent. What precedes the first is under ""."""
    first, *rest = _HEADING.split(inspect.cleandoc(docstring or ""))
    parts = zip(["", *rest[::2]], [first, *rest[1::2]], strict=True)
    return {heading: textwrap.dedent(text).strip("\n") for heading, text in parts}


def entries(section: str) -> dict[str, str]:
    """The text of each `name: text` in a section, on one line."""
    return {name: " ".join(text.split()) for name, text in _ENTRY.findall(section)}


def inherit_arguments(kind: type) -> None:
    """Add to a class's `Args` those of its bases that it does not explain, for `help` to show."""
    if not kind.__doc__:
        return
    own = sections(kind.__doc__)
    explained, inherited = set(entries(own.get("Args", ""))), []
    for base in kind.__bases__:
        for entry in _ENTRY.finditer(sections(base.__doc__).get("Args", "")):
            if entry[1] not in explained:
                explained.add(entry[1])
                inherited.append(entry[0])
    if inherited:
        lead, arguments = own.pop(""), "\n".join([own.pop("Args", ""), *inherited]).lstrip("\n")
        parts = {"Args": arguments, **own}.items()
        texts = (f"{heading}:\n{textwrap.indent(text, _INDENT)}" for heading, text in parts)
        kind.__doc__ = "\n\n".join([lead, *texts]) + "\n"
