"""Any number of readings, as a bounded number of sensors that stand still.

A *cell* is a set of states that some reading is interpolated from, and these are its *corners*. An orthogonal change
turns a cell's whitened readings into at most one for each corner, which say all about the states, and a remainder,
which is pure noise and counts only in the likelihood. So a cell needs no more *seats* than it has corners, and the
seats are the sensors that a filter is planned on.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dkf_mpi.arrays import Floats, Ints, Sparse, distinct, entry_rows, offsets, spans
from dkf_mpi.models.covariance import Diagonal
from dkf_mpi.models.draws import Sampler, normal

_MIXER = 0x9E3779B97F4A7C15 >> 1


class Seated(NamedTuple):
    """The seats that are taken, in rising order, and what each reads."""

    seats: Ints
    weights: Floats  # seats × corners
    values: Floats
    #: the sum of the remainder's squares, for each cell in `crowded`
    crowded: Ints
    remainders: Floats


@dataclass(frozen=True)
class Cells:
    """As a matrix, it has an entry wherever a seat may read a state."""

    #: a row for each cell, rising, and filled up with -1
    corners: Ints
    #: where each cell's seats start, and then their number
    first_seat: Ints
    states: int

    @property
    def shape(self) -> tuple[int, int]:
        return int(self.first_seat[-1]), self.states

    def rows(self, index: Ints) -> Sparse:
        return self.matrix(self.of_seats(index), np.ones((len(index), self.corners.shape[1])))

    def readers(self, states: Ints) -> Ints:
        cells = self.touching(states)
        return spans(self.first_seat[cells], self.first_seat[cells + 1])

    def of_seats(self, seats: Ints) -> Ints:
        return self._of_seats[seats]

    def touching(self, states: Ints) -> Ints:
        """The cells that have any of these states as a corner."""
        return distinct(self._of_states[states].indices)

    def matrix(self, cells: Ints, weights: Floats) -> Sparse:
        """A row over the states for each row of weights at a cell's corners."""
        corners = self.corners[cells]
        stored = (corners >= 0) & (weights != 0)
        parts = weights[stored], corners[stored], offsets(stored.sum(axis=1))
        return sp.csr_array(parts, shape=(len(cells), self.states))

    def seated(self, cells: Ints, weights: Floats, values: Floats) -> Seated:
        """From readings of one variance, in the order of their cells. Where they fit, they sit as they are."""
        first = np.flatnonzero(np.diff(cells, prepend=-1))
        counts = np.diff(first, append=len(cells))
        room = self.first_seat[cells[first] + 1] - self.first_seat[cells[first]]
        crowded = counts > room
        table = np.column_stack([weights, values])
        triangles = _triangles(table[np.repeat(crowded, counts)], counts[crowded])
        taken = np.minimum(counts, room)
        table = table[spans(first, first + taken)]
        table[np.repeat(crowded, taken)] = triangles[np.arange(table.shape[1]) < room[crowded, None]]
        start = self.first_seat[cells[first]]
        remainders = triangles[:, -1, -1] ** 2
        return Seated(spans(start, start + taken), table[:, :-1], table[:, -1], cells[first[crowded]], remainders)

    def names(self, seats: Ints) -> Ints:
        """A number for each seat that stays the same when other cells are added."""
        cells = self.of_seats(seats)
        names = seats - self.first_seat[cells]
        for corners in self.corners[cells].T:
            names = np.where(corners < 0, names, (names + 1) * _MIXER + corners)
        return names & (2**62 - 1)

    @cached_property
    def _of_seats(self) -> Ints:
        return np.repeat(np.arange(len(self.corners)), np.diff(self.first_seat))

    @cached_property
    def _of_states(self) -> Sparse:
        return self.matrix(np.arange(len(self.corners)), np.ones(self.corners.shape, bool)).T.tocsr()


class SeatNoise(Diagonal):
    """One variance for all seats. Their draws do not change when readings are appended to a run's."""

    def __init__(self, cells: Cells, variance: float) -> None:
        super().__init__(np.broadcast_to(variance, cells.shape[0]))
        self._cells = cells

    def sampler(self, index: Ints) -> Sampler:
        names = self._cells.names(index)
        return lambda key: np.sqrt(self.variance[index]) * normal(key, names)


def by_corners(H: Sparse) -> tuple[Ints, Floats]:
    """Each row's columns and its entries, filled up with -1 and 0."""
    H.sort_indices()
    rows = entry_rows(H)
    places = rows, np.arange(H.nnz) - H.indptr[rows]
    shape = H.shape[0], int(np.diff(H.indptr).max(initial=1))
    corners = np.full(shape, -1, np.int32 if H.shape[1] < 2**31 else np.int64)
    corners[places] = H.indices
    weights = np.zeros(shape)
    weights[places] = H.data
    return corners, weights


def _triangles(table: Floats, counts: Ints) -> Floats:
    """R of the QR factorisation of each run of rows, by modified Gram-Schmidt.

    That gives as good an R as reflections do, whatever the rank (Björck and Paige, 1992).
    """
    width = table.shape[1]
    R = np.zeros((len(counts), width, width))
    first = offsets(counts)[:-1]
    columns = np.ascontiguousarray(table.T)
    for at in range(width if len(counts) else 0):
        length = R[:, at, at] = np.sqrt(np.add.reduceat(columns[at] ** 2, first))
        unit = columns[at] / np.repeat(np.where(length > 0, length, 1), counts)
        for later in range(at + 1, width):
            R[:, at, later] = np.add.reduceat(unit * columns[later], first)
            columns[later] -= unit * np.repeat(R[:, at, later], counts)
    return R
