"""What readings within cells would find of an estimate that is spread over the ranks, and with what variance."""

from collections.abc import Callable

import numpy as np

from dkf_mpi.arrays import Floats, Ints, Sparse, distinct, restricted
from dkf_mpi.models.cells import Cells
from dkf_mpi.parallel.halo import Halo
from dkf_mpi.parallel.layout import Layout
from dkf_mpi.parallel.team import Team


class Probes:
    """A cell belongs to the owner of its first corner. Everything here is collective."""

    def __init__(self, team: Team, states: Layout, cells: Cells) -> None:
        self._cells = cells
        #: all that have an owned corner
        self._near = cells.touching(states.owned)
        corners = cells.corners[self._near]
        self._states = distinct(corners[corners >= 0])
        self._halo = Halo(team, states, self._states)
        self._places = np.where(corners >= 0, np.searchsorted(self._states, corners), -1)
        self._is_owned = np.isin(corners, states.owned)
        self.own = self._near[self._is_owned[:, 0]]
        layout = Layout(len(cells.corners), self.own, lambda some: states.owner(cells.corners[some, 0].astype(int)))
        self._owners = Halo(team, layout, self._near)

    def take(self, cells: Ints, weights: Floats, occupied: Callable[[Ints], Ints]) -> None:
        """Readings in owned cells. Of any cells, `occupied` picks those in which some rank may have taken one."""
        self._own_cells = np.searchsorted(self.own, cells)
        self._weights = weights
        self._active = np.searchsorted(self._near, occupied(self._near))
        self._H: Sparse = restricted(self._cells.matrix(cells, weights), self._states)

    def of(self, owned: Floats) -> Floats:
        return self._H @ self._halo.gather(owned)

    def variance(self, variance: Floats, held: Callable[[Ints, Ints], Floats] | None = None) -> Floats:
        """As `Readings.variance`, of weights that are not negative."""
        deviation = self._halo.gather(np.sqrt(variance))
        result = (self._H @ deviation) ** 2
        if held is None:
            return result
        one, other = np.triu_indices(self._places.shape[1], 1)
        shortfall = np.zeros((len(self.own), len(one)))
        self._owners.add_to_owners(self._shortfalls(deviation, held, one, other), shortfall)
        for pair in range(len(one)):
            both = self._weights[:, one[pair]] * self._weights[:, other[pair]]
            result -= 2 * both * shortfall[self._own_cells, pair]
        return np.maximum(result, 0)

    def _shortfalls(self, deviation: Floats, held: Callable[[Ints, Ints], Floats], one: Ints, other: Ints) -> Floats:
        """For each cell and pair of its corners, by how much a covariance that is held here is below its bound."""
        firsts = np.append(one, other)
        seconds = np.append(other, one)
        places = self._places[self._active]
        cell, pair = np.nonzero(self._is_owned[self._active][:, firsts] & (places[:, seconds] >= 0))
        first = places[cell, firsts[pair]]
        second = places[cell, seconds[pair]]
        found = deviation[first] * deviation[second] - held(self._states[first], self._states[second])
        at = self._active[cell] * len(one) + pair % max(len(one), 1)
        shape = len(self._near), len(one)
        return np.bincount(at, np.nan_to_num(found), shape[0] * shape[1]).astype(float).reshape(shape)
