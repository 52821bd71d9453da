"""Run the bundled cases, and write docs/gallery.md and its pictures anew.

    ./run python scripts/gallery.py [NAME ...] [--ranks N] [--runs FOLDER] [--reuse]

With names, only those entries change. What the page says of each case is in gallery_entries.py.
"""

import argparse
import re
import shutil
import subprocess
import sys
import textwrap
from dataclasses import replace
from pathlib import Path

from gallery_entries import ENTRIES, Entry
from small_pictures import write_small

from pdeopt import Result, load
from pdeopt.cases import SUBJECTS
from pdeopt.results.figures import part_picture, picture
from pdeopt.results.part_view import read_views
from pdeopt.results.report import charts_of

ROOT = Path(__file__).resolve().parent.parent
SCALE = 0.68  # of the report's pictures
LONGEST_TITLE = 30  # letters that fit over a panel at that scale
ENDINGS = {"converged": "converged at", "stalled": "stalled at", "budget": "spent"}
HEAD = """\
# Gallery

Each bundled case, with the result of one run at its own settings and seed 0. `pdeopt NAME` repeats
the run, though another processor's rounding can lead a density to a nearby optimum. To begin a
problem of your own, copy the nearest case's file.

A *cost* counts solves on the fine mesh, and a coarse solve as its share of one. A figure with ± is
taken on samples that the optimizer never saw, and the ± is one standard error. *Compliance* is the
work of the load, so less is stiffer. The *part* is [a density cut to solid and void](part.md).

Where no optimum is known from outside pdeopt, the entry says so. The values of the classical
problems are those commonly quoted, and were not checked against the original papers.
"""
FOOT = """\
## Drawing this page anew

```text
./run python scripts/gallery.py                  # every case
./run python scripts/gallery.py mbb inverter     # these two; the other entries stay
```

`--ranks N` runs each case on N ranks, with the same result. The run folders are left in
`results/gallery`, or in `--runs FOLDER`, and `--reuse` draws from those that are there.
`scripts/gallery_entries.py` holds the words of each entry, so edit them there.
"""


def finished_run(name: str, folder: Path, ranks: int, reuse: bool) -> Result:
    """The case's run, made anew unless one may be reused. An unfinished one is resumed."""
    if (folder / "run.json").exists() and not reuse:
        shutil.rmtree(folder)
    if not (folder / "report.html").exists() or load(folder).status not in ENDINGS:
        launcher = ["mpirun", "-n", str(ranks)] * (ranks > 1)
        command = [sys.executable, "-m", "pdeopt", name, "--out", str(folder), "--resume"]
        if subprocess.run([*launcher, *command]).returncode:
            sys.exit(f"{name} did not finish. After mending that, go on with --reuse.")
    return load(folder)


def picture_of(entry: Entry, result: Result) -> bytes:
    if entry.panels == ("part",):
        return part_picture(read_views(result.folder), SCALE)
    panels = [panel for chart in charts_of(result).values() for panel in chart]
    chosen = [next(p for p in panels if p.title.startswith(start)) for start in entry.panels]
    titles = [p.title.split(", ")[0] if len(p.title) > LONGEST_TITLE else p.title for p in chosen]
    return picture([replace(p, title=t) for p, t in zip(chosen, titles, strict=True)], SCALE)


def section(name: str, entry: Entry, result: Result) -> str:
    spent = f"`{result.optimizer}` {ENDINGS[result.status]} a cost of {result.cost:,.0f}."
    unmet = " The design is not feasible." * (not result.feasible)
    facts = [
        f"- **Source:** [cases/{name}.py](../cases/{name}.py). {entry.origin}",
        f"- **Result:** {entry.result(result)}{unmet} {spent}",
        f"- **Known:** {entry.known}",
    ]
    return (
        f"![The result of {name}](images/gallery/{name}.png)\n\n{wrapped(entry.problem)}\n\n"
        + "\n".join(wrapped(fact, "  ") for fact in facts)
        + "\n"
    )


def wrapped(text: str, indent: str = "") -> str:
    return textwrap.fill(
        text, 100, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False
    )


def sections_of(page: Path) -> dict[str, str]:
    """What the page now says of each case."""
    text = page.read_text(encoding="utf-8") if page.exists() else ""
    return dict(re.findall(r"^### (\w+)\n\n(.*?)\n(?=^##)", text, re.DOTALL | re.MULTILINE))


def page_of(sections: dict[str, str]) -> str:
    index, body = ["| Subject | Cases |", "|---|---|"], []
    for subject, names in SUBJECTS.items():
        if shown := [name for name in names if name in sections]:
            index.append(f"| {subject} | {', '.join(f'[{name}](#{name})' for name in shown)} |")
            body += [f"## {subject}\n", *(f"### {name}\n\n{sections[name]}" for name in shown)]
    return "\n".join([HEAD, *index, "", *body, FOOT])


def main(words: list[str] | None = None, docs: Path = ROOT / "docs") -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="NAME", help="by default, every case")
    parser.add_argument("--ranks", type=int, default=1, help="for each run")
    parser.add_argument("--runs", type=Path, default=ROOT / "results/gallery", metavar="FOLDER")
    parser.add_argument("--reuse", action="store_true", help="keep the runs that are there")
    arguments = parser.parse_args(words)
    names = arguments.names or [name for names in SUBJECTS.values() for name in names]
    if unknown := [name for name in names if name not in ENTRIES]:
        parser.error(f"gallery_entries.py has no entry for {', '.join(unknown)}")

    page = docs / "gallery.md"
    sections = sections_of(page)
    for name in names:
        result = finished_run(name, arguments.runs / name, arguments.ranks, arguments.reuse)
        sections[name] = section(name, ENTRIES[name], result)
        write_small(picture_of(ENTRIES[name], result), docs / f"images/gallery/{name}.png")
        page.write_text(page_of(sections), encoding="utf-8")  # so a later failure loses nothing


if __name__ == "__main__":
    main()
