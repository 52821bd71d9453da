"""What the report shows of a part: its outline, coarsened to what a screen can tell apart."""

from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np

from pdeopt.core.arrays import Indices, Matrix
from pdeopt.results.archive import read_archive, write_archive
from pdeopt.results.folder import PART_VIEW

_MOST_FACES = 60_000  # under a megabyte of the page, and drawn in a moment
_GROWTH = 1.3  # of the boxes, from one try to the next


@dataclass(frozen=True, eq=False)
class PartView:
    """The outline of one part, for drawing.

    Args:
        title: What stands above the picture.
        points: The coordinates, (count, 2 or 3), in the mesh's units.
        faces: Rows of `points`: segments in the plane, and triangles in space.
    """

    title: str
    points: Matrix
    faces: Indices

    @classmethod
    def of(cls, title: str, points: Matrix, faces: Indices) -> "PartView":
        """A surface of too many triangles has its points merged within small boxes."""
        view = cls(title, points, faces)
        if points.shape[1] == 2 or len(faces) <= _MOST_FACES:
            return view
        side = np.sqrt(np.linalg.norm(view.normals, axis=1).sum() / _MOST_FACES)
        while len(view.faces) > _MOST_FACES:
            boxes = ((points - points.min(axis=0)) / side).astype(int).T
            keys = np.ravel_multi_index(boxes, boxes.max(axis=1) + 1)
            _, groups, counts = np.unique(keys, return_inverse=True, return_counts=True)
            means = np.column_stack([np.bincount(groups, x) / counts for x in points.T])
            merged = groups[faces]
            view = cls(title, means, merged[(merged != np.roll(merged, 1, axis=1)).all(axis=1)])
            side *= _GROWTH
        return view

    @property
    def normals(self) -> Matrix:
        """Of the triangles, outward, as long as twice their areas."""
        first, second, third = self.points[self.faces].transpose(1, 0, 2)
        return np.cross(second - first, third - first)


def write_views(folder: Path, views: list[PartView]) -> None:
    """Keep the `views` in the run `folder`, so that the report needs no solver."""
    write_archive(folder / PART_VIEW, {"views": [asdict(view) for view in views]})


def read_views(folder: Path) -> list[PartView]:
    """The views in the run `folder` that hold anything to see."""
    trees = read_archive(folder / PART_VIEW)["views"] if (folder / PART_VIEW).exists() else []
    return [PartView(**tree) for tree in trees if len(tree["faces"])]
