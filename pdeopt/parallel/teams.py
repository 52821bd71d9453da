"""Teams: equal parts of the pool, each with a head of its own, that do tasks side by side."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

from pdeopt.core.model import Model
from pdeopt.parallel.pool import Pool
from pdeopt.parallel.post import Tag
from pdeopt.parallel.worker import Worker
from pdeopt.system import signals
from pdeopt.system.agreement import GRACE_SECONDS, abort, portable, wait
from pdeopt.system.errors import RunError

TeamTask = Callable[[Pool, Any], Any]
"""From a team's pool and an item to its result, or to None if the team must stop."""


def count_teams(groups: int, batch: int, items: int) -> int:
    """The fewest teams that finish in the fewest turns, if each has the groups for a batch."""
    turns = math.ceil(items / max(groups // batch, 1))
    return math.ceil(items / turns) if items else 1


def side_by_side(
    pool: Pool,
    teams: int,
    task: TeamTask,
    items: Sequence[Any],
    on_result: Callable[[Any], None],
) -> None:
    """Share the items among teams, in turn. A request to stop on any rank reaches all teams.

    Args:
        pool: Of all groups, on rank 0.
        teams: How many. Groups that are left over stay idle.
        task: For the first team. The others do the `team_task` that was given to `lead`.
        items: What the task is done for. They travel to the teams' heads.
        on_result: Called on rank 0 with each result as it comes, in any order.
    """
    if teams == 1:
        return _work(pool, task, items, on_result)
    worker, groups = pool.worker, pool.groups // teams
    post, stride = worker.post, groups * worker.size
    pool.settle(math.inf)
    post.finish(
        post.begin(("team", groups, items[team::teams]), team * stride, Tag.ORDER)
        for team in range(1, teams)
    )
    working, last_words = set(range(stride, teams * stride, stride)), {}

    def hear() -> bool:
        while message := post.poll(Tag.TEAM):
            rank, (kind, content) = message
            if kind == "result":
                on_result(content)
            elif kind == "stop":
                signals.request_stop(content)
            else:
                working.remove(rank)
                if rank not in last_words:
                    last_words[rank] = post.offer("", rank, Tag.TEAM)
        for rank in working - last_words.keys() if signals.stop_reason() else ():
            last_words[rank] = post.offer(signals.stop_reason(), rank, Tag.TEAM)
        return not working

    own = Pool(pool.model, worker.group, worker, groups)
    own.listen = hear
    _work_or_abort(own, task, items[::teams], on_result)
    wait(hear)
    post.taken(list(last_words.values()))


def lead_team(
    model: Model, worker: Worker, task: TeamTask, groups: int, items: Sequence[Any]
) -> None:
    """The part of the other heads. Rank 0 sends each one word: to stop, or that all is over."""
    post, sends, heard, told = worker.post, [], False, False

    def listen() -> bool:
        nonlocal heard, told
        if message := post.poll(Tag.TEAM):
            heard = True
            if message[1]:
                signals.request_stop(message[1])
        if signals.stop_reason() and not (heard or told):
            told = True
            sends.append(post.begin(("stop", signals.stop_reason()), 0, Tag.TEAM))
        return heard

    pool = Pool(model, worker.group, worker, groups)
    pool.listen = listen
    _work_or_abort(
        pool, task, items, lambda result: sends.append(post.begin(("result", result), 0, Tag.TEAM))
    )
    listen()
    told = True
    sends.append(post.begin(("done", None), 0, Tag.TEAM))
    wait(listen)
    post.finish(sends)


def _work(
    pool: Pool, task: TeamTask, items: Sequence[Any], on_result: Callable[[Any], None]
) -> None:
    for item in items:
        if (result := task(pool, item)) is None:
            break
        on_result(result)


def _work_or_abort(
    pool: Pool, task: TeamTask, items: Sequence[Any], on_result: Callable[[Any], None]
) -> None:
    """The other teams are at work, and cannot be handed an error."""
    try:
        _work(pool, task, items, on_result)
    except Exception as error:
        abort(portable(error))
    if not pool.settle(GRACE_SECONDS / 4):
        abort(RunError("some ranks did not finish their solves."))
