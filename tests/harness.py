"""Running a case in this process, without a run folder."""

from pdeopt.parallel.leader import lead
from pdeopt.results.archive import from_bytes, to_bytes


def optimize(case, restart_at=(), stored=None):
    """The finished search, perhaps from a stored one. At `restart_at` it passes a checkpoint."""

    def resumed(pool, tree):
        search = case.search(pool)
        search.restore(from_bytes(to_bytes(tree)))
        return search

    def task(pool):
        search = resumed(pool, stored) if stored else case.search(pool)
        while search.advance():
            if search.iteration in restart_at:
                search = resumed(pool, search.stored())
        return search

    return lead(case.model, task)
