"""Sparse matrices that give their rows on request."""

from functools import cached_property
from typing import Protocol

import numpy as np
import scipy.sparse as sp

from dkf_mpi.arrays import Floats, Ints, Sparse, distinct, entry_rows
from dkf_mpi.kernels import hashing
from dkf_mpi.models.geometry import Geometry
from dkf_mpi.parallel.indexed import KeptRows


class Operator(Protocol):
    @property
    def shape(self) -> tuple[int, int]: ...

    def rows(self, index: Ints) -> Sparse:
        """Those rows, with global column numbers."""


class Readout(Operator, Protocol):
    """An observation matrix."""

    def readers(self, states: Ints) -> Ints:
        """The rows that have an entry at any of these states."""


class StoredMatrix:
    """A matrix that the user gave. A large one is spread over the ranks, and then so may its transpose be."""

    def __init__(self, matrix: Sparse | KeptRows, transposed: Sparse | KeptRows | None = None) -> None:
        self.is_spread = isinstance(matrix, KeptRows)
        self._rows: Sparse = matrix if self.is_spread else sp.csr_array(matrix)
        self.shape: tuple[int, int] = self._rows.shape
        if transposed is not None:
            self._transposed = transposed

    @cached_property
    def matrix(self) -> Sparse:
        """The whole."""
        return self._rows[:] if self.is_spread else self._rows

    def rows(self, index: Ints) -> Sparse:
        if not self.is_spread and len(index) == self.shape[0] and np.array_equal(index, np.arange(len(index))):
            return self._rows.copy()  # four times as quick
        return self._rows[index]

    def readers(self, states: Ints) -> Ints:
        return distinct(self._transposed[states].indices)

    @cached_property
    def _transposed(self) -> Sparse:
        return self.matrix.T.tocsr()


class Identity:
    def __init__(self, size: int) -> None:
        self.shape = (size, size)

    def rows(self, index: Ints) -> Sparse:
        return sp.csr_array((np.ones(len(index)), index.copy(), np.arange(len(index) + 1)), (len(index), self.shape[1]))


def combined(*terms: tuple[float, Operator]) -> StoredMatrix:
    """The sum of these multiples. It is spread if any of them is."""
    shape = terms[0][1].shape

    def rows(index: Ints) -> Sparse:
        first, *others = (factor * operator.rows(index) for factor, operator in terms)
        return sum(others, first)

    if any(isinstance(operator, StoredMatrix) and operator.is_spread for _, operator in terms):
        return StoredMatrix(KeptRows(shape, rows))
    return StoredMatrix(rows(np.arange(shape[0])))


class RandomSites:
    """Sensors that each read one state, at distinct random places in a run of the states."""

    def __init__(self, count: int, states: int, key: int, among: range | None = None) -> None:
        self.shape = (count, states)
        self._key = key
        self._among = among or range(states)

    def rows(self, index: Ints) -> Sparse:
        sites = hashing.permute(self._key, np.ascontiguousarray(index, np.int64), len(self._among), False)
        parts = np.ones(len(index)), self._among.start + sites, np.arange(len(index) + 1)
        return sp.csr_array(parts, shape=(len(index), self.shape[1]))

    def readers(self, states: Ints) -> Ints:
        among = self._among
        sites = states[(states >= among.start) & (states < among.stop)].astype(np.int64) - among.start
        sensors = hashing.permute(self._key, sites, len(among), True)
        return sensors[sensors < self.shape[0]]


def whole(operator: Operator) -> Sparse:
    """All rows at once; the cost is global."""
    return operator.rows(np.arange(operator.shape[0]))


def sensor_places(rows: Sparse, geometry: Geometry) -> Floats:
    """The weighted centre of the states that each sensor reads."""
    return geometry.centres(entry_rows(rows), geometry.points(rows.indices), np.abs(rows.data), rows.shape[0])
