"""Tiles and patches. Tiles are numbered in the order of conditioning; no number depends on the ranks."""

import math
from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np

from dkf_mpi.arrays import Floats, Ints, Sparse, members, restricted
from dkf_mpi.models.grid import Grid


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
        self._tiles = _box_counts(grid.shape, tile)
        tiles_a_patch = patch * math.prod(self._tiles) / math.prod(grid.shape)
        self._patches = _box_counts(self._tiles, tiles_a_patch)
        self.patches = math.prod(self._patches)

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


def _box_counts(shape: Sequence[int], volume: float) -> tuple[int, ...]:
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

    @classmethod
    def bisected(cls, size: int, split: Splitter, tile: int, patch: int) -> "ListedTiling":
        """Patches, and the tiles within each, by recursive bisection."""
        tile_of = np.empty(size, np.int64)
        patch_of: list[int] = []
        for number, part in enumerate(split(np.arange(size), max(1, round(size / patch)))):
            for states in split(part, max(1, round(len(part) / tile))):
                tile_of[states] = len(patch_of)
                patch_of.append(number)
        return cls(tile_of, np.array(patch_of))

    def tile_of(self, states: Ints) -> Ints:
        return self._tile_of[states]

    def patch_of(self, tiles: Ints) -> Ints:
        return self._patch_of[tiles]

    def states_in(self, first: int, last: int) -> Ints:
        return self._members.indices[self._members.indptr[first] : self._members.indptr[last]].astype(np.int64)

    def halve(self, tiles: Ints) -> tuple[Ints, Ints]:
        return tiles[: len(tiles) // 2], tiles[len(tiles) // 2 :]


def by_coordinates(points: Floats) -> Splitter:
    def split(states: Ints, parts: int) -> list[Ints]:
        if parts == 1:
            return [states]
        here = points[states]
        order = states[np.lexsort(here.T[np.argsort(np.ptp(here, axis=0), kind="stable")])]
        cut = len(states) * (parts // 2) // parts
        return split(order[:cut], parts // 2) + split(order[cut:], parts - parts // 2)

    return split


def by_graph(graph: Sparse) -> Splitter:
    import pymetis

    def split(states: Ints, parts: int) -> list[Ints]:
        if parts == 1:
            return [states]
        edges = restricted(graph[states], states)
        edges.setdiag(False)
        edges.eliminate_zeros()
        adjacency = pymetis.CSRAdjacency(edges.indptr.astype(np.int64), edges.indices.astype(np.int64))
        labels = pymetis.part_graph(parts, adjacency, recursive=True, options=pymetis.Options(seed=1))[1]
        groups = members(np.asarray(labels), parts)
        return [part for part in np.split(states[groups.indices], groups.indptr[1:-1]) if len(part)]

    return split
