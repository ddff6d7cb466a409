"""Sparse matrices that give their rows on request."""

from functools import cached_property
from typing import Protocol

import numpy as np
import scipy.sparse as sp

from dkf_mpi.arrays import Floats, Ints, Sparse, distinct, entry_rows
from dkf_mpi.kernels import hashing
from dkf_mpi.models.geometry import Geometry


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
    """A matrix that the user gave; every rank holds it whole."""

    def __init__(self, matrix: Sparse) -> None:
        self.matrix = sp.csr_array(matrix)
        self.shape: tuple[int, int] = self.matrix.shape

    def rows(self, index: Ints) -> Sparse:
        return self.matrix[index]

    def readers(self, states: Ints) -> Ints:
        return distinct(self._transposed[states].indices)

    @cached_property
    def _transposed(self) -> Sparse:
        return self.matrix.T.tocsr()


class RandomSites:
    """Sensors that each read one state, at distinct random places."""

    def __init__(self, count: int, states: int, key: int) -> None:
        self.shape = (count, states)
        self._key = key

    def rows(self, index: Ints) -> Sparse:
        sites = hashing.permute(self._key, np.ascontiguousarray(index, np.int64), self.shape[1], False)
        parts = np.ones(len(index)), sites, np.arange(len(index) + 1)
        return sp.csr_array(parts, shape=(len(index), self.shape[1]))

    def readers(self, states: Ints) -> Ints:
        sensors = hashing.permute(self._key, np.ascontiguousarray(states, np.int64), self.shape[1], True)
        return sensors[sensors < self.shape[0]]


def whole(operator: Operator) -> Sparse:
    """All rows at once; the cost is global."""
    return operator.rows(np.arange(operator.shape[0]))


def sensor_places(rows: Sparse, geometry: Geometry, around: bool = True) -> Floats:
    """The weighted centre of the states that each sensor reads; `around` measures across periodic edges."""
    sensor = entry_rows(rows)
    points = geometry.points(rows.indices)
    weights = np.abs(rows.data)
    if around:
        first = points[rows.indptr[:-1][sensor]]
        points = first + geometry.apart(points, first)
    total = np.bincount(sensor, weights, rows.shape[0])
    sums = np.column_stack([np.bincount(sensor, weights * along, rows.shape[0]) for along in points.T])
    return sums / np.where(total > 0, total, 1)[:, None]
