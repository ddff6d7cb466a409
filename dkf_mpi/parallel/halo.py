"""Exchanges with neighbours, planned once and reused."""

import numpy as np

from dkf_mpi.arrays import Array, Ints, as_slice, distinct
from dkf_mpi.parallel.layout import Layout
from dkf_mpi.parallel.team import Team, Transfer


class Halo:
    """Connects a list of distinct wanted items with their owners' values. Making and using one is collective.

    Arrays have an item in each row.
    """

    def __init__(self, team: Team, layout: Layout, wanted: Ints) -> None:
        self._team = team
        self._count = len(wanted)
        owners = layout.owner(wanted)
        mine = np.flatnonzero(owners == team.rank)
        self._own_places = as_slice(mine)
        self._own_rows = as_slice(layout.find(wanted[mine]))
        #: for each rank that we read from, the places in `wanted` that it fills
        self.sources = {int(r): np.flatnonzero(owners == r) for r in distinct(owners[owners != team.rank])}
        asked = team.sparse_all_to_all({rank: wanted[places] for rank, places in self.sources.items()})
        #: for each rank that reads from us, the owned rows that it takes
        self.readers = {rank: layout.find(items) for rank, items in asked.items()}

    @property
    def neighbors(self) -> set[int]:
        return {*self.sources, *self.readers}

    def gather(self, owned: Array) -> Array:
        """The wanted items' values."""
        sends = {rank: owned[rows] for rank, rows in self.readers.items()}
        receives = {rank: _rows_like(owned, len(places)) for rank, places in self.sources.items()}
        transfer = self._team.transfer(sends, receives)
        result = _rows_like(owned, self._count)
        result[self._own_places] = owned[self._own_rows]
        transfer.finish()
        for rank, places in self.sources.items():
            result[places] = receives[rank]
        return result

    def add_to_owners(self, values: Array, owned: Array) -> None:
        """The reverse of gather: adds the value at each wanted item to its owner's."""
        sends = {rank: values[places] for rank, places in self.sources.items()}
        receives = {rank: _rows_like(owned, len(rows)) for rank, rows in self.readers.items()}
        transfer = self._team.transfer(sends, receives)
        owned[self._own_rows] += values[self._own_places]
        transfer.finish()
        for rank, rows in self.readers.items():
            owned[rows] += receives[rank]


def _rows_like(array: Array, count: int) -> Array:
    return np.empty((count, *array.shape[1:]), array.dtype)


class RaggedHalo:
    """A halo for items of different lengths, stored end to end: the owned ones, then the ghosts.

    The ghosts must be sorted by owner, so that each message arrives in place. Collective.
    """

    def __init__(self, team: Team, halo: Halo, starts: Ints, owned: int) -> None:
        self._team = team
        self._halo = halo
        self._starts = starts
        self._owned = owned

    def start(self, data: Array) -> Transfer:
        """Starts filling the ghosts' part of the data."""
        starts = self._starts
        first = self._owned
        sends = {
            rank: np.concatenate([data[starts[item] : starts[item + 1]] for item in items])
            for rank, items in self._halo.readers.items()
        }
        receives = {
            rank: data[starts[first + places[0]] : starts[first + places[-1] + 1]]
            for rank, places in self._halo.sources.items()
        }
        return self._team.transfer(sends, receives)
