"""The main job's optimization on 1, 2 and 8 ranks, taking turns after every iteration.

Whole runs one after another would mostly measure how a shared machine drifts. Here one launch runs
two copies of the search, and deals the batches of one of them to fewer of its ranks.
"""

import subprocess
import sys
import time

import numpy as np

from benchmarks.tools import band
from pdeopt.cases.beam_svrg import case
from pdeopt.parallel.leader import lead
from pdeopt.parallel.pool import Pool

PAIRS = ((1, 2), (2, 8))


def take_turns(pool: Pool, fewer: int) -> None:
    pools = {n: Pool(pool.model, pool.worker.group, pool.worker, n) for n in (fewer, pool.ranks)}
    searches = {groups: case.search(part) for groups, part in pools.items()}
    seconds: dict[int, list[float]] = {groups: [] for groups in searches}
    going = True
    while going:
        for groups, search in searches.items():
            began = time.perf_counter()
            going = search.advance()
            seconds[groups] += [time.perf_counter() - began] * going
    few, many = (np.array(times) for times in seconds.values())
    print(
        f"{fewer} against {pool.ranks} ranks: {few.sum():.2f} s and {many.sum():.2f} s, a ratio of"
        f" {few.sum() / many.sum():.2f}; iteration by iteration {band(few / many)}"
    )


def main() -> None:
    for fewer, ranks in PAIRS:
        command = ["mpirun", "-n", str(ranks), sys.executable, "-m", "benchmarks.ranks", str(fewer)]
        subprocess.run(command, check=True, timeout=600)


if __name__ == "__main__":
    lead(case.model, lambda pool: take_turns(pool, int(sys.argv[1]))) if sys.argv[1:] else main()
