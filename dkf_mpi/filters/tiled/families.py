"""Where the families' covariances lie in a rank's packed array: a lower triangle each, row by row."""

from collections.abc import Iterator
from functools import cached_property, lru_cache

import numpy as np
import scipy.sparse as sp

from dkf_mpi.arrays import Floats, Ints, Sparse, offsets, pieces, with_columns
from dkf_mpi.decomposition.patches import TiledSubsystem
from dkf_mpi.models.covariance import Covariance

_TILES_A_PIECE = 16


@lru_cache(maxsize=64)
def triangle(size: int) -> tuple[Ints, Ints]:
    return np.tril_indices(size)


class Families:
    """The owned tiles' come first, and then the ghosts'. Nothing here is collective."""

    def __init__(self, subsystem: TiledSubsystem) -> None:
        self._subsystem = subsystem
        self._own = range(subsystem.own_tiles)
        sizes = subsystem.family_sizes
        self.starts = offsets(sizes * (sizes + 1) // 2)
        self.own_entries = int(self.starts[subsystem.own_tiles])
        collars = sizes - subsystem.tile_sizes
        #: how many of each family's entries lie within its collar, and so belong to earlier tiles
        self._collar_entries = collars * (collars + 1) // 2
        self._tile_of_owned = tile = subsystem.tile_of[subsystem.owned]
        row = np.arange(len(tile)) - offsets(subsystem.tile_sizes)[tile] + collars[tile]
        #: where the owned states' variances lie
        self.diagonal = self.starts[tile] + row * (row + 3) // 2

    def evaluate(self, covariance: Covariance, packed: Floats) -> Floats:
        """Fills the owned families."""
        for tile in self._own:
            family = self._subsystem.family(tile)
            self._of(packed, tile)[:] = covariance.block(family, family)[self._triangle(tile)]
        return packed

    def variances_of(self, packed: Floats, tile: int) -> Floats:
        return self._of(packed, tile)[np.equal(*self._triangle(tile))]

    def count(self) -> int:
        """Of the entries that `values` gives."""
        return self.own_entries - int(self._collar_entries[self._own].sum())

    def places(self) -> Iterator[tuple[Ints, Ints]]:
        for part in pieces(len(self._own), _TILES_A_PIECE):
            pairs = [
                self._subsystem.family(tile)[np.array(self._triangle(tile))[:, self._collar_entries[tile] :]]
                for tile in self._own[part]
            ]
            rows, columns = np.concatenate(pairs, axis=1)
            yield rows, columns

    def values(self, packed: Floats) -> Iterator[Floats]:
        """Each tile against its family."""
        for part in pieces(len(self._own), _TILES_A_PIECE):
            yield np.concatenate([self._of(packed, tile)[self._collar_entries[tile] :] for tile in self._own[part]])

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
        tile = self._tile_of_owned[self._subsystem.layout.find(first)]
        row = self._positions[tile, first] - 1
        column = self._positions[tile, second] - 1
        inside = (column >= 0) & (column < row)
        at = self.starts[tile] + row * (row + 1) // 2 + column * inside
        return np.where(inside, packed[at], np.nan)

    def conditionals(self, packed: Floats) -> Sparse:
        """Each owned tile's W, with a column for each state."""
        states = self._subsystem.layout.size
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
        subsystem = self._subsystem
        starts = subsystem.family_starts[: subsystem.own_tiles + 1]
        places = np.arange(starts[-1]) - np.repeat(starts[:-1], np.diff(starts)) + 1
        parts = places, subsystem.family_states[: starts[-1]], starts
        return sp.csr_array(parts, shape=(len(starts) - 1, subsystem.layout.size), copy=True).sorted_indices()

    def _of(self, packed: Floats, tile: int) -> Floats:
        return packed[self.starts[tile] : self.starts[tile + 1]]

    def _triangle(self, tile: int) -> tuple[Ints, Ints]:
        return triangle(int(self._subsystem.family_sizes[tile]))
