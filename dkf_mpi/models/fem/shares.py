"""A mesh while it is being made: each rank has an even run of its nodes and of its cells. All here is collective.

Nodes and cells are numbered as scikit-fem would number them on one rank.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from dkf_mpi.arrays import Floats, Ints, distinct
from dkf_mpi.parallel.indexed import located
from dkf_mpi.parallel.layout import even_runs
from dkf_mpi.parallel.routing import answered, evened, looked_up
from dkf_mpi.parallel.team import Team

SIDES = (("left", "right"), ("bottom", "top"), ("front", "back"))

#: By dimension: the corners at the ends of each edge of a simplex.
_EDGES = {1: [(0, 1)], 2: [(0, 1), (1, 2), (0, 2)], 3: [(0, 1), (1, 2), (0, 2), (0, 3), (1, 3), (2, 3)]}
#: The children of a simplex, by their places among its corners and then its edges' midpoints.
_CHILDREN: dict[int, list[tuple[int, ...]]] = {
    1: [(0, 2), (2, 1)],
    2: [(0, 3, 5), (1, 3, 4), (2, 5, 4), (3, 4, 5)],
    3: [(0, 4, 6, 7), (1, 4, 5, 8), (2, 5, 6, 9), (3, 7, 8, 9)],
}
#: A tetrahedron leaves an octahedron: each of its diagonals, with the other two corners of the four children round it.
_DIAGONALS = {
    (6, 8): [(4, 5), (4, 7), (5, 9), (7, 9)],
    (5, 7): [(4, 8), (8, 9), (9, 6), (6, 4)],
    (4, 9): [(5, 8), (8, 7), (7, 6), (6, 5)],
}
#: The simplices of a box's cell. A corner is written by the axes along which it is the far one.
_IN_A_BOX: dict[int, list[tuple[str, ...]]] = {
    1: [("", "x")],
    2: [("", "y", "xy"), ("", "x", "xy")],
    3: [("", one, two, "xyz") for one, two in zip("yyxzxz", ("yz", "xy", "xy", "yz", "xz", "xz"), strict=True)],
}
#: The axes of a box from the slowest to the fastest, in the order of its cells and facets.
_BOX_ORDER = {1: [0], 2: [0, 1], 3: [2, 0, 1]}


@dataclass(frozen=True)
class MeshShare:
    team: Team
    size: int  # the number of all nodes
    nodes: Floats
    cells: Ints
    tags: dict[str, Ints]  # whole, since a boundary is small
    #: for each refinement so far, a run of the edges that it halved
    halved: tuple[Ints, ...] = ()

    @property
    def dimension(self) -> int:
        return self.nodes.shape[1]

    def points(self, index: Ints) -> Floats:
        return looked_up(self.team, self.size, self.nodes, index)

    def degenerate_cells(self) -> tuple[Ints, Ints]:
        """Their numbers and their nodes."""
        corners = self.points(self.cells)
        edges = corners[:, 1:] - corners[:, :1]
        bad = np.flatnonzero(~(np.abs(np.linalg.det(edges)) > 1e-10 * np.linalg.norm(edges, axis=2).prod(axis=1)))
        first = self.team.exclusive_scan(len(self.cells))
        return self.team.allgatherv(first + bad), self.team.allgatherv(self.cells[bad])

    def refined(self) -> "MeshShare":
        """Each edge halved. The old nodes keep their numbers."""
        team = self.team
        cells = np.sort(self.cells, axis=1) if self.dimension == 2 else self.cells
        if self.dimension == 1:
            edges = cells
            midpoints = self.size + team.exclusive_scan(len(cells)) + np.arange(len(cells))[:, None]
            tags = self.tags
        else:
            numbering = _Midpoints(team, self.size, cells[:, _EDGES[self.dimension]])
            edges = numbering.edges
            midpoints = numbering.of_cells
            tags = {tag: numbering.split(facets) for tag, facets in self.tags.items()}
        nodes = evened(team, self.nodes, self.points(edges).mean(axis=1))
        children = evened(team, *self._children(np.hstack([cells, midpoints])))
        return MeshShare(team, team.integer_sum(len(nodes)), nodes, children, tags, (*self.halved, edges))

    def _children(self, nodes: Ints) -> list[Ints]:
        """In blocks, from each cell's corners and midpoints."""
        if self.dimension == 1:
            return [nodes[:, _CHILDREN[1]].reshape(-1, 2)]
        blocks = [nodes[:, child] for child in _CHILDREN[self.dimension]]
        if self.dimension == 2:
            return [np.sort(block, axis=1) for block in blocks]
        middles = self.points(self.cells)[:, :, :2][:, _EDGES[3]].mean(axis=2)  # scikit-fem measures in x and y
        a, b, c = (np.sum((middles[:, one - 4] - middles[:, two - 4]) ** 2, axis=1) for one, two in _DIAGONALS)
        shortest = (a < b) & (a < c), (a >= b) & (b < c), (a >= c) & (b >= c)
        for turn in range(4):
            for (diagonal, others), chosen in zip(_DIAGONALS.items(), shortest, strict=True):
                blocks.append(nodes[chosen][:, diagonal + others[turn]])
        return blocks


