"""Checkpoints: written whole or not at all, with the previous one kept."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from pdeopt.results.archive import dump, read_archive
from pdeopt.results.folder import CHECKPOINT, FORMAT, PREVIOUS_CHECKPOINT, check_format
from pdeopt.system.errors import InputError
from pdeopt.system.files import replacing


def write_checkpoint(folder: Path, content: dict[str, Any]) -> None:
    """Replace the run's checkpoint in one step, and keep the old one as the previous.

    Args:
        folder: The run folder.
        content: The state of the search, as a tree of arrays and numbers.
    """
    with replacing(folder / CHECKPOINT, keep_as=folder / PREVIOUS_CHECKPOINT) as file:
        dump({"format": FORMAT, **content}, file)


def read_checkpoint(folder: Path, warn: Callable[[str], None]) -> dict[str, Any] | None:
    """The newest checkpoint that is whole, or None if the run never wrote one.

    Args:
        folder: The run folder.
        warn: Called with a line for the user if the previous checkpoint must serve.

    Raises:
        InputError: If every checkpoint is damaged, or the format is newer than this release's.
    """
    paths = [path for name in (CHECKPOINT, PREVIOUS_CHECKPOINT) if (path := folder / name).exists()]
    for path in paths:
        try:
            content = read_archive(path)
            version = content["format"]
        except Exception:  # a damaged archive can raise nearly anything
            continue
        check_format(version, path)
        if path != paths[0]:
            warn(f"{paths[0]} is damaged, so the run goes on from the previous checkpoint.")
            # Otherwise the next checkpoint would keep the damaged one in place of the good one.
            paths[0].replace(paths[0].with_suffix(".damaged"))
        return content
    if paths:
        raise InputError(
            f"every checkpoint in {folder} is damaged. To go on from its latest design, begin a"
            " new run with --start and this folder."
        )
    return None
