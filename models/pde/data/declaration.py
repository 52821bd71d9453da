"""What the user says of data: where they are, and what cannot be told from them."""

import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np

from pdeopt.core.settings import Finite, Natural, Settings
from pdeopt.meshes.readers.from_dolfinx import table_of
from pdeopt.meshes.readers.text import find_file
from pdeopt.system.errors import InputError, require

XDMF = (".xdmf", ".xmf")


@dataclass(frozen=True, eq=False)
class Data(Settings):
    """Given values in space or time: an input, a boundary or initial value, or a field's start.

    In formulas it is a function on the mesh, or a constant if it depends on the time alone. Several
    values at each point make a vector. A series in time has the attribute `times`. No unit is
    converted. Not collective, unless the source is a DOLFINx function: copying that is collective
    on its mesh. See docs/data.md.

    Args:
        source: A NumPy function of `x`, `t` or both; an array; a DOLFINx function; or the path of a
            text table, a .npy file, an image or an XDMF file. A relative path starts at the working
            folder, or else beside the case file. An array or a .npy file has a row for each cell or
            vertex of the finest mesh, unless `axes` or `box` says otherwise.
        axes: What the leading columns of a table are, whatever its header says: "xy", "t" or "txy".
            `_` skips a column, and "y" alone is a profile that holds at every x. Default: the
            columns that the header calls x, y, z and t, or else the mesh's coordinates.
        values: The columns of a table to take, by their headings or by their numbers from 0; or the
            name of a field in an XDMF file. Default: all that are no coordinates.
        box: The lowest and the highest coordinate along each axis of a grid of values (nx, ny, ...)
            or of an image, in the mesh's units. Default: an array is no grid, and an image spans
            the mesh.
        times: The times along the first axis of an array, in the units of `duration`. Default: the
            array is no series.
        on: "cells" for one value in each cell, "vertices" for a continuous function. A grid that is
            on cells has a value for each of its own cells, and otherwise for each of its vertices.
            Default: images and values of cells are cellwise, and the rest continuous.
        shades: The values that black and white stand for in an image, in the data's units.
            Default: (0.0, 1.0).
        where: The name of the part of the mesh that the data must cover. Default: the whole body,
            or for a boundary value its own boundary.
        outside: The value where the data do not reach, in their units, or "nearest" to continue
            those on their edge. Default: such data are refused.

    Example:
        >>> seen = Data("temperatures.csv", axes="xy", values="T")
        >>> ramp = Data([[0.0, 20.0], [60.0, 180.0]], axes="t")
        >>> sketch = Data("sketch.png", shades=(1, 0))  # black is solid
    """

    source: Any
    axes: str | None = None
    values: str | Natural | tuple[str | Natural, ...] | None = None
    box: tuple[tuple[Finite, Finite], ...] | None = None
    times: tuple[Finite, ...] | None = None
    on: Literal["cells", "vertices"] | None = None
    shades: tuple[Finite, Finite] = (0.0, 1.0)
    where: str | int | None = None
    outside: Finite | Literal["nearest"] | None = None

    # Arrays have no plain equality, and that of `Settings` would make all data the same.
    __eq__, __hash__ = object.__eq__, object.__hash__

    def validate(self) -> None:
        if isinstance(self.source, str | os.PathLike):
            object.__setattr__(self, "source", os.fspath(self.source))
        elif found := table_of(self.source):
            table, dimension, cellwise = found
            on = self.on or ("cells" if cellwise else None)
            vars(self).update(source=table.astype(float), axes="xyz"[:dimension], on=on)
        elif not callable(self.source):
            try:
                array = np.array(self.source).astype(float, casting="same_kind")
            except (TypeError, ValueError):
                raise InputError(
                    "Data takes a path, an array of real numbers or a function, not"
                    f" {self.source!r:.80}."
                ) from None
            object.__setattr__(self, "source", array)
        require(
            self.axes is None or re.fullmatch(r"(?!.*([xyzt]).*\1)[xyzt_]*[xyzt]_*", self.axes),
            f'Data: axes={self.axes!r} must name each of x, y, z and t at most once, as in "txy".',
        )
        require(
            self.box is None or (self.box and all(low < high for low, high in self.box)),
            "Data: box holds the lowest and the highest coordinate of each axis, as in"
            " ((0, 2), (0, 1)).",
        )
        require(
            self.times is None or (self.times and (np.diff(self.times) > 0).all()),
            "Data: the times must rise.",
        )

    @property
    def path(self) -> Path | None:
        """The file, if the source is one."""
        return find_file(self.source) if isinstance(self.source, str) else None

    def data_files(self) -> list[Path]:
        """The files that a run folder keeps, and that a resumed run must find unchanged.

        Returns:
            The source, if it is a file, and those that hold an XDMF file's arrays.
        """
        if (path := self.path) is None or not path.is_file():
            return []
        if path.suffix.lower() not in XDMF:
            return [path]
        from pdeopt.meshes.readers.xdmf import stores_of

        return [path, *stores_of(path)]