class _Midpoints:
    """They follow the nodes, in the order of their edges' ends. An edge belongs to the owner of its first end."""

    def __init__(self, team: Team, size: int, ends: Ints) -> None:
        self._team = team
        self._size = size
        keys = self._keys(ends)
        wanted = distinct(keys)
        numbers = answered(team, even_runs(team, size).owner(wanted // size), wanted, self._number)
        self.of_cells = numbers[np.searchsorted(wanted, keys)]
        self.edges = np.column_stack(np.divmod(self._own, size))

    def split(self, facets: Ints) -> Ints:
        """Facets that all ranks have."""
        at, found = located(self._own, self._keys(facets[:, _EDGES[facets.shape[1] - 1]]).ravel())
        midpoints = self._team.allreduce(np.where(found, self._first + at, 0)).reshape(len(facets), -1)
        if facets.shape[1] == 2:
            (a, b), (ab,) = facets.T, midpoints.T
            return np.hstack([[a, ab], [ab, b]]).T
        (a, b, c), (ab, bc, ca) = facets.T, midpoints.T
        return np.hstack([[a, ab, ca], [b, bc, ab], [c, ca, bc], [ab, bc, ca]]).T

    def _keys(self, ends: Ints) -> Ints:
        one, other = np.moveaxis(ends, -1, 0)
        return np.minimum(one, other) * self._size + np.maximum(one, other)

    def _number(self, keys: Ints) -> Ints:
        self._own = distinct(keys)
        self._first = self._size + self._team.exclusive_scan(len(self._own))
        return self._first + np.searchsorted(self._own, keys)


def box_share(team: Team, bounds: list[list[float]], counts: list[int]) -> MeshShare:
    """An interval, rectangle or box, with its nodes in C order and its sides tagged."""
    axes = [np.linspace(low, high, count + 1) for (low, high), count in zip(bounds, counts, strict=True)]
    shape = np.add(counts, 1)
    order = _BOX_ORDER[len(counts)]
    size = math.prod(shape.tolist())
    at = np.unravel_index(even_runs(team, size).owned, shape)
    nodes = np.column_stack([axis[along] for axis, along in zip(axes, at, strict=True)])
    names = "xyz"[: len(counts)]
    steps = np.array([[[name in far for name in names] for far in each] for each in _IN_A_BOX[len(counts)]], np.int64)
    cells = even_runs(team, len(steps) * math.prod(counts)).owned
    kind, *box = np.unravel_index(cells, [len(steps), *np.take(counts, order)])
    corners = np.column_stack(box)[:, None, np.argsort(order)] + steps[kind]
    sides = itertools.product(range(len(counts)), (0, 1))
    tags = {SIDES[axis][end]: _side(shape, steps, axis, end) for axis, end in sides}
    return MeshShare(team, size, nodes, _numbered(corners, shape), tags)


def _side(shape: Ints, steps: Ints, axis: int, end: int) -> Ints:
    """The facets on one side of a box with so many nodes along its axes."""
    dimension = len(shape)
    order = _BOX_ORDER[dimension]
    boxes = np.indices(np.where(np.arange(dimension) == axis, 1, shape - 1).tolist()).reshape(dimension, -1).T
    boxes[:, axis] = end * (shape[axis] - 2)
    faces = [on_side for each in steps if len(on_side := each[each[:, axis] == end]) == dimension]
    corners = np.concatenate([boxes[:, None] + face for face in faces])
    facets = np.sort(_numbered(corners[..., order], shape[order]), axis=1)
    in_order = np.stack(np.unravel_index(facets[np.lexsort(facets.T[::-1])], shape[order]), axis=-1)
    return _numbered(in_order[..., np.argsort(order)], shape)


def _numbered(subscripts: Ints, shape: Ints) -> Ints:
    return np.ravel_multi_index(tuple(np.moveaxis(subscripts, -1, 0)), shape)
