"""Nested dissection (George, 1973) of a sparse symmetric matrix that is a sum over cliques.

Each branch of a bisection is a dense front. It eliminates the unknowns that no clique outside it holds, and
passes the rest on. Ranks own runs of leaves, and each other front goes with its last leaf.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dkf_mpi.arrays import Floats, Ints, Sparse, distinct, entry_rows, row_indices
from dkf_mpi.decomposition.bisection import Bisection
from dkf_mpi.parallel.layout import even_bounds
from dkf_mpi.parallel.team import Team, Transfer

#: That of a front's array, from its number of unknowns.
Shape = Callable[[int], tuple[int, ...]]


class Child(NamedTuple):
    number: int
    pivots: int
    slots: Ints  # where the unknowns that it passes on stand in its parent


@dataclass(frozen=True)
class Front:
    number: int
    unknowns: Ints  # in the order of their elimination
    pivots: int  # how many of them this front eliminates
    children: list[Child]


def front_owners(tree: Bisection, ranks: int) -> Ints:
    """Ascending, so that a rank's fronts are a run."""
    leaves = tree.leaf_bounds()
    return np.searchsorted(leaves[even_bounds(len(leaves) - 1, ranks)[1:]], tree.last)


class Dissection:
    """A rank's fronts. Every rank works out the whole tree, so making one is not collective."""

    def __init__(self, team: Team, tree: Bisection, cliques: Sparse) -> None:
        """`cliques` is fronts × unknowns. Within a front, pivots stand in the order of their numbers."""
        self._team = team
        self._owners = front_owners(tree, team.size)
        self._parents = tree.parents()
        holders = entry_rows(cliques)
        first = np.full(cliques.shape[1], tree.last[-1])
        last = np.zeros(cliques.shape[1], np.int64)
        np.minimum.at(first, cliques.indices, tree.first[holders])
        np.maximum.at(last, cliques.indices, tree.last[holders])
        eliminated_in = tree.smallest_over(first, last)
        sequence = np.argsort(eliminated_in, kind="stable").astype(np.intc)
        turn = np.argsort(sequence)

        #: of all fronts, on any rank
        self.pivots = np.bincount(eliminated_in, minlength=len(tree))
        self.sizes = np.empty(len(tree), np.int64)
        self.fronts: list[Front] = []
        passed_on: dict[int, Ints] = {}
        for number, halves in enumerate(tree.halves.tolist()):
            below = {half: passed_on.pop(half) for half in halves if half >= 0}
            turns = distinct(np.concatenate([turn[row_indices(cliques, number)], *below.values()]))
            self.sizes[number] = len(turns)
            passed_on[number] = turns[self.pivots[number] :]
            if self._owners[number] == team.rank:
                children = [
                    Child(half, int(self.pivots[half]), np.searchsorted(turns, rest).astype(np.intc))
                    for half, rest in below.items()
                ]
                self.fronts.append(Front(number, sequence[turns], int(self.pivots[number]), children))

        # A front that waits for no other rank goes first, or each rank would wait for the one before it.
        leaves = np.flatnonzero(tree.halves[:, 0] < 0)
        shared = self._owners[leaves[np.searchsorted(tree.first[leaves], tree.first)]] != self._owners
        self._turn = np.arange(len(tree)) + len(tree) * shared
        self._schedule = sorted(self.fronts, key=lambda front: self._turn[front.number])
        crossing = np.flatnonzero((self._owners != self._owners[self._parents]) & (self._parents >= 0))
        self._from_below = [int(child) for child in crossing if self._owners[self._parents[child]] == team.rank]
        self._from_above = [int(child) for child in crossing if self._owners[child] == team.rank]

    @property
    def largest_front(self) -> int:
        """On this rank."""
        return max((len(front.unknowns) for front in self.fronts), default=0)

    @property
    def neighbors(self) -> set[int]:
        return {*self._owners[self._from_below].tolist(), *self._owners[self._parents[self._from_above]].tolist()}

    def upwards(self, shape: Shape, work: Callable[[Front, list[Floats]], Floats]) -> None:
        """Collective. `work` makes a front's array from those of its children."""
        senders_order = sorted(self._from_below, key=lambda child: self._turn[child])
        post = _Post(self._team, {child: (self._owners[child], shape(self.sizes[child])) for child in senders_order})
        for front in self._schedule:
            made = work(front, [post.take(child.number) for child in front.children])
            if (parent := self._parents[front.number]) >= 0:
                post.give(front.number, self._owners[parent], made)
        post.close()

    def downwards(self, shape: Shape, work: Callable[[Front, Floats], list[Floats]]) -> None:
        """Collective. `work` completes the array that a front gets from its parent, and makes its children's."""
        senders_order = sorted(self._from_above, key=lambda child: -self._turn[self._parents[child]])
        expected = {child: (self._owners[self._parents[child]], shape(self.sizes[child])) for child in senders_order}
        post = _Post(self._team, expected)
        for front in reversed(self._schedule):
            is_root = self._parents[front.number] < 0
            given = np.empty(shape(len(front.unknowns))) if is_root else post.take(front.number)
            for child, made in zip(front.children, work(front, given), strict=True):
                post.give(child.number, self._owners[child.number], made)
        post.close()


class _Post:
    """Arrays on their way between fronts, on this rank or not. Between two ranks they arrive in the order sent."""

    def __init__(self, team: Team, expected: dict[int, tuple[int, tuple[int, ...]]]) -> None:
        self._team = team
        self._arrays: dict[int, Floats] = {key: np.empty(shape) for key, (_, shape) in expected.items()}
        self._arriving = {key: team.transfer({}, {int(rank): self._arrays[key]}) for key, (rank, _) in expected.items()}
        self._leaving: list[Transfer] = []

    def give(self, key: int, rank: int, array: Floats) -> None:
        if rank == self._team.rank:
            self._arrays[key] = array
        else:
            self._leaving.append(self._team.transfer({int(rank): array}, {}))

    def take(self, key: int) -> Floats:
        for transfer in self._leaving:
            transfer.advance()
        if key in self._arriving:
            self._arriving.pop(key).finish()
        return self._arrays.pop(key)

    def close(self) -> None:
        for transfer in self._leaving:
            transfer.finish()
