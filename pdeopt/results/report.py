"""A run's pictures and its one self-contained page, made from the folder alone."""

import base64
from collections.abc import Iterable, Iterator, Mapping, Sequence
from html import escape
from pathlib import Path
from typing import Any

import numpy as np

from pdeopt.core.panels import Panel
from pdeopt.results import folder as names
from pdeopt.results.archive import read_archive
from pdeopt.results.charts import column_panels, convergence_panels
from pdeopt.results.figures import frames, part_picture, picture
from pdeopt.results.part_view import PartView, read_views
from pdeopt.results.snapshots import Snapshot, panel_from, read_snapshots
from pdeopt.results.stored_run import StoredRun
from pdeopt.results.verdict import has_wrong_gradient
from pdeopt.results.wording import (
    duration_text,
    estimate_text,
    parameter_lines,
    remarks,
    status_text,
)
from pdeopt.system.files import replacing, write_text

_TEMPLATE = Path(__file__).with_name("report.html")
_VIEWER = Path(__file__).with_name("viewer.js")
_MOST_FRAMES = 16


def write_report(result: StoredRun) -> Path:
    """Write the pictures and `report.html`, of as much as the run has done. Not collective.

    Args:
        result: The run, from `load`. The files go into its folder, and replace older ones.

    Returns:
        The path of the page.
    """
    snapshots = [entry for entry in read_snapshots(result.folder) if entry.sketch is not None]
    pictures = {name: picture(panels) for name, panels in charts_of(result, snapshots).items()}
    if views := read_views(result.folder):
        pictures["part"] = part_picture(views)
    for name, content in pictures.items():
        with replacing(result.folder / f"{name}.png", durable=False) as file:
            file.write(content)
    images = {name: _image(content, name) for name, content in pictures.items()}
    sections = {
        "Verdict": _verdict(result.summary),
        "Design": _beside(images.get("design", ""), images.get("part", ""))
        + _viewers(views)
        + _slider(snapshots),
        "Convergence": images.get("convergence", ""),
        "Distribution of the outcome": images.get("distribution", ""),
        "Cost and fidelities": _cost(result.summary) + images.get("fidelities", ""),
        "Diagnostics of the method": images.get("diagnostics", ""),
        "Settings": _settings(result.summary),
    }
    body = "\n".join(
        f"<section><h2>{title}</h2>\n{content}</section>"
        for title, content in sections.items()
        if content
    )
    head, tail = _TEMPLATE.read_text(encoding="utf-8").split("{body}")
    title = escape(f"{result.case} by {result.optimizer}")
    write_text(result.folder / names.REPORT, head.replace("{title}", title) + body + tail)
    return result.folder / names.REPORT


def notebook_view(result: StoredRun) -> str:
    """The verdict and the main pictures of the `result`, as a fragment of HTML."""
    paths = [result.folder / f"{name}.png" for name in ("design", "part", "convergence")]
    images = "".join(_image(path.read_bytes(), path.stem) for path in paths if path.exists())
    title = escape(f"{result.case} by {result.optimizer}")
    return f"<div><h3>{title}</h3>{_verdict(result.summary)}{images}</div>"


def charts_of(result: StoredRun, snapshots: Sequence[Snapshot] = ()) -> dict[str, list[Panel]]:
    """The panels of each of a run's pictures, by its name: "design", "convergence" and so on.

    Args:
        result: The run.
        snapshots: Its designs along the way. The last stands in for a design not yet drawn.
    """
    path = result.folder / names.CHARTS
    stored = read_archive(path) if path.exists() else {}
    charts = {name: [panel_from(tree) for tree in trees] for name, trees in stored.items()}
    if not charts.get("design"):
        charts["design"] = [entry.sketch for entry in snapshots[-1:] if entry.sketch]
    charts["convergence"] = convergence_panels(result.history)
    charts["diagnostics"] = [*column_panels(result.history), *charts.get("diagnostics", [])]
    return {name: panels for name, panels in charts.items() if panels}


def _verdict(summary: Mapping[str, Any]) -> str:
    bad = summary["status"] in ("failed", "stalled") or summary["feasible"] is False
    bad = bad or has_wrong_gradient(summary)
    text = f'<p class="status{" bad" * bad}">{escape(status_text(summary))}</p>'
    text += "".join(f'<p class="remark">{escape(line)}</p>' for line in remarks(summary))
    part = summary.get("part")
    text += (
        "".join(f'<p class="status bad">{escape(w)}</p>' for w in part["warnings"]) if part else ""
    )
    text += "".join(f"<p>{escape(line)}</p>" for line in parameter_lines(summary))
    if summary["objective"]["value"] is None:
        return text + "<p>The design has not been judged on fresh samples.</p>"
    after = [summary["objective"], *summary["constraints"]]
    initial = summary["initial"]
    before = [initial["objective"], *initial["constraints"]] if initial else [None] * len(after)
    rows = [
        [name, risk, _estimate(old), _estimate(new), _judgement(old, new)]
        for name, risk, old, new in zip(
            summary["outputs"], summary["risks"], before, after, strict=True
        )
    ]
    count = summary["objective"]["samples"]
    note = (
        f"At high fidelity, on {count} samples that the optimizer never saw; ± one standard error."
    )
    header = ["Output", "Measure", "Before", "After", ""]
    if part:
        header += ["The part", ""]
        for row, old, new in zip(
            rows, before, [part["objective"], *part["constraints"]], strict=True
        ):
            row += [_estimate(new), _judgement(old, new)]
    table = _table(header, rows)
    if part:
        table += (
            f'<p class="note">The design is {part["grey"]:.0%} grey. The part is the design cut to'
            f" solid and void at a density of {part['level']:.3g}.</p>"
        )
    return text + table + f'<p class="note">{note}</p>' * (count > 1)


