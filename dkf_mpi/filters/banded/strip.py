"""A rank's rows of a band matrix, between ghost rows that mirror its neighbours'."""

import copy
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dkf_mpi.arrays import Floats, Ints, Sparse, entry_rows, with_columns
from dkf_mpi.decomposition.ordering import Ordering, Reach
from dkf_mpi.kernels import band
from dkf_mpi.models.operators import Operator
from dkf_mpi.parallel.halo import Halo
from dkf_mpi.parallel.layout import Layout
from dkf_mpi.parallel.team import Team


class Strip:
    """Ghost rows beyond either end of the domain keep their initial values. Making one is collective."""

    def __init__(self, team: Team, run: Layout, margin: int) -> None:
        self.team = team
        self.run = run
        self.first = margin
        self.last = margin + len(run.owned)
        self.own = slice(self.first, self.last)
        self.rows = self.last + margin + 1
        #: the position of row 0
        self.origin = int(run.owned[0]) - margin if len(run.owned) else 0

    def part(self, first: int, last: int) -> "Strip":
        """The same rows, with these taken as the own ones. It serves kernels, and no exchange."""
        part = copy.copy(self)
        part.first, part.last, part.own = first, last, slice(first, last)
        return part

    def vector(self) -> Floats:
        return np.zeros(self.rows)

    def band(self, width: int, diagonal: float = 0.0) -> Floats:
        array = np.zeros((self.rows, width + 1))
        array[:, 0] = diagonal
        return array

    def ghosts(self, before: int, after: int) -> "Ghosts":
        rows = np.r_[self.first - before : self.first, self.last : self.last + after]
        inside = (rows + self.origin >= 0) & (rows + self.origin < self.run.size) & (self.last > self.first)
        return Ghosts(self, rows[inside])


class Ghosts:
    """Some ghost rows of a strip, and the exchange that fills them. Collective."""

    def __init__(self, strip: Strip, rows: Ints) -> None:
        self.rows = rows
        self._own = strip.own
        self.halo = Halo(strip.team, strip.run, rows + strip.origin)

    def fetch(self, array: Floats) -> Floats:
        return self.halo.gather(array[self._own])

    def fill(self, array: Floats) -> None:
        array[self.rows] = self.fetch(array)

    def add_to_owners(self, array: Floats) -> None:
        self.halo.add_to_owners(array[self.rows], array[self._own])


@dataclass(frozen=True)
class Diagonals:
    """A strip's rows of a matrix A, and some that follow them, stored by diagonals."""

    strip: Strip
    shifts: Ints
    values: Floats

    @classmethod
    def of(cls, rows: Sparse, positions: Callable[[Ints], Ints], strip: Strip, following: int) -> "Diagonals":
        """`rows` start at the strip's first; `positions` places their columns along the band."""
        row = entry_rows(rows)
        shifts = positions(rows.indices) - (row + strip.first + strip.origin)
        below = -shifts.min(initial=0)
        used = np.bincount(np.append(shifts, 0) + below) > 0
        values = np.zeros((used.sum(), strip.last - strip.first + following))
        values[(np.cumsum(used) - 1)[shifts + below], row] = rows.data
        return cls(strip, np.flatnonzero(used) - below, values)

    @classmethod
    def of_transpose(cls, A: Operator, ordering: Ordering, reach: Reach, strip: Strip, following: int) -> "Diagonals":
        """The same for Aᵀ, whose rows come from those of A within its reach."""
        start = strip.origin + strip.first
        stop = min(strip.run.size, strip.origin + strip.last + following) if strip.last > strip.first else start
        first = max(0, start - reach.above)
        rows = A.rows(ordering.states(np.arange(first, min(strip.run.size, stop + reach.below))))
        columns = with_columns(
            rows, ordering.positions(rows.indices) - first + reach.below, rows.shape[0] + reach.below + reach.above
        )
        transposed = columns.T.tocsr()[start - first + reach.below : stop - first + reach.below]
        return cls.of(transposed, lambda row: row + first, strip, following)

    def sandwich(self, S: Floats, addend: Floats, out: Floats) -> None:
        """The owned rows of out's band of A S Aᵀ + addend, whose rows count from the first owned one."""
        band.predict(self.values, self.shifts, S, addend, out, self.strip.first, self.strip.last)
