"""What a run folder holds, as plain data."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pdeopt.core.arrays import Vector


class Record(dict[str, Any]):
    """A dict whose entries are also attributes: `objective.value` or `objective["value"]`."""

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(f"no entry {name!r}; there are {', '.join(self)}")
        return self[name]


@dataclass(frozen=True, repr=False, eq=False)
class StoredRun:
    """The data of a `Result`, which explains them. Not collective.

    Args:
        folder: The run folder.
        summary: Its `summary.json`, whose entries are attributes and items of this object too.
        design: The model's flat design vector, in the units of its variables.
        history: The columns of `history.csv` by name, each in its own units.
    """

    folder: Path
    summary: Record
    design: Vector
    history: dict[str, Vector]

    def __getattr__(self, name: str) -> Any:
        if "summary" not in vars(self):  # while it is unpickled
            raise AttributeError(name)
        return getattr(self.summary, name)

    def __getitem__(self, name: str) -> Any:
        return self.summary[name]
