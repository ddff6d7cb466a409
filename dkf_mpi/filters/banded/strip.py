"""A rank's rows of a band matrix, between ghost rows that mirror its neighbours'."""

import numpy as np

from dkf_mpi.arrays import Floats, Ints
from dkf_mpi.parallel.halo import Halo
from dkf_mpi.parallel.layout import Layout
from dkf_mpi.parallel.team import Team


class Strip:
    """Ghost rows beyond either end of the domain keep their initial values. Making one is collective."""

    def __init__(self, team: Team, run: Layout, margin: int) -> None:
        self.team, self.run = team, run
        self.first, self.last = margin, margin + len(run.owned)
        self.own = slice(self.first, self.last)
        self.rows = self.last + margin + 1
        #: the position of row 0
        self.origin = int(run.owned[0]) - margin if len(run.owned) else 0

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
        self.rows, self._own = rows, strip.own
        self.halo = Halo(strip.team, strip.run, rows + strip.origin)

    def fetch(self, array: Floats) -> Floats:
        return self.halo.gather(array[self._own])

    def fill(self, array: Floats) -> None:
        array[self.rows] = self.fetch(array)
