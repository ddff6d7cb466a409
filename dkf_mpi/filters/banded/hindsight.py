"""What the later readings add to a step of the banded filter. Each state has a term, with the next L states."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dkf_mpi.arrays import Floats, pieces
from dkf_mpi.filters.backward import Hindsight
from dkf_mpi.filters.banded.settings import Widths
from dkf_mpi.filters.banded.strip import Strip
from dkf_mpi.kernels import band

_ENTRIES_A_PIECE = 2**13  # of a band; the kernel works on eight times as many, which should stay in the cache


class _Rows(NamedTuple):
    """Two for each state from the strip's row `first`: Ω = Vᵀ diag(weight) V and η = Vᵀ Y δ."""

    first: int
    V: Floats
    Y: Floats
    weight: Floats


class LaterBand:
    """Ω and η on a strip. All methods are collective."""

    def __init__(self, strip: Strip, widths: Widths) -> None:
        self._strip = strip
        self._L = widths.L
        self._after = strip.ghosts(0, widths.L)
        self._around = strip.ghosts(widths.reach.above, widths.reach.below)
        self._kept: list[_Rows] | None = None

    def terms(self, later: Hindsight, Q: Floats, keep: bool) -> tuple[Floats, Floats]:
        """Ω, with the ghost rows that Fᵀ Ω F reads, and the owned rows of η. Q's rows count from the first owned."""
        information = self._strip.band(self._L)
        self._kept = [] if keep else None
        shifts, forces = self._columns(later)
        for rows in self._rows(later, Q):
            band.add_hindsight(rows.V, rows.weight, information[rows.first :])
            _pull(rows, shifts, forces)
            if self._kept is not None:
                self._kept.append(rows)
        self._summed(information)
        self._around.fill(information)
        return information, self._summed(forces.T)

    @property
    def keeps(self) -> bool:
        """Whether `forces` can serve. Not collective."""
        return self._kept is not None

    def forces(self, later: Hindsight) -> Floats:
        """η for new shifts, from the terms that were kept."""
        shifts, forces = self._columns(later)
        for rows in self._kept or []:
            _pull(rows, shifts, forces)
        return self._summed(forces.T)

    def _rows(self, later: Hindsight, Q: Floats) -> Iterator[_Rows]:
        L = self._L
        count = len(later.shifts)
        P, S = later.predicted["covariance"], later.smoothed["covariance"][:, : L + 1]
        bands = [(P, self._following(P)), (S, self._following(S)), (Q, np.zeros((L, L + 1)))]
        for part in pieces(count, max(4 * L, _ENTRIES_A_PIECE // (L + 1))):
            size = part.stop - part.start
            near = [np.concatenate([own[part.start : part.stop + L], rest])[: size + L] for own, rest in bands]
            V, Y = np.empty((2, 2 * size, L + 1))
            rows = _Rows(self._strip.first + part.start, V, Y, np.empty(2 * size))
            band.hindsight(near[0], near[1], near[2], rows.V, rows.Y, rows.weight)
            yield rows

    def _following(self, owned: Floats) -> Floats:
        """The next L rows of a covariance. Past the end, they are of independent states."""
        rows = np.zeros((self._L, self._L + 1))
        rows[:, 0] = 1
        rows[: len(self._after.rows)] = self._after.halo.gather(owned)
        return rows

    def _columns(self, later: Hindsight) -> tuple[Floats, Floats]:
        """The shifts, and room for the forces, each column a vector on the strip."""
        shifts = np.zeros((later.shifts.shape[1], self._strip.rows))
        shifts.T[self._strip.own] = later.shifts
        self._after.fill(shifts.T)
        return shifts, np.zeros(shifts.shape)

    def _summed(self, array: Floats) -> Floats:
        self._after.add_to_owners(array)
        return array[self._strip.own]


def _pull(rows: _Rows, shifts: Floats, forces: Floats) -> None:
    for shift, force in zip(shifts, forces, strict=True):
        band.pull(rows.V, rows.Y, shift[rows.first :], force[rows.first :])
