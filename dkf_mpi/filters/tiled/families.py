"""Where the families' covariances lie in a rank's packed array: a lower triangle each, row by row."""

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property, lru_cache
from typing import Protocol

import numpy as np
import scipy.sparse as sp

from dkf_mpi.arrays import Floats, Ints, Sparse, distinct, offsets, pieces, with_columns
from dkf_mpi.models.covariance import Covariance
from dkf_mpi.parallel.layout import Layout

_TILES_A_PIECE = 16
_SIZES_A_TRIANGLE = 128
#: The covariance of a family's members.
Block = Callable[[Ints], Floats]


_large_triangle = lru_cache(maxsize=8)(np.tril_indices)


def triangle(size: int) -> tuple[Ints, Ints]:
    """The row and the column of each packed entry. A smaller triangle is the start of a larger one."""
    rows, columns = _large_triangle(-(-size // _SIZES_A_TRIANGLE) * _SIZES_A_TRIANGLE)
    entries = size * (size + 1) // 2
    return rows[:entries], columns[:entries]


class Subsystem(Protocol):
    """A family ends with its tile. Members that are numbered past the states are knots."""

    layout: Layout
    nodes: int  # states and knots
    own_tiles: int
    tile_sizes: Ints
    knot_counts: Ints  # of the knots that lead each owned family
    family_sizes: Ints
    family_starts: Ints
    family_states: Ints

    def family(self, tile: int) -> Ints: ...


class Families:
    """The owned tiles' come first, and then the ghosts'. Nothing here is collective."""

    def __init__(self, subsystem: Subsystem) -> None:
        self._subsystem = subsystem
        self._states = subsystem.layout.size
        self._own = range(subsystem.own_tiles)
        sizes = subsystem.family_sizes
        self.starts = offsets(sizes * (sizes + 1) // 2)
        self.own_entries = int(self.starts[subsystem.own_tiles])
        self._collars = sizes - subsystem.tile_sizes
        tile, row, _ = self._members()
        owned = self._owned_members()
        #: where the owned states' variances lie
        self.diagonal = self.starts[tile[owned]] + row[owned] * (row[owned] + 3) // 2
        #: the owned tiles of states
        self._finest = distinct(tile[owned])
        self._knots = subsystem.knot_counts

    @cached_property
    def owned_places(self) -> Ints:
        """Where the owned states stand among all families' members."""
        return self._owned_members()

    def fill(self, block: Block, packed: Floats) -> Floats:
        """The owned families."""
        for tile in self._own:
            self._of(packed, tile)[:] = self._entries(block, tile)
        return packed

    def evaluate_sums(self, covariance: Covariance, weights: Sparse, packed: Floats) -> Floats:
        """The same where each member is a weighted sum of the states, with a row in `weights`."""
        return self.fill(lambda family: covariance.of_sums(weights[family]), packed)

    def distinct(self, block: Block) -> tuple[Floats, Ints]:
        """With equal families held once, as most on a grid are. Returns them, and where each family starts."""
        packed = np.empty(self.own_entries)  # only the pages that are written take memory
        starts = np.empty(len(self._own), np.int64)
        known: dict[int, int] = {}
        end = 0
        for tile in self._own:
            entries = self._entries(block, tile)
            start = known.setdefault(hash(entries.tobytes()), end)
            if start == end or not np.array_equal(entries, packed[start : start + len(entries)]):
                start = end
                end += len(entries)
                packed[start:end] = entries
            starts[tile] = start
        return packed[:end], starts

    def spelt_out(self, values: Floats, starts: Ints, tiles: Iterable[int]) -> Floats:
        """From what `distinct` gave, a whole packed array. Only these tiles are written, and take memory."""
        packed = np.zeros(self.starts[-1])
        for tile in tiles:
            family = self._of(packed, tile)
            family[:] = values[starts[tile] : starts[tile] + len(family)]
        return packed

    def variances_of(self, packed: Floats, tile: int) -> Floats:
        return self._of(packed, tile)[np.equal(*self._triangle(tile))]

    def states_and_variances(self, packed: Floats, tile: int) -> tuple[Ints, Floats]:
        """Of a family of states, without its knots."""
        family = self._subsystem.family(tile)
        return family[family < self._states], self.variances_of(packed, tile)[family < self._states]

    def variances_of_knots(self) -> Ints:
        """Where they lie, in every owned family."""
        tile, row, member = self._members()
        return (self.starts[tile] + row * (row + 3) // 2)[member >= self._states]

    def count(self) -> int:
        """Of the entries that `values` gives."""
        tiles = self._subsystem.tile_sizes[self._finest]
        collars = self._collars[self._finest] - self._knots[self._finest]
        return int(np.sum(tiles * collars + tiles * (tiles + 1) // 2))

    def places(self) -> Iterator[tuple[Ints, Ints]]:
        for part in pieces(len(self._finest), _TILES_A_PIECE):
            pairs = [
                self._subsystem.family(tile)[np.array(self._triangle(tile))[:, self._shown(tile)]]
                for tile in self._finest[part]
            ]
            rows, columns = np.concatenate(pairs, axis=1)
            yield rows, columns

    def values(self, packed: Floats) -> Iterator[Floats]:
        """Each tile of states against the states of its family."""
        for part in pieces(len(self._finest), _TILES_A_PIECE):
            yield np.concatenate([self._of(packed, tile)[self._shown(tile)] for tile in self._finest[part]])

    def scaled_entries(self, packed: Floats) -> Iterator[tuple[Floats, Floats]]:
        """Each family, with the products of standard deviations that give its entries a scale."""
        for tile in self._own:
            rows, columns = self._triangle(tile)
            deviation = np.sqrt(self.variances_of(packed, tile))
            yield self._of(packed, tile), deviation[rows] * deviation[columns]

    def held(self, packed: Floats, first: Ints, second: Ints) -> Floats:
        """The covariance of each owned state in `first` with an earlier member of its family; otherwise NaN."""
        if not len(first):
            return np.zeros(0)
        tile = np.searchsorted(self.starts, self.diagonal[self._subsystem.layout.find(first)], side="right") - 1
        row = self._positions[tile, first] - 1
        column = self._positions[tile, second] - 1
        inside = (column >= 0) & (column < row)
        at = self.starts[tile] + row * (row + 1) // 2 + column * inside
        return np.where(inside, packed[at], np.nan)

    def conditionals(self, packed: Floats) -> Sparse:
        """Each owned tile's W, with a column for each state and knot."""
        states = self._subsystem.nodes
        blocks = [sp.csr_array((0, states))]
        for tile in self._own:
            family = self._subsystem.family(tile)
            lower = np.zeros((len(family), len(family)))
            lower[self._triangle(tile)] = self._of(packed, tile)
            lower[np.diag_indices(len(family))] *= 1 + 1e-10
            inverse_root = np.tril(np.linalg.inv(np.linalg.cholesky(lower)))
            rows = sp.csr_array(inverse_root[-self._subsystem.tile_sizes[tile] :])
            blocks.append(with_columns(rows, family[rows.indices], states))
        return sp.vstack(blocks, format="csr")

    @cached_property
    def _positions(self) -> Sparse:
        """Owned tiles × states: where each stands in the tile's family, counted from 1."""
        tile, row, member = self._members()
        return sp.csr_array((row + 1, (tile, member)), shape=(len(self._own), self._subsystem.nodes)).sorted_indices()

    def _members(self) -> tuple[Ints, Ints, Ints]:
        """Of all owned families, end to end: each one's tile, its row in the family, and its number."""
        starts = self._subsystem.family_starts[: len(self._own) + 1]
        tile = np.repeat(np.arange(len(self._own)), np.diff(starts))
        return tile, np.arange(starts[-1]) - starts[tile], self._subsystem.family_states[: starts[-1]]

    def _owned_members(self) -> Ints:
        tile, row, member = self._members()
        return np.flatnonzero((row >= self._collars[tile]) & (member < self._states))

    def _shown(self, tile: int) -> slice | Ints:
        """The entries in the tile's rows, without the knots' columns. The collar's rows belong to earlier tiles."""
        collar = self._collars[tile]
        first = collar * (collar + 1) // 2
        if not self._knots[tile]:
            return slice(first, None)
        return first + np.flatnonzero(self._triangle(tile)[1][first:] >= self._knots[tile])

    def _entries(self, block: Block, tile: int) -> Floats:
        family = self._subsystem.family(tile)
        rows, columns = triangle(len(family))
        return block(family).take(rows * len(family) + columns)

    def _of(self, packed: Floats, tile: int) -> Floats:
        return packed[self.starts[tile] : self.starts[tile + 1]]

    def _triangle(self, tile: int) -> tuple[Ints, Ints]:
        return triangle(int(self._subsystem.family_sizes[tile]))
