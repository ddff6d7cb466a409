"""How a grid falls to so many ranks, by arithmetic alone: their borders, and the fronts of the coarse levels."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from dkf_mpi.arrays import Floats, Ints
from dkf_mpi.decomposition.tiling import box_counts

_MOST_TILES = 2**22  # a larger grid is looked at in coarser tiles
_SECOND_ROUND = 4 / 3  # on a line of over two ranks, the inversion's third of the exchanges is repeated to confirm it
_COARSE_COLLAR, _COARSE_RING, _COARSE_BLOCK = 4.5, 3, 16  # of the knots' own families, as on a plane
_SLACK = 0.7


class Borders(NamedTuple):
    """Of each rank."""

    neighbors: Floats
    #: the states that it sends, once for each rank that reads them
    sent: Floats


class Branch(NamedTuple):
    """A box of the bisection. Its front lies on the last of its ranks."""

    first: int
    last: int
    low: tuple[float, ...]
    high: tuple[float, ...]

    def halves(self) -> tuple["Branch", "Branch"]:
        axis = self._longest_axis()
        middle = (self.first + self.last) // 2
        cut = self.low[axis] + (self.high[axis] - self.low[axis]) * (middle - self.first) / (self.last - self.first)
        earlier = self._replace(last=middle, high=(*self.high[:axis], cut, *self.high[axis + 1 :]))
        return earlier, self._replace(first=middle, low=(*self.low[:axis], cut, *self.low[axis + 1 :]))

    def cells(self, shape: list[int], margin: float = 0.0) -> float:
        """Those of the grid within it, once its inner faces are moved outwards by a margin."""
        sides = (
            (min(high + margin, size) if high < size else size) - (max(low - margin, 0) if low else 0)
            for low, high, size in zip(self.low, self.high, shape, strict=True)
        )
        return math.prod(max(side, 0) for side in sides)

    def _longest_axis(self) -> int:
        return int(np.argmax(np.subtract(self.high, self.low)))


def front_size(branch: Branch, shape: list[int], keys: Mapping[str, Any]) -> float:
    """Roughly: on each level, the nodes in a strip along the branch's inner faces and the cut between its halves."""
    halves = branch._replace(first=0, last=2).halves()

    def strip(width: float) -> float:
        return branch.cells(shape, width / 2) - sum(half.cells(shape, -width / 2) for half in halves)

    block = keys["block"]
    size = 0.0 if "ring" in keys else strip(keys["collar"] + 1)
    ring = keys.get("ring") or math.ceil(keys["halo"] / block ** (1 / len(shape)))
    hops = max(2 * ring, _COARSE_COLLAR)
    cells_a_node = 1
    for _ in range(keys["levels"] - 1):
        if branch.cells(shape) < _SLACK * keys["tile"] * cells_a_node:  # no family of the level below is in it
            break
        cells_a_node *= block
        size += 2 * strip(hops * cells_a_node ** (1 / len(shape))) / cells_a_node  # a knot, and its forecast
        block = min(block, _COARSE_BLOCK)
        hops = 2 * max(ring, _COARSE_RING)
    return size


def branches(shape: list[int], ranks: int) -> Iterator[list[Branch]]:
    """Depth by depth, down to those that lie on one rank."""
    row = [Branch(0, ranks, (0.0,) * len(shape), tuple(map(float, shape)))]
    while row:
        yield row
        row = [half for branch in row if branch.last - branch.first > 1 for half in branch.halves()]


def borders(shape: list[int], ranks: int, keys: Mapping[str, Any]) -> Borders:
    """`keys` are those of the filter. One without tiles gives each rank a run along a line."""
    if "tile" not in keys:
        sides = _inner_sides(ranks)
        sides *= _SECOND_ROUND if ranks > 2 and keys.get("inversion") == "schur" else 1
        return Borders(sides, sides)
    counts = box_counts(shape, max(keys["tile"], math.prod(shape) / _MOST_TILES))
    owners = _bisected(counts, ranks) if keys["levels"] > 1 else _in_runs(shape, counts, ranks, keys)
    sides = np.divide(shape, counts)
    depths = np.ceil(keys["halo"] / sides).astype(int)
    padded = np.pad(owners, [(depth, depth) for depth in depths], constant_values=-1)
    pairs = defaultdict(list)
    for shift in itertools.product(*(range(-depth, depth + 1) for depth in depths)):
        hops = sum((abs(steps) - 1) * side + 1 for steps, side in zip(shift, sides, strict=True) if steps)
        if hops <= keys["halo"]:
            starts = depths + shift
            readers = padded[tuple(slice(start, start + count) for start, count in zip(starts, counts, strict=True))]
            tiles = np.flatnonzero((readers != owners) & (readers >= 0))
            pairs[np.count_nonzero(shift) == 1].append(tiles * ranks + readers.flat[tiles])

    def count(found: list[Ints]) -> tuple[Ints, Ints]:
        tiles, readers = np.divmod(np.unique(np.concatenate(found)), ranks)
        senders = owners.flat[tiles]
        links = np.unique(senders * ranks + readers)
        return np.bincount(links // ranks, minlength=ranks), np.bincount(senders, minlength=ranks)

    across_faces = count(pairs[True])[0]
    touching, tiles = count(pairs[True] + pairs[False])
    true_sides = np.divide(shape, box_counts(shape, keys["tile"]))
    thinner = np.mean(np.ceil(keys["halo"] / true_sides) * true_sides / (depths * sides))
    # Some exchanges reach a rank that only touches a corner, and some do not.
    return Borders((across_faces + touching) / 2, tiles * sides.prod() * thinner)


def _in_runs(shape: list[int], counts: tuple[int, ...], ranks: int, keys: Mapping[str, Any]) -> Ints:
    """Each tile's rank, where ranks own runs of patches with equal work."""
    patches = box_counts(counts, keys["patch"] * math.prod(counts) / math.prod(shape))
    along = [np.arange(tiles) * count // tiles for tiles, count in zip(counts, patches, strict=True)]
    cores = [np.bincount(patch) * size / len(patch) for patch, size in zip(along, shape, strict=True)]
    windows = [sides + keys["halo"] * _inner_sides(len(sides)) for sides in cores]
    work = sum(reduce(np.multiply.outer, sides).ravel() ** 1.3 for sides in (cores, windows))
    owners = ((np.cumsum(work) - work / 2) * ranks / np.sum(work)).astype(np.int64)
    return owners.reshape(patches)[np.ix_(*along)]


def _inner_sides(count: int) -> Floats:
    """Of each of so many parts of a line."""
    parts = np.arange(count)
    return (parts > 0) + (parts < count - 1).astype(float)


def _bisected(counts: tuple[int, ...], ranks: int) -> Ints:
    owners = np.empty(counts, np.int64)
    for branch in itertools.chain.from_iterable(branches(list(counts), ranks)):
        if branch.last - branch.first == 1:
            owners[tuple(map(slice, map(round, branch.low), map(round, branch.high)))] = branch.first
    return owners
