"""Reading a saved design, and carrying a field over from another mesh."""

from pathlib import Path

import numpy as np

from pdeopt.core.arrays import Array, Matrix, Vector
from pdeopt.core.design_space import DesignSpace
from pdeopt.core.text_numbers import read_numbers
from pdeopt.results.folder import DESIGN, POINTS
from pdeopt.results.result import load
from pdeopt.system.errors import InputError, require
from pdeopt.system.words import counted


def read_design(source: str | Path, space: DesignSpace) -> Vector:
    """Read a design, as `--design` does. Not collective.

    Args:
        source: A run folder, a `.npy` file, or text: one row, one column, or a table in the shape
            of the design's grid.
        space: The model's design space, whose size the design must have.

    Returns:
        The flat design vector, in the units in which it was stored.

    Raises:
        InputError: If the source cannot be read, is not finite, or has another size or shape.
    """
    path = Path(source).expanduser()
    return _fitted(path, _read(path, space), space)


def read_start(source: str | Path, space: DesignSpace) -> Vector:
    """As `read_design`, but a field from another mesh is carried over by nearest points.

    Args:
        source: As for `read_design`. A field of another size must come from a run folder, which
            knows its points, or fill a grid of the same proportions.
        space: The model's design space, whose points take the values.
    """
    path = Path(source).expanduser()
    values = _read(path, space)
    if values.size == space.size or space.points is None:
        return _fitted(path, values, space)
    points = _points_of(path, values, space.points)
    if points is None:
        return _fitted(path, values, space)

    from scipy.spatial import KDTree

    sides, own_sides = np.ptp(points, axis=0), np.ptp(space.points, axis=0)
    if not np.allclose(sides, own_sides, rtol=0.25):  # the same domain, in other units
        stretch = space.points.std(axis=0) / np.where(sides > 0, points.std(axis=0), 1.0)
        points = (points - points.mean(axis=0)) * stretch + space.points.mean(axis=0)
    return values.ravel()[KDTree(points).query(space.points)[1]]


def _read(path: Path, space: DesignSpace) -> Array:
    if path.is_dir():
        return load(path).design
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read the design {path}: {error.strerror}.") from None
    if content.startswith(b"\x93NUMPY"):
        try:
            values = np.load(path, allow_pickle=False).astype(float, casting="same_kind")
        except (ValueError, TypeError, EOFError) as error:
            raise InputError(f"{path} holds no whole array of real numbers: {error}") from None
    else:
        values = read_numbers(content, space.size, str(path))
    require(np.isfinite(values).all(), f"{path} holds a NaN or an infinity.")
    return values


def _fitted(path: Path, values: Array, space: DesignSpace) -> Vector:
    require(
        values.size == space.size,
        f"{path} holds {counted(values.size, 'number')}, and the design has"
        f" {counted(space.size, 'variable')}.",
    )
    shape, grid = values.squeeze().shape, _grid_shape(space.points)
    require(
        len(shape) <= 1 or shape == grid,
        f"{path} holds a table of shape {shape}. Give one row or one column"
        + (f", or the shape {grid}." if grid else "."),
    )
    return values.ravel()


def _points_of(path: Path, values: Array, own_points: Matrix) -> Matrix | None:
    """Where the values live: as their run folder says, or on a grid of the same proportions."""
    beside = (path if path.is_dir() else path.parent) / POINTS
    if (path.is_dir() or path.name == DESIGN) and beside.exists():
        points = np.load(beside)
        return points if points.shape == (values.size, own_points.shape[1]) else None
    grid = _grid_shape(own_points)
    if grid is None or len(grid) < 2:
        return None
    shape = np.array(grid) * (values.size / len(own_points)) ** (1 / len(grid))
    whole = tuple(np.round(shape).astype(int))
    fits = np.allclose(shape, whole) and values.squeeze().shape in (whole, (values.size,))
    if not fits or min(whole) < 2:
        return None
    low, sides = own_points.min(axis=0), np.ptp(own_points, axis=0)
    cell = sides / (np.array(grid) - 1)
    shares = (np.indices(whole).reshape(len(whole), -1).T + 0.5) / whole
    return low - cell / 2 + shares * (sides + cell)


def _grid_shape(points: Matrix | None) -> tuple[int, ...] | None:
    """(nx, ny, ...) if the points are a full grid with the last axis running fastest."""
    if points is None:
        return None
    rounded = np.round(points / np.ptp(points), 9) if np.ptp(points) else points
    places = [np.unique(column, return_inverse=True)[1] for column in rounded.T]
    shape = tuple(int(place.max()) + 1 for place in places)
    if np.prod(shape, dtype=float) != len(points) or min(shape) < 2:
        return None
    return shape if (np.ravel_multi_index(places, shape) == np.arange(len(points))).all() else None
