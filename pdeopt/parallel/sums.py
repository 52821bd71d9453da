"""Sums of gradients, in an order that depends on the samples' places in their batch alone.

Each bin of a batch is summed in a binary tree: rows 0 and 1, rows 2 and 3, then those two sums,
and so on. A group adds two neighbours as soon as it holds both. What is left at the end of a batch
goes to the group that holds its left neighbour, so the bits do not depend on who solved what.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pdeopt.core.arrays import Array, Indices
from pdeopt.parallel.post import Post, Tag
from pdeopt.system.agreement import hurry

Term = Array | float
"""A sum of gradients; the number 0 stands for samples that failed."""


class Node(NamedTuple):
    """The rows from `first` to before `first + width` of a bin, as far as it has them."""

    bin: int
    first: int
    width: int


class Sums:
    """The parts of a job's sums that one group holds. It writes into the arrays that it is given.

    Args:
        bins: The number of rows in each bin.
        weighted: Whether rows are kept apart until `weigh` is called.
    """

    def __init__(self, bins: Indices, weighted: bool) -> None:
        self.nodes: dict[Node, Term] = {}
        self.unweighted: dict[int, Term] = {}
        self._weighted = weighted
        self._sizes, self._starts = bins.tolist(), np.cumsum(bins) - bins

    def add_row(self, row: int, gradients: Term) -> None:
        """Take in one sample."""
        if self._weighted:
            self.unweighted[row] = gradients
        else:
            number = int(self._starts.searchsorted(row, "right")) - 1
            self.add(Node(number, row - int(self._starts[number]), 1), gradients)

    def add(self, node: Node, term: Term) -> None:
        """Take in a partial sum, and add it to its neighbours as far up as they are here."""
        number, first, width = node
        size = self._sizes[number]
        while width < size:
            if first ^ width < size:
                other = self.nodes.pop(Node(number, first ^ width, width), None)
                if other is None:
                    break
                term += other
            first, width = first & ~width, 2 * width
        self.nodes[Node(number, first, width)] = term

    def absorb(self, other: Sums) -> None:
        """Take in all that another group holds."""
        self.unweighted |= other.unweighted
        while other.nodes:
            self.add(*other.nodes.popitem())

    def weigh(self, weights: Array | None) -> None:
        """Sum the rows that were kept apart. `weights` has one for each row and output."""
        self._weighted = False
        for row in sorted(self.unweighted):
            term = self.unweighted.pop(row)
            assert weights is not None
            self.add_row(row, term if isinstance(term, float) else weights[row][..., None] * term)

    def exchange(self, post: Post, rank: int, root: int, rank_of: Callable[[int], int]) -> None:
        """Complete the sums with the other groups that hold some, and leave them at `root`.

        Args:
            post: For the messages.
            rank: This rank.
            root: The rank that gets the sums.
            rank_of: The rank that has solved a row.
        """
        sends: list[Any] = []
        while True:
            for node in list(self.nodes):
                parent = int(self._starts[node.bin]) + (node.first & ~node.width)
                target = root if self._is_whole(node) else rank_of(parent)
                if target != rank:
                    sends.append(post.begin((node, self.nodes.pop(node)), target, Tag.SUM))
            whole = sum(map(self._is_whole, self.nodes))
            if whole == len(self._sizes) if rank == root else not self.nodes:
                return post.finish(sends)
            message = hurry(lambda: post.poll(Tag.SUM))
            assert message is not None
            self.add(*message[1])

    def totals(self) -> list[Term]:
        """The sum of each bin, once all are whole and here."""
        assert len(self.nodes) == len(self._sizes) and all(map(self._is_whole, self.nodes))
        return [self.nodes.pop(node) for node in sorted(self.nodes)]

    def _is_whole(self, node: Node) -> bool:
        return node.width >= self._sizes[node.bin]
