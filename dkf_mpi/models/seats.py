"""Sensors that move, as sensors that stand still.

Over a run, a moving sensor reads states far apart, and no local filter could plan on that. So each set of states
that is ever read gets a *seat*, and at each step every sensor sits in the seat of the states that it reads then.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dkf_mpi.arrays import Array, Floats, Ints, Sparse, entry_rows, offsets
from dkf_mpi.models.covariance import Diagonal
from dkf_mpi.models.draws import uniform
from dkf_mpi.models.model import Model
from dkf_mpi.models.operators import StoredMatrix, whole

_WIDE = 64  # states; a wider sensor is costly wherever it is, so it keeps one seat


class Seating(NamedTuple):
    """One step's sensors, by seat. An empty seat reads nothing."""

    H: StoredMatrix
    R: Diagonal
    sitters: Ints  # the sensor in each seat, or -1

    def applied(self, model: Model) -> Model:
        return replace(model, H=self.H, R=self.R)

    def arranged(self, values: Floats, sensors: Ints, seats: Ints, empty: float) -> Floats:
        """From an array with a row for each of some sorted sensors, one with a row for each of some seats."""
        sitters = self.sitters[seats]
        result = np.full((len(seats), *values.shape[1:]), empty, values.dtype)
        result[sitters >= 0] = values[np.searchsorted(sensors, sitters[sitters >= 0])]
        return result


@dataclass(frozen=True)
class Seats:
    keys: Array  # sorted
    seat_of_key: Ints
    #: seats × states
    readout: StoredMatrix
    #: seats × sensors: who ever sits in each
    takers: Sparse

    def of(self, H: Sparse) -> Ints:
        """Each sensor's seat, or -1 if none was planned for it."""
        keys = _keys(H)
        at = np.minimum(np.searchsorted(self.keys, keys), len(self.keys) - 1)
        return np.where(self.keys[at] == keys, self.seat_of_key[at], -1)

    def seating(self, model: Model) -> Seating:
        H = whole(model.H)
        seats = self.of(H)
        count = len(self.keys)
        sitter = np.full(count, -1)
        sitter[seats] = np.arange(len(seats))
        rows = H[sitter[sitter >= 0]]
        sizes = np.where(sitter >= 0, np.diff(H.indptr)[sitter], 0)
        matrix = sp.csr_array((rows.data, rows.indices, offsets(sizes)), shape=(count, H.shape[1]))
        variance = np.ones(count)
        variance[seats] = model.R.diagonal(np.arange(len(seats)))
        return Seating(StoredMatrix(matrix), Diagonal(variance), sitter)


class SeatSurvey:
    """Collects the seats from each step's H, in which no row is empty."""

    def __init__(self) -> None:
        #: whether some sensor has read other states than at first
        self.moved = False
        self._keys: list[Array] = []
        self._rows: list[Sparse] = []
        self._sensors: list[Ints] = []
        self._last: Array | None = None

    def add(self, H: Sparse) -> None:
        keys = _keys(H)
        new = np.ones(len(keys), bool) if self._last is None else keys != self._last
        self.moved |= self._last is not None and bool(new.any())
        self._last = keys
        sensors = np.flatnonzero(new | (np.diff(H.indptr) > _WIDE))
        self._keys.append(keys[sensors])
        self._rows.append(H[sensors])
        self._sensors.append(sensors)

    def seats(self) -> Seats:
        """They are numbered in the order of the states, as sensors usually are."""
        keys, first, key_of = np.unique(np.concatenate(self._keys), return_index=True, return_inverse=True)
        rows = sp.vstack(self._rows, format="csr")
        sensors = np.concatenate(self._sensors)
        seat_of_key = np.argsort(np.argsort(rows.indices[rows.indptr[first]], kind="stable"))
        seats = seat_of_key[key_of]
        places = seats[entry_rows(rows)], rows.indices
        readout = sp.csr_array((np.ones(rows.nnz), places), shape=(len(keys), rows.shape[1]))
        takers = sp.csr_array((np.ones(len(seats), bool), (seats, sensors)))
        return Seats(keys, seat_of_key, StoredMatrix(readout), takers)


def _keys(H: Sparse) -> Array:
    """A hash of the states that each row reads, and of how many rows before it read the same."""
    sensors = np.arange(H.shape[0])
    keys = np.add.reduceat(_hashed(0, H.indices), H.indptr[:-1])
    keys = np.where(np.diff(H.indptr) > _WIDE, _hashed(1, sensors), keys)
    order = np.argsort(keys, kind="stable")
    keys[order] += _hashed(2, sensors - np.searchsorted(keys[order], keys[order]))
    return keys


def _hashed(purpose: int, numbers: Ints) -> Array:
    low, high = ((uniform(2 * purpose + half, numbers) * 2.0**32).astype(np.uint64) for half in (0, 1))
    return high << np.uint64(32) | low
