"""Which states each value of a user's function reads, with colours for finding its derivatives.

States of one colour are never read together, so one difference gives all their derivatives (Curtis, Powell and
Reid, 1974).
"""

import itertools
import math
from functools import cached_property
from typing import Protocol

import numpy as np
import scipy.sparse as sp

from dkf_mpi.arrays import Ints, Sparse, distinct, row_indices
from dkf_mpi.models.grid import Grid
from dkf_mpi.models.operators import Readout, StoredMatrix


class Pattern(Readout, Protocol):
    def colours(self, states: Ints) -> Ints: ...


class StoredPattern(StoredMatrix):
    def colours(self, states: Ints) -> Ints:
        return self._colours[states]

    @cached_property
    def _colours(self) -> Ints:
        """Each state in turn takes the first colour that none of its readers has yet."""
        readers = self._transposed
        used = [0] * self.shape[0]  # the colours that each row reads, as bits
        colours = np.empty(self.shape[1], np.int64)
        for state in range(self.shape[1]):
            rows = row_indices(readers, state).tolist()
            taken = 0
            for row in rows:
                taken |= used[row]
            free = ~taken & (taken + 1)
            colours[state] = free.bit_length() - 1
            for row in rows:
                used[row] |= free
        return colours


class Stencil:
    """Each state reads all fields within `reach` cells along every axis. It is found by arithmetic."""

    def __init__(self, grid: Grid, fields: int, reach: int) -> None:
        self._grid = grid
        self._fields = fields
        self._reach = reach
        self.shape = (fields * grid.size, fields * grid.size)

    def rows(self, index: Ints) -> Sparse:
        grid = self._grid
        at = grid.subscripts(index % grid.size)
        reaches = [min(self._reach, count - 1) for count in grid.shape]
        cells = []
        for shifts in itertools.product(*(range(-reach, reach + 1) for reach in reaches)):
            shifted = tuple(along + shift for along, shift in zip(at, shifts, strict=True))
            cells.append(np.ravel_multi_index(shifted, grid.shape, mode="wrap" if grid.periodic else "clip"))
        columns = np.hstack([np.column_stack(cells) + field * grid.size for field in range(self._fields)])
        parts = np.ones(columns.size, bool), columns.ravel(), np.arange(len(index) + 1) * columns.shape[1]
        matrix = sp.csr_array(parts, shape=(len(index), self.shape[1]))
        matrix.sum_duplicates()
        return matrix.astype(float)

    def readers(self, states: Ints) -> Ints:
        return distinct(self.rows(states).indices)

    def colours(self, states: Ints) -> Ints:
        grid = self._grid
        colours = states // grid.size
        for along, count in zip(grid.subscripts(states % grid.size), grid.shape, strict=True):
            # The axis is cut into runs that are no shorter than the stencil, so that the colours close round a ring.
            runs = max(count // (2 * self._reach + 1), 1)
            start = -(-(along * runs // count) * count // runs)
            in_run = along - start if grid.periodic else along % (2 * self._reach + 1)
            colours = colours * max(math.ceil(count / runs), 2 * self._reach + 1) + in_run
        return colours
