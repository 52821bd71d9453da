"""Drawing panels, with Matplotlib and no screen."""

import io
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.patches import PathPatch
from matplotlib.path import Path
from matplotlib.ticker import LogFormatter, MaxNLocator
from PIL import Image

from pdeopt.core.arrays import Matrix
from pdeopt.core.panels import Panel, Polygons, Raster, Series
from pdeopt.results.part_view import PartView

_COLORS = ["#1f6fb2", "#d9601a", "#2a9d6f", "#8e5bb5", "#c9372c", "#8a6d3b", "#d56fb0", "#5c6670"]
_STYLE: Any = {
    "text.parse_math": False,  # a user's dollar signs stay text
    "text.usetex": False,
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlelocation": "left",
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
}
_PART, _SURFACE = "#1f4f7a", np.array([0.55, 0.75, 0.95])
_OUTSIDE = "#e3ebf4"  # tells what is not meshed from a density's void, which is white
_LIGHT = np.array([-0.36, 0.48, 0.8])
_EYES = ((-0.6, 0.45), (2.5, -0.45))  # radians about y, and then about x
_WIDE = 1.9  # a field this much wider than high gets a row of its own


def picture(panels: Sequence[Panel], scale: float = 1.0) -> bytes:
    """Draw panels as one PNG, two to a row. A wide field has a row of its own.

    Args:
        panels: At least one, as models and optimizers return them.
        scale: Multiplies the sides, which at 1 are up to 1,100 pixels across. Text keeps its size.
    """
    wide = [panel for panel in panels if _aspect(panel) > _WIDE]
    others = [panel for panel in panels if _aspect(panel) <= _WIDE]
    rows = [[panel] for panel in wide] + [others[i : i + 2] for i in range(0, len(others), 2)]
    heights = [8.2 / _aspect(panel) + 0.7 for panel in wide] + [3.5] * (len(rows) - len(wide))
    columns = 1 if len(panels) == 1 else 2
    width = 10 if wide or columns == 2 else 6.4
    with _figure(scale * width, scale * sum(heights), 110) as figure:
        figure.set_layout_engine("constrained")
        grid = figure.add_gridspec(len(rows), columns, height_ratios=heights)
        for place, row in enumerate(rows):
            for column, panel in enumerate(row):
                cell = grid[place, :] if place < len(wide) else grid[place, column]
                _draw(figure.add_subplot(cell), panel)
        return _png(figure)


def part_picture(views: Sequence[PartView], scale: float = 1.0) -> bytes:
    """Draw plane parts to scale, and each solid one from two sides, as one PNG.

    Args:
        views: One for each density of the design, all of one dimension.
        scale: As for `picture`.
    """
    shown = [(view, eye) for view in views for eye in _EYES[: view.points.shape[1] - 1]]
    columns, sides = views[0].points.shape[1] - 1, np.ptp(views[0].points, axis=0)
    aspect = float(np.clip(sides[0] / sides[1], 0.2, 10.0))
    wide = columns == 2 or aspect > _WIDE
    height = 3.8 if columns == 2 else 8.2 / aspect + 0.7 if wide else 3.5
    with _figure(scale * (10 if wide else 6.4), scale * height * len(views), 110) as figure:
        figure.set_layout_engine("constrained")
        for place, (view, eye) in enumerate(shown):
            axes = figure.add_subplot(len(views), columns, place + 1, aspect="equal")
            _draw_outline(axes, view) if columns == 1 else _draw_surface(axes, view, *eye)
        return _png(figure)


def frames(panels: Sequence[Panel]) -> list[bytes]:
    """A small PNG of each panel, all on the same axes. One figure serves all, which is quick."""
    aspect = _aspect(panels[-1])
    bare = panels[-1].field is not None
    with _figure(min(3.6 * aspect, 8) if bare else 6, min(3.6, 8 / aspect), 90) as figure:
        axes = figure.add_axes((0, 0, 1, 1) if bare else (0.13, 0.14, 0.83, 0.82))
        window = panels[-1].window or _common_window(panels)
        axes.set(xlabel=panels[-1].x_label, ylabel=panels[-1].y_label)
        axes.set_axis_off() if bare else axes.set_axis_on()
        pictures = []
        for panel in panels:
            for artist in [*axes.lines, *axes.collections, *axes.images, *axes.patches]:
                artist.remove()
            _draw_content(axes, panel)
            axes.axis(window)
            pictures.append(_png(figure))
        return pictures


@contextmanager
def _figure(width: float, height: float, dpi: int) -> Iterator[Figure]:
    with matplotlib.rc_context(_STYLE):
        yield Figure(figsize=(width, height), dpi=dpi, facecolor="white")


def _png(figure: Figure) -> bytes:
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    image = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
    buffer = io.BytesIO()
    image.save(buffer, "png", compress_level=3)
    return buffer.getvalue()


def _draw(axes: Axes, panel: Panel) -> None:
    mapped = _draw_content(axes, panel)
    axes.set(title=panel.title, xlabel=panel.x_label, ylabel=panel.y_label)
    for axis, logarithmic in ((axes.xaxis, panel.log_x), (axes.yaxis, panel.log_y)):
        if logarithmic:
            axes.set(**{f"{axis.axis_name}scale": "log"})
            axis.set_major_formatter(_PlainLog())
            axis.set_minor_formatter(_PlainLog(minor_thresholds=(1.5, 0.5)))
    if panel.window is not None:
        axes.axis(panel.window)
    if panel.field is None:
        axes.grid(alpha=0.25)
    else:
        bar = axes.inset_axes((1.02, 0, 0.04 / max(_aspect(panel), 1), 1))
        axes.figure.colorbar(mapped, cax=bar, label=panel.field.label)
    if any(series.label for series in panel.series):
        axes.legend(frameon=panel.field is not None)


