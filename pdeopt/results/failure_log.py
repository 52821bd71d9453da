"""The record of failed evaluations, from which `pdeopt replay` repeats one."""

from dataclasses import asdict
from pathlib import Path

from pdeopt.core.failures import Failure
from pdeopt.core.model import Request
from pdeopt.core.sampling import Sample, Stream
from pdeopt.results.archive import read_archive, write_archive
from pdeopt.results.folder import FAILURE_LOG, FAILURES
from pdeopt.system.errors import require
from pdeopt.system.files import csv_line

_MOST_KEPT = 100


def log_failure(folder: Path, failure: Failure) -> None:
    """Add a row to the log, and keep the request: the first hundred, and always the latest.

    Args:
        folder: The run folder.
        failure: The request that failed, with its rank and cause.
    """
    request, log = failure.request, folder / FAILURE_LOG
    (folder / FAILURES).mkdir(exist_ok=True)
    number = min(len(list((folder / FAILURES).glob("[0-9]*.npz"))), _MOST_KEPT) + 1
    write_archive(folder / FAILURES / f"{number:03d}.npz", asdict(request))
    header = "" if log.exists() else csv_line(["failure", "sample", "level", "rank", "cause"])
    row = [number, request.sample.number, request.level, failure.rank, failure.cause]
    with log.open("a", encoding="utf-8", errors="backslashreplace") as file:
        file.write(header + csv_line(row))


def failed_request(folder: Path, number: int | None = None) -> Request:
    """The request of an evaluation that failed, to be made again.

    Args:
        folder: The run folder.
        number: The failure's in `failures.csv`, from 1. By default the latest.

    Raises:
        InputError: If the folder keeps no such failure.
    """
    paths = {int(path.stem): path for path in (folder / FAILURES).glob("[0-9]*.npz")}
    require(paths, f"no evaluation has failed in {folder}.")
    number = max(paths) if number is None else number
    require(number in paths, f"{folder} keeps the failures 1 to {max(paths)}, not {number}.")
    stored = read_archive(paths[number])
    sample = Sample(stored["sample"]["number"], Stream(**stored["sample"]["stream"]))
    return Request(**stored | {"sample": sample})
