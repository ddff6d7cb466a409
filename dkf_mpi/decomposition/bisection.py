"""A binary tree over tiles. Each branch is a run of them, and comes after its two halves."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dkf_mpi.arrays import Ints

#: Splits two or more tiles into an earlier and a later part.
Halver = Callable[[Ints], tuple[Ints, Ints]]


@dataclass(frozen=True)
class Bisection:
    first: Ints
    last: Ints  # one past the branch's tiles
    halves: Ints  # branches × 2; -1 at a leaf

    def __len__(self) -> int:
        return len(self.first)

    def parents(self) -> Ints:
        """-1 at the root."""
        parents = np.full(len(self), -1)
        inner = np.flatnonzero(self.halves[:, 0] >= 0)
        parents[self.halves[inner]] = inner[:, None]
        return parents

    def pruned(self, most: float) -> "Bisection":
        """With each branch of at most so many tiles as a leaf."""
        parents = self.parents()
        sizes = self.last - self.first
        kept = (parents < 0) | (sizes[parents] > most)
        renumbered = np.cumsum(kept) - 1
        split = (sizes > most) & (self.halves[:, 0] >= 0)
        halves = np.where(split[:, None], renumbered[self.halves], -1)
        return Bisection(self.first[kept], self.last[kept], halves[kept])

    def leaf_bounds(self) -> Ints:
        """The tile at which each leaf starts, and then where the last ends."""
        return np.append(self.first[self.halves[:, 0] < 0], self.last[-1])

    def smallest_over(self, first: Ints, last: Ints) -> Ints:
        """The smallest branch that holds each run of tiles."""
        found = np.full(len(first), len(self) - 1)
        moving = np.arange(len(first))
        while len(moving):
            moving = moving[self.halves[found[moving], 0] >= 0]
            earlier, later = self.halves[found[moving]].T
            in_earlier = last[moving] <= self.last[earlier]
            fits = in_earlier | (first[moving] >= self.first[later])
            moving = moving[fits]
            found[moving] = np.where(in_earlier, earlier, later)[fits]
        return found


def bisect(tiles: Ints, halve: Halver) -> tuple[Ints, Bisection]:
    """The tiles in the order of the leaves, and the tree over their places in that order."""
    order: list[int] = []
    branches: list[tuple[int, int, int, int]] = []

    def grow(part: Ints) -> int:
        first = len(order)
        earlier = later = -1
        if len(part) == 1:
            order.append(int(part[0]))
        else:
            earlier, later = map(grow, halve(part))
        branches.append((first, len(order), earlier, later))
        return len(branches) - 1

    grow(tiles)
    table = np.array(branches)
    return np.array(order), Bisection(table[:, 0], table[:, 1], table[:, 2:])
