"""Dealing a batch out as groups become free, without a dealer.

Each group has a lane at each level: an equal run of neighbouring samples, since those often share
a design and so a factorization. It works through its lane from the front, and then helps with
other lanes from their backs. One shared counter for each lane tells how many samples have gone
from either end, so no sample is taken twice, and no group waits for another.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass

import numpy as np

from pdeopt.core.arrays import Indices, Mask
from pdeopt.core.job import Job
from pdeopt.parallel.counters import Counters

_BACK = 1 << 32  # a counter holds the samples taken from the back above those from the front

Welcome = Callable[[int, Indices, Indices], Mask]
"""From a level, the next design of each lane and the samples left in it: where help pays."""


class Lanes:
    """A job's lanes for so many `takers`. A *place* counts along `rows`, the job's sequence."""

    def __init__(self, job: Job, takers: int) -> None:
        self.rows, self.takers = job.sequence(), takers
        self._design_at = job.design_of[self.rows]
        counts = np.bincount(job.levels)
        self._levels = np.flatnonzero(counts)
        each, extra = np.divmod(counts[self._levels, None], takers)
        # The odd samples of a level go to the takers after those that had the last level's.
        turn = (np.arange(takers) - (np.cumsum(extra)[:, None] - extra)) % takers
        self._sizes = each + (turn < extra)
        self._ends = np.cumsum(self._sizes).reshape(self._sizes.shape)

    def first_counts(self) -> Indices:
        """The counters at the start. A taker begins with its first sample without asking."""
        filled = self._sizes > 0
        return (filled & (np.cumsum(filled, axis=0) == 1)).astype(int).ravel()

    def designs(self, takers: range) -> set[int]:
        """The numbers of the designs in the lanes of these takers."""
        if not takers:
            return set()
        firsts, ends = (self._ends - self._sizes)[:, takers[0]], self._ends[:, takers[-1]]
        runs = [self._design_at[first:end] for first, end in zip(firsts, ends, strict=True)]
        return set(np.concatenate(runs).tolist())

    def made_of(self, designs: Collection[int]) -> Mask:
        """At each level, which lanes have no other designs than these."""
        if len(designs) > self._design_at.max():
            return np.ones(self._sizes.shape, bool)
        lacking = np.append(0, np.cumsum(~np.isin(self._design_at, list(designs))))
        return lacking[self._ends] == lacking[self._ends - self._sizes]

    def places(self, taker: int, claims: Claims | None) -> Iterator[int]:
        """The places for one taker, each claimed when it is asked for.

        Without `claims` the taker has its own lanes, and no more.
        """
        begun = False
        for layer in range(self._levels.size):
            size, end = int(self._sizes[layer, taker]), int(self._ends[layer, taker])
            for place in range(end - size, end):
                if claims and begun and sum(claims.add(layer * self.takers + taker, 1)) >= size:
                    break
                begun = True
                yield place
            if claims:
                yield from self._help(layer, taker, claims)

    def _help(self, layer: int, lane: int, claims: Claims) -> Iterator[int]:
        sizes, ends, first = self._sizes[layer], self._ends[layer], layer * self.takers
        while True:
            backs, fronts = np.divmod(claims.counters.read(claims.host, first, self.takers), _BACK)
            left = (sizes - backs - fronts) * claims.held[layer]
            if left.max() <= 0:
                return
            left *= claims.welcome(int(self._levels[layer]), self._next(layer, backs, left), left)
            if left[lane] <= 0:
                # The fullest lane, and of equals the nearest, so that helpers spread out.
                lane = (lane + int(np.roll(left, -lane).argmax())) % self.takers
            if left[lane] <= 0:
                return
            back, front = claims.add(first + lane, _BACK)
            if back + front < sizes[lane]:
                yield int(ends[lane]) - 1 - back

    def _next(self, layer: int, backs: Indices, left: Indices) -> Indices:
        return self._design_at[np.where(left > 0, self._ends[layer] - 1 - backs, 0)]


@dataclass(frozen=True)
class Claims:
    """How a taker claims samples.

    Args:
        counters: One for each lane.
        host: The rank that has them.
        held: The lanes whose designs the taker has.
        welcome: Tells which of those are worth its help.
    """

    counters: Counters
    host: int
    held: Mask
    welcome: Welcome

    def add(self, lane: int, amount: int) -> tuple[int, int]:
        """How many had gone from the lane's back and from its front before this claim."""
        return divmod(self.counters.add(self.host, lane, amount), _BACK)
