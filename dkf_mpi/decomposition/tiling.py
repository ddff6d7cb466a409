"""Tiles and patches. Tiles are numbered in the order of conditioning; no number depends on the ranks."""

import math
from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np

from dkf_mpi.arrays import Ints, Sparse, distinct, members, offsets, restricted
from dkf_mpi.models.grid import Grid
from dkf_mpi.parallel.routing import placed
from dkf_mpi.parallel.spread import spread
from dkf_mpi.parallel.team import Team


class Tiling(Protocol):
    patches: int

    def tile_of(self, states: Ints) -> Ints: ...

    def patch_of(self, tiles: Ints) -> Ints: ...

    def states_in(self, first: int, last: int) -> Ints:
        """The states of a run of patches."""

    def halve(self, tiles: Ints) -> tuple[Ints, Ints]:
        """Two parts with a short border, of all tiles or of an earlier part."""


class GridTiling:
    """Boxes in C order, found by arithmetic, so that no rank holds a table of all states."""

    def __init__(self, grid: Grid, tile: int, patch: int) -> None:
        self._grid = grid
        self._tiles = box_counts(grid.shape, tile)
        tiles_a_patch = patch * math.prod(self._tiles) / math.prod(grid.shape)
        self._patches = box_counts(self._tiles, tiles_a_patch)
        self.patches = math.prod(self._patches)

    def occupied_tiles(self) -> int:
        if self._grid.mask is None:
            return math.prod(self._tiles)
        return len(distinct(self.tile_of(np.arange(self._grid.size))))

    def tile_of(self, states: Ints) -> Ints:
        return _box_of(self._grid.subscripts(states), self._grid.shape, self._tiles)

    def patch_of(self, tiles: Ints) -> Ints:
        return _box_of(np.unravel_index(tiles, self._tiles), self._tiles, self._patches)

    def states_in(self, first: int, last: int) -> Ints:
        cells = [np.zeros(0, np.int64)]
        for patch in range(first, last):
            sides = []
            for at, patches, tiles, size in zip(
                np.unravel_index(patch, self._patches),
                self._patches,
                self._tiles,
                self._grid.shape,
                strict=True,
            ):
                tile_bounds = (-(-int(edge) * tiles // patches) for edge in (at, at + 1))
                sides.append(np.arange(*(-(-edge * size // tiles) for edge in tile_bounds)))
            cells.append(np.ravel_multi_index(np.ix_(*sides), self._grid.shape).ravel())
        states = self._grid.states(np.concatenate(cells))
        return states[states >= 0]

    def halve(self, tiles: Ints) -> tuple[Ints, Ints]:
        along = max(np.unravel_index(tiles, self._tiles), key=np.ptp)
        before = np.cumsum(np.bincount(along))[:-1]
        earlier = along <= np.argmin(np.abs(before - len(tiles) / 2))
        return tiles[earlier], tiles[~earlier]


def box_counts(shape: Sequence[int], volume: float) -> tuple[int, ...]:
    """How many boxes of about this volume, as near to cubes as the shape allows, lie along each axis."""
    counts = [1] * len(shape)
    for done, axis in enumerate(np.argsort(shape, kind="stable")):
        side = max(volume, 1) ** (1 / (len(shape) - done))
        counts[axis] = min(shape[axis], max(1, round(shape[axis] / side)))
        volume /= shape[axis] / counts[axis]
    return tuple(counts)


def _box_of(subscripts: Sequence[Ints], shape: Sequence[int], counts: Sequence[int]) -> Ints:
    along = tuple(at * count // size for at, size, count in zip(subscripts, shape, counts, strict=True))
    return np.ravel_multi_index(along, counts)


#: Splits states into so many parts, in order.
Splitter = Callable[[Ints, int], list[Ints]]


class ListedTiling:
    """From each state's tile, and each tile's patch."""

    def __init__(self, tile_of: Ints, patch_of: Ints) -> None:
        self._tile_of = tile_of
        self._patch_of = patch_of
        self.patches = int(patch_of.max()) + 1
        self._members = members(patch_of[tile_of], self.patches)

    def tile_of(self, states: Ints) -> Ints:
        return self._tile_of[states]

    def patch_of(self, tiles: Ints) -> Ints:
        return self._patch_of[tiles]

    def states_in(self, first: int, last: int) -> Ints:
        return self._members.indices[self._members.indptr[first] : self._members.indptr[last]].astype(np.int64)

    def halve(self, tiles: Ints) -> tuple[Ints, Ints]:
        return tiles[: len(tiles) // 2], tiles[len(tiles) // 2 :]


class SpreadTiling:
    """Making one is collective, from the tiles of the ranks' runs of patches. Only the patches' limits are global."""

    def __init__(self, team: Team, patches: list[list[Ints]]) -> None:
        none = np.zeros(0, np.int64)
        tiles = [tile for patch in patches for tile in patch]
        counts = np.array([[len(patch), sum(map(len, patch))] for patch in patches], np.int64).reshape(-1, 2)
        self._first_tiles, self._starts = map(offsets, team.allgatherv(counts).T)
        self.patches = len(self._starts) - 1
        numbers = np.repeat(team.exclusive_scan(len(tiles)) + np.arange(len(tiles)), list(map(len, tiles)) or none)
        self._tile_of = spread(team, placed(team, int(self._starts[-1]), np.concatenate([none, *tiles]), numbers))
        self._states = spread(team, np.concatenate([none, *(np.sort(np.concatenate(patch)) for patch in patches)]))

    def tile_of(self, states: Ints) -> Ints:
        return self._tile_of[states]

    def patch_of(self, tiles: Ints) -> Ints:
        return np.searchsorted(self._first_tiles, tiles, side="right") - 1

    def states_in(self, first: int, last: int) -> Ints:
        return self._states[self._starts[first] : self._starts[last]]

    def halve(self, tiles: Ints) -> tuple[Ints, Ints]:
        return tiles[: len(tiles) // 2], tiles[len(tiles) // 2 :]


def by_graph(graph: Sparse) -> Splitter:
    def split(states: Ints, parts: int) -> list[Ints]:
        if parts == 1:
            return [states]
        edges = restricted(graph[states], states)
        edges.setdiag(False)
        edges.eliminate_zeros()
        groups = members(metis_labels(edges, parts), parts)
        return [part for part in np.split(states[groups.indices], groups.indptr[1:-1]) if len(part)]

    return split


def metis_labels(edges: Sparse, parts: int, weights: Ints | None = None) -> Ints:
    """Each vertex's part. With the vertices' weights, the edges' count too."""
    import pymetis

    adjacency = pymetis.CSRAdjacency(edges.indptr.astype(np.int64), edges.indices.astype(np.int64))
    weighted = {} if weights is None else {"vweights": weights, "eweights": edges.data.astype(np.int64)}
    _, labels = pymetis.part_graph(parts, adjacency, recursive=True, options=pymetis.Options(seed=1), **weighted)
    return np.asarray(labels)
