"""The readings of one step, as the matrix H of its seats."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dkf_mpi.arrays import Array, Flags, Floats, Ints, Sparse, distinct, offsets, spans
from dkf_mpi.case.readings.quality import Status
from dkf_mpi.models.cells import Cells, Seated


class Picked(NamedTuple):
    """Some of a step's readings, in the order of their cells."""

    cells: Ints
    numbers: Ints  # within the step, in the order of their source
    weights: Floats
    values: Floats
    variances: Floats
    status: Array

    def only(self, kept: Flags) -> "Picked":
        return self if kept.all() else Picked._make(each[kept] for each in self)


@dataclass(frozen=True)
class Batch:
    """Nothing here is collective, and only the cells that are asked for are read."""

    cells: Cells
    #: `cell`, `number` and `weights` are in the order of the cells, and the others in that of the source
    columns: dict[str, Array]
    #: of every seat, and of a reading that has none of its own
    variance: float
    #: the numbers of those that the gate has kept out
    rejected: Ints = field(default_factory=lambda: np.zeros(0, np.int64))

    @property
    def shape(self) -> tuple[int, int]:
        return self.cells.shape

    def rows(self, index: Ints) -> Sparse:
        heard = self.heard(distinct(self.cells.of_seats(index)))
        seated = self.seated(heard, heard.values)
        at, taken = _found(seated.seats, index)
        rows = self.cells.matrix(self.cells.of_seats(index[taken]), seated.weights[at[taken]])
        starts = rows.indptr[offsets(taken)]
        return sp.csr_array((rows.data, rows.indices, starts), shape=(len(index), self.cells.states))

    def readers(self, states: Ints) -> Ints:
        return self.cells.readers(states)

    def without(self, rejected: Ints) -> "Batch":
        return replace(self, rejected=rejected)

    def occupied(self, cells: Ints) -> Ints:
        return cells[_found(self.columns["cell"], cells)[1]]

    def within(self, cells: Ints) -> Picked:
        """The readings in some sorted cells."""
        columns = self.columns
        cells = self.occupied(cells)
        at = spans(*(np.searchsorted(columns["cell"], cells, side) for side in ("left", "right")))
        numbers = columns["number"][at]
        variances = columns["variance"][numbers]
        variances[np.isnan(variances)] = self.variance
        status = columns["status"][numbers]
        status[_found(self.rejected, numbers)[1]] = Status.REJECTED
        values = columns["value"][numbers]
        return Picked(columns["cell"][at], numbers, columns["weights"][at], values, variances, status)

    def heard(self, cells: Ints) -> Picked:
        """Those of them that the filter uses."""
        picked = self.within(cells)
        return picked.only(picked.status == Status.USED)

    def seated(self, heard: Picked, values: Floats) -> Seated:
        scale = np.sqrt(self.variance / heard.variances)
        return self.cells.seated(heard.cells, scale[:, None] * heard.weights, scale * values)

    def taken(self, seats: Ints) -> Flags:
        """Which of these seats have a value."""
        heard = self.heard(distinct(self.cells.of_seats(seats)))
        return ~np.isnan(values_in(seats, self.seated(heard, heard.values)))


def values_in(seats: Ints, seated: Seated) -> Floats:
    """NaN in an empty seat."""
    at, taken = _found(seated.seats, seats)
    values = np.full(len(seats), np.nan)
    values[taken] = seated.values[at[taken]]
    return values


def _found(rising: Ints, wanted: Ints) -> tuple[Ints, Flags]:
    """Where each would stand, and whether it does."""
    if not len(rising):
        return np.zeros(len(wanted), np.int64), np.zeros(len(wanted), bool)
    at = np.minimum(np.searchsorted(rising, wanted), len(rising) - 1)
    return at, rising[at] == wanted