def _draw_content(axes: Axes, panel: Panel) -> Any:
    mapped = None if panel.field is None else _draw_field(axes, panel.field)
    for place, series in enumerate(panel.series):
        _draw_series(axes, series, _COLORS[place % len(_COLORS)])
    if panel.equal_axes or panel.field is not None:
        axes.set_aspect("equal")
    return mapped


def _draw_field(axes: Axes, field: Raster | Polygons) -> Any:
    mapped: Any
    if isinstance(field, Raster):
        mapped = axes.imshow(
            field.values.T, extent=field.extent, origin="lower", interpolation="nearest"
        )
    else:
        corners: Any = field.points[field.corners]
        mapped = PolyCollection(corners, array=field.values, antialiased=False, linewidths=0)
        axes.add_collection(mapped)
        axes.set_facecolor(_OUTSIDE)
        axes.axis(_extent(field))
    mapped.set(cmap=field.colors, clim=field.limits or (None, None))
    return mapped


def _draw_outline(axes: Axes, view: PartView) -> None:
    """One path of the triangles from a point to each segment, whose windings add up to the part."""
    corners = view.points[np.pad(view.faces, ((0, 0), (1, 1)))].reshape(-1, 2)
    codes = np.tile([Path.MOVETO, Path.LINETO, Path.LINETO, Path.CLOSEPOLY], len(view.faces))
    axes.add_artist(PathPatch(Path(corners, codes), facecolor=_PART, linewidth=0, snap=False))
    (left, bottom), (right, top) = view.points.min(axis=0), view.points.max(axis=0)
    axes.set(title=view.title, xlabel="x", ylabel="y", xlim=(left, right), ylim=(bottom, top))


def _draw_surface(axes: Axes, view: PartView, turn: float, tilt: float) -> None:
    """With y upward, the far triangles first."""
    rotation = _about(1, 2, tilt) @ _about(2, 0, turn)
    normals = view.normals @ rotation.T
    facing = normals[:, 2] > 0
    corners = (view.points @ rotation.T)[view.faces[facing]]
    light = normals[facing] @ _LIGHT / np.linalg.norm(normals[facing], axis=1)
    colors = (0.45 + 0.55 * light.clip(0, 1))[:, None] * _SURFACE
    order = np.argsort(corners[..., 2].mean(axis=1))
    triangles: Any = corners[order, :, :2]
    axes.add_collection(
        PolyCollection(triangles, facecolors=colors[order], antialiased=False, linewidths=0)
    )
    axes.autoscale_view()
    axes.set_axis_off()
    size = " x ".join(f"{side:.4g}" for side in np.ptp(view.points, axis=0))
    axes.set_title(f"{view.title}, {size}" if tilt > 0 else "From behind and below")


def _about(first: int, second: int, angle: float) -> Matrix:
    """The rotation that turns one axis toward another."""
    rotation, (cosine, sine) = np.eye(3), (math.cos(angle), math.sin(angle))
    rotation[np.ix_([first, second], [first, second])] = [[cosine, -sine], [sine, cosine]]
    return rotation


def _draw_series(axes: Axes, series: Series, color: str) -> None:
    x, y, lower, upper = series.x, series.y, series.lower, series.upper
    shared: dict[str, Any] = {"color": color, "label": series.label}
    if series.style == "points" and np.array_equal(x, np.arange(len(x))):  # numbered variables
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    if series.style == "filled":
        axes.fill(x, y, alpha=0.45, linewidth=0, **shared)
    elif series.style == "points" or len(x) == 1:
        axes.plot(x, y, "o", markersize=4 if len(x) < 100 else 2, **shared)
        if lower is not None and upper is not None:
            axes.vlines(x, lower, upper, color=color, linewidth=1)
    else:
        width = 0.5 if series.style == "thin" else 1.5
        steps = "steps-post" if series.style == "steps" else "default"
        line = "--" if series.style == "dashed" else "-"
        axes.plot(x, y, line, linewidth=width, drawstyle=steps, **shared)
        if lower is not None and upper is not None:
            step: Any = "post" if series.style == "steps" else None
            axes.fill_between(x, lower, upper, step=step, color=color, alpha=0.2, lw=0)


class _PlainLog(LogFormatter):
    """Labels that need no mathematical text."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return f"{x:g}" if super().__call__(x, pos) else ""


def _extent(field: Raster | Polygons) -> tuple[float, float, float, float]:
    if isinstance(field, Raster):
        return field.extent
    (left, bottom), (right, top) = field.points.min(axis=0), field.points.max(axis=0)
    return left, right, bottom, top


def _aspect(panel: Panel) -> float:
    if panel.field is None:
        return 1.0
    left, right, bottom, top = panel.window or _extent(panel.field)
    return min(max((right - left) / (top - bottom), 0.2), 10.0)


def _common_window(panels: Sequence[Panel]) -> tuple[float, float, float, float]:
    if panels[-1].field is not None:
        return _extent(panels[-1].field)
    limits = []
    for name in ("x", "y"):
        values = np.concatenate([[], *(getattr(s, name) for p in panels for s in p.series)])
        values = values[np.isfinite(values)]
        low, high = (values.min(), values.max()) if values.size else (0.0, 1.0)
        margin = 0.05 * ((high - low) or math.fabs(high) or 1.0)
        limits += [low - margin, high + margin]
    return limits[0], limits[1], limits[2], limits[3]
