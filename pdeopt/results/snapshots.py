"""Designs kept along a run, for the report's slider and for comparisons."""

from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from pdeopt.core.arrays import Vector
from pdeopt.core.panels import Panel, Polygons, Raster, Series
from pdeopt.results.archive import dump, read_archive
from pdeopt.results.folder import SNAPSHOTS
from pdeopt.system.files import replacing


@dataclass(frozen=True)
class Snapshot:
    """A design along a run.

    Args:
        iteration: The steps taken so far.
        cost: The cost so far, in high-fidelity evaluations.
        seconds: The wall time spent on optimizing so far.
        design: The model's flat design vector.
        sketch: The model's picture of it, if one was drawn.
    """

    iteration: int
    cost: float
    seconds: float
    design: Vector
    sketch: Panel | None


def write_snapshot(folder: Path, snapshot: Snapshot) -> None:
    """Keep the `snapshot` in the run `folder`, under the number of its iteration."""
    (folder / SNAPSHOTS).mkdir(exist_ok=True)
    with replacing(folder / SNAPSHOTS / f"{snapshot.iteration:08d}.npz", durable=False) as file:
        dump(asdict(snapshot), file)


def read_snapshots(folder: Path) -> list[Snapshot]:
    """Those of the run `folder`, in order. A damaged one is left out: it is only a picture."""
    snapshots = []
    for path in sorted((folder / SNAPSHOTS).glob("[0-9]*.npz")):
        try:
            content = read_archive(path)
        except Exception:
            continue
        sketch = content["sketch"] and panel_from(content["sketch"])
        snapshots.append(Snapshot(**content | {"sketch": sketch}))
    return snapshots


def drop_snapshots_after(folder: Path, iteration: int) -> None:
    """Delete the run `folder`'s snapshots after an `iteration`, which a resumed run repeats."""
    for path in (folder / SNAPSHOTS).glob("[0-9]*.npz"):
        if int(path.stem) > iteration:
            path.unlink()


def panel_from(tree: dict[str, Any]) -> Panel:
    """The inverse of `asdict` on a panel."""
    field = tree["field"] and (Raster if "extent" in tree["field"] else Polygons)(**tree["field"])
    series = tuple(Series(**entry) for entry in tree["series"])
    return replace(Panel(**tree), series=series, field=field)