def _estimate(estimate: Mapping[str, Any] | None) -> str:
    return estimate_text(estimate).replace("+-", "±") if estimate else "not estimated"


def _judgement(before: Mapping[str, Any] | None, after: Mapping[str, Any]) -> str:
    if "satisfied" in after:
        return "met" if after["satisfied"] else "violated"
    if not before or not before["value"] or after["value"] is None:
        return ""
    return f"{(after['value'] - before['value']) / abs(before['value']):+.1%}"


def _beside(design: str, part: str) -> str:
    return f'<div class="beside">{design}{part}</div>' if part else design


def _viewers(views: list[PartView]) -> str:
    """A canvas for each solid part, with its points as shares of its longest side in 16 bits."""
    canvases = ""
    for view in views:
        if view.points.shape[1] == 3:
            middle = (view.points.min(axis=0) + view.points.max(axis=0)) / 2
            points = 65534 * (view.points - middle) / np.ptp(view.points, axis=0).max()
            arrays = (points.round().astype("<i2"), view.faces.astype("<u4"))
            data = [base64.b64encode(array.tobytes()).decode() for array in arrays]
            canvases += (
                f'<canvas class="part" width="960" height="540" tabindex="0" role="img"'
                f' aria-label="{escape(view.title)}" data-points="{data[0]}"'
                f' data-faces="{data[1]}"></canvas>'
            )
    return canvases and (
        f'<h3>Turn the part</h3>{canvases}<p class="note">Drag it, or use the arrow keys. The keys'
        " + and -, or the wheel after a click, zoom.</p>"
        f"<script>{_VIEWER.read_text(encoding='utf-8')}</script>"
    )


def _slider(snapshots: list[Snapshot]) -> str:
    if len(snapshots) < 2:
        return ""
    places = np.unique(np.linspace(0, len(snapshots) - 1, _MOST_FRAMES).round().astype(int))
    chosen = [snapshots[place] for place in places]
    drawn = frames([entry.sketch for entry in chosen if entry.sketch])
    images = "".join(
        _image(
            content, f"iteration {entry.iteration}, cost {entry.cost:.5g}", entry is not chosen[-1]
        )
        for entry, content in zip(chosen, drawn, strict=True)
    )
    last = len(chosen) - 1
    return (
        f'<h3>Along the run</h3><div id="frames">{images}</div><p class="slider">'
        f'<input id="slider" type="range" min="0" max="{last}" value="{last}"'
        ' aria-label="Iteration"><output id="caption"></output></p>'
    )


def _cost(summary: Mapping[str, Any]) -> str:
    high, low = summary["evaluations"]["high"], summary["evaluations"]["low"]
    rows = [["High", high, high], ["Low", low, f"{summary['cost'] - high:.6g}"]]
    text = _table(["Fidelity", "Evaluations", "Cost"], rows[: min(len(summary["costs"]), 2)])
    seconds = summary["seconds"]
    facts = [
        ["Budget", f"{summary['budget']:.6g}"],
        ["Time to optimize", duration_text(seconds["optimize"])],
        ["Time in all", duration_text(seconds["total"])],
        ["Ranks", summary["ranks"]],
    ]
    for name, value in (summary["agreement"] or {}).items():
        if value is not None and name != "samples":
            facts.append([f"Fidelities at the end: {name.replace('_', ' ')}", f"{value:.3f}"])
    return text + _table([], facts)


def _settings(summary: Mapping[str, Any]) -> str:
    shown = summary["settings"] | {"optimizer": summary["method"], "versions": summary["versions"]}
    return _table([], _flattened(shown | {"overrides": summary["overrides"], "class": None}))


def _flattened(tree: Mapping[str, Any], prefix: str = "") -> Iterator[list[Any]]:
    for key, value in tree.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{key}.")
        elif value is not None and value != []:
            yield [prefix[:-1] if key == "class" else prefix + key, value]


def _table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    def row(tag: str, cells: Sequence[Any]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(str(c))}</{tag}>" for c in cells) + "</tr>\n"

    head = row("th", header) if header else ""
    return f"<table>{head}{''.join(row('td', cells) for cells in rows)}</table>"


def _image(png: bytes, caption: str, hidden: bool = False) -> str:
    source = "data:image/png;base64," + base64.b64encode(png).decode()
    return f'<img alt="{escape(caption)}"{" hidden" * hidden} src="{source}">'
