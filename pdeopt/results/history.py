"""`history.csv`: a row for each iteration, written as it happens."""

import csv
import os
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from pdeopt.core.arrays import Vector
from pdeopt.system.errors import InputError
from pdeopt.system.files import csv_line, write_text

COLUMNS = ("iteration", "cost", "seconds", "objective", "high", "low")


class History:
    """The file, open for new rows. Rank 0 alone writes it.

    Args:
        path: The run's `history.csv`.
        further_columns: The method's own, which follow `COLUMNS` in a new file.
        rows: How many of the file's rows stay; by default none. Later ones were never
            checkpointed, and will recur.
    """

    def __init__(self, path: Path, further_columns: Sequence[str], rows: int = 0) -> None:
        lines = _whole_lines(path)[: rows + 1] if rows else []
        lines = lines or [csv_line([*COLUMNS, *further_columns])]
        write_text(path, "".join(lines))
        self.rows = len(lines) - 1
        self._columns = next(csv.reader(lines[:1]))
        self._file = path.open("ab", buffering=0)

    def append(self, row: Mapping[str, float]) -> None:
        """Write a `row` of values by column at once. A column that it lacks stays empty."""
        line = csv_line(row.get(column, "") for column in self._columns).encode()
        while line:
            line = line[self._file.write(line) :]
        self.rows += 1

    def sync(self) -> None:
        """Put the rows on the disk, before a checkpoint that counts on them."""
        os.fsync(self._file.fileno())

    def close(self) -> None:
        """Close the file, which takes no further row."""
        self._file.close()


def read_history(path: Path) -> dict[str, Vector]:
    """The columns by name, with NaN for an empty cell."""
    header, *rows = list(csv.reader(_whole_lines(path))) or [list(COLUMNS)]
    try:
        table = np.array([[float(cell or "nan") for cell in row] for row in rows])
        columns = dict(zip(header, table.reshape(len(rows), len(header)).T, strict=True))
        return {name: columns[name] for name in (*COLUMNS, *header)}
    except (ValueError, KeyError):
        raise InputError(f"{path} is not as pdeopt wrote it: was it saved again?") from None


def _whole_lines(path: Path) -> list[str]:
    """A run that is live or was killed may leave half a line at the end."""
    text = path.read_text(encoding="utf-8-sig", errors="replace") if path.exists() else ""
    return [line for line in text.splitlines(keepends=True) if line.endswith("\n")]
