"""Running a case in this process, without a run folder."""

from pdeopt.parallel.leader import lead
from pdeopt.results.archive import from_bytes, to_bytes


def optimize(case, restart_at=()):
    """The finished search. At the given iterations it passes through a checkpoint's bytes."""

    def task(pool):
        search = case.search(pool)
        while search.advance():
            if search.iteration in restart_at:
                stored = from_bytes(to_bytes(search.stored()))
                search = case.search(pool)
                search.restore(stored)
        return search

    return lead(case.model, task)
