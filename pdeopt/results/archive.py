"""Trees of plain data as NPZ files: arrays as entries, the rest as JSON, and no pickle."""

import io
import json
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from pdeopt.system.files import replacing

_TREE = "tree"
_ARRAY = "__array__"


def write_archive(path: Path, tree: Any) -> None:
    """`dump` the `tree` to `path` in one step: the file is the old one or the whole new one."""
    with replacing(path) as file:
        dump(tree, file)


def read_archive(source: Path | BinaryIO) -> Any:
    """The stored tree. Every entry is read, so a damaged file raises here."""
    with np.load(source, allow_pickle=False) as entries:

        def restore(node: dict[str, Any]) -> Any:
            return entries[node[_ARRAY]] if set(node) == {_ARRAY} else node

        return json.loads(entries[_TREE].tobytes(), object_hook=restore)


def dump(tree: Any, file: BinaryIO) -> None:
    """Write a tree as an NPZ archive.

    Args:
        tree: Dicts and lists of numbers, text, None and NumPy arrays. Tuples come back as lists.
        file: Open for writing bytes.

    Raises:
        TypeError: If the tree holds anything else.
    """
    arrays: dict[str, Any] = {}

    def set_aside(value: Any) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        if not isinstance(value, np.ndarray) or value.dtype == object:
            raise TypeError(f"a checkpoint holds arrays and numbers, not {type(value).__name__}")
        name = f"array{len(arrays)}"
        arrays[name] = value
        return {_ARRAY: name}

    text = json.dumps(tree, default=set_aside)
    arrays[_TREE] = np.frombuffer(text.encode(), dtype=np.uint8)
    np.savez(file, **arrays)


def to_bytes(tree: Any) -> bytes:
    """The archive of a `tree`, in memory.

    Example:
        >>> from_bytes(to_bytes({"step": 0.5, "design": np.zeros(2)}))
        {'step': 0.5, 'design': array([0., 0.])}
    """
    buffer = io.BytesIO()
    dump(tree, buffer)
    return buffer.getvalue()


def from_bytes(content: bytes) -> Any:
    """The tree whose `content` came from `to_bytes`."""
    return read_archive(io.BytesIO(content))
