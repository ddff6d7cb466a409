"""The symbolic factorisation of one window: a tree of dense fronts over its cliques.

Clusters of cliques are merged in pairs, the pair with the smallest outer boundary first. A state is
eliminated when the last clique that holds it joins. Sets of states are Python integers used as bit sets.
"""

import heapq
from dataclasses import dataclass, field
from functools import reduce
from operator import or_

import numpy as np

from dkf_mpi.arrays import Flags, Ints, offsets

_MOVING_COST = 60  # of an entry of a front, in flops
_CALL_COST = 2e5


@dataclass(frozen=True)
class FrontTree:
    """Fronts come after their children. Within a front, states stand in the order of their elimination."""

    starts: Ints
    states: Ints
    pivots: Ints  # how many leading states each front eliminates
    parent: Ints  # -1 at the root
    front_of_clique: Ints

    @property
    def sizes(self) -> Ints:
        return np.diff(self.starts)


@dataclass
class _Front:
    pivots: int
    boundary: int
    cliques: list[int]
    children: list["_Front"] = field(default_factory=list)

    def absorb_small_children(self) -> None:
        for child in sorted(self.children, key=lambda front: front.pivots.bit_count()):
            mine = self.pivots.bit_count()
            theirs = child.pivots.bit_count()
            boundary = self.boundary.bit_count()
            if not theirs or cost(mine + theirs, boundary) < cost(mine, boundary) + cost(
                theirs, child.boundary.bit_count()
            ):
                self.children = [front for front in self.children if front is not child] + child.children
                self.pivots |= child.pivots
                self.cliques += child.cliques


def cost(pivots: int, boundary: int) -> float:
    """Of a front's factor and inverse together."""
    elimination = 2 * pivots**3 + 4 * pivots * pivots * boundary + 3 * pivots * boundary**2
    return elimination + _MOVING_COST * (pivots + boundary) ** 2 + _CALL_COST


def front_tree(membership: Flags, kept: int = 0) -> FrontTree:
    """`membership` is cliques × states, and every state is in some clique. The last `kept` are not eliminated."""
    order: list[tuple[_Front, int]] = []
    pending = [(_merge(membership, kept), -1)]
    while pending:  # depth first, then reversed
        front, above = pending.pop()
        pending += [(child, len(order)) for child in front.children]
        order.append((front, above))
    fronts = [front for front, _ in reversed(order)]
    last = len(order) - 1

    size = membership.shape[1]
    eliminated = [_states(front.pivots, size) for front in fronts]
    sequence = np.concatenate([*eliminated, np.arange(size - kept, size)])
    states = [
        np.concatenate([pivots, sequence[_flags(front.boundary, size)[sequence]]])
        for front, pivots in zip(fronts, eliminated, strict=True)
    ]
    front_of_clique = np.empty(len(membership), np.int64)
    for number, front in enumerate(fronts):
        front_of_clique[front.cliques] = number
    return FrontTree(
        offsets(np.array([len(part) for part in states])),
        np.concatenate(states),
        np.array([len(part) for part in eliminated]),
        np.array([last - above if above >= 0 else -1 for _, above in reversed(order)]),
        front_of_clique,
    )


def _merge(membership: Flags, kept: int) -> _Front:
    holders = membership.sum(axis=0)  # how many clusters hold each state
    holders[len(holders) - kept :] += 1
    alone = _bits(holders == 1)
    clusters = {c: _Front(bits & alone, bits & ~alone, [c]) for c, bits in enumerate(map(_bits, membership))}
    heap: list[tuple[int, int, int]] = []

    def offer(a: int, others: list[int]) -> None:
        mine = clusters[a].boundary
        twice = _bits(holders == 2)
        for b in others:
            if shared := mine & clusters[b].boundary:
                outer = (mine | clusters[b].boundary).bit_count() - (shared & twice).bit_count()
                heapq.heappush(heap, (outer, a, b))

    for a in clusters:
        offer(a, list(range(a)))
    number = len(clusters)
    while heap:
        _, a, b = heapq.heappop(heap)
        if a in clusters and b in clusters:
            first = clusters.pop(a)
            second = clusters.pop(b)
            shared = first.boundary & second.boundary
            holders -= _flags(shared, len(holders))
            pivots = shared & _bits(holders == 1)
            merged = _Front(pivots, (first.boundary | second.boundary) & ~pivots, [], [first, second])
            merged.absorb_small_children()
            others = list(clusters)
            clusters[number] = merged
            offer(number, others)
            number += 1
    parts = list(clusters.values())
    return parts[0] if len(parts) == 1 else _Front(0, reduce(or_, (part.boundary for part in parts)), [], parts)


def _bits(flags: Flags) -> int:
    return int.from_bytes(np.packbits(flags, bitorder="little").tobytes(), "little")


def _flags(bits: int, size: int) -> Flags:
    packed = np.frombuffer(bits.to_bytes((size + 7) // 8, "little"), np.uint8)
    return np.unpackbits(packed, count=size, bitorder="little").view(bool)


def _states(bits: int, size: int) -> Ints:
    return np.flatnonzero(_flags(bits, size))
