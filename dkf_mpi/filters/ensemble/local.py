"""The localized analysis.

Sensors are sorted into boxes as wide as the taper's support, coloured like a chequerboard. Boxes of one colour
cannot see each other, so they are settled at once, with one exchange between neighbours for each colour.
The order of the sensors (colour, box, number) does not depend on the ranks.
"""

import itertools
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from dkf_mpi.arrays import Floats, Ints, distinct, offsets
from dkf_mpi.filters.ensemble.analysis import Cells, with_gains
from dkf_mpi.kernels import ensemble
from dkf_mpi.models.operators import sensor_places, whole
from dkf_mpi.models.structure import Structure
from dkf_mpi.parallel.halo import Halo
from dkf_mpi.parallel.layout import Layout
from dkf_mpi.parallel.team import Team

HALF_WIDTH = 1.82  # in units of the radius, as DAPPER defines it
SUPPORT = 2.0  # half-widths, which are the unit of length here
_CELL = 0.4
_FEW_ROWS = 8  # in a cell, below which larger cells are cheaper


class Places(NamedTuple):
    """In half-widths, and within one period."""

    states: Floats  # the owned ones
    sensors: Floats
    periods: Floats

    @classmethod
    def of(cls, layout: Layout, structure: Structure, radius: float) -> "Places":
        geometry = structure.geometry
        unit = HALF_WIDTH * radius
        periods = np.array(geometry.periods) / unit
        ring = np.isfinite(periods)
        states = geometry.points(layout.owned) / unit
        sensors = sensor_places(whole(structure.readout), geometry) / unit
        for places in (states, sensors) * 2:  # the remainder of a tiny negative number rounds to the period itself
            places[:, ring] %= periods[ring]
        return cls(states, sensors, periods)


class _Round(NamedTuple):
    earlier: Cells  # the own sensors of one colour, and those of earlier colours near them
    box_rows: Ints
    box_starts: Ints
    halo: Halo
    arriving: Ints


class LocalAnalysis:
    """Every rank holds the places of all sensors, and the rows of those near its states."""

    def __init__(self, team: Team, where: Places, readers: Layout) -> None:
        self._states, places, self._periods = where
        colour, box = _boxes(places, self._periods)
        # From here on, a sensor goes by its turn.
        order = np.lexsort((box, colour))
        places = places[order]
        colour = colour[order]
        box = box[order]
        self._tree = KDTree(places, boxsize=np.where(np.isfinite(self._periods), self._periods, 0))
        firsts = np.flatnonzero(np.diff(box, prepend=-1))
        owner = np.repeat(readers.owner(order[firsts]), np.diff(firsts, append=len(box)))
        own = np.flatnonzero(owner == team.rank)
        self.sensors = order[own]
        self._own_places = places[own]

        by_colour = {int(c): np.flatnonzero(colour[own] == c) for c in distinct(colour)}
        cells = self._cells(self._states, np.arange(len(self._states)), len(places))
        earlier = {c: self._cells(self._own_places, r, int(np.searchsorted(colour, c))) for c, r in by_colour.items()}
        held = distinct(np.concatenate([cells.nearby, *(each.nearby for each in earlier.values())]))

        def among_held(cells: Cells) -> Cells:
            return cells._replace(nearby=np.searchsorted(held, cells.nearby))

        turns = Layout(len(places), own, lambda items: owner[items])
        self._held_places = places[held]
        self._state_cells = among_held(cells)
        self._rounds = []
        for c, rows in by_colour.items():
            starts = np.append(np.flatnonzero(np.diff(box[own[rows]], prepend=-1)), len(rows))
            arriving = np.flatnonzero(colour[held] == c)
            halo = Halo(team, turns, held[arriving])
            self._rounds.append(_Round(among_held(earlier[c]), rows, starts, halo, arriving))
        self.neighbors = set().union(*(each.halo.neighbors for each in self._rounds))
        del self._tree

    def __call__(self, X: Floats, mean: Floats, Y: Floats, excess: Floats) -> tuple[Floats, Floats]:
        Y, variance = with_gains(Y), np.empty(len(Y))
        settled = np.empty((len(self._held_places), Y.shape[1]))
        for turn in self._rounds:
            turn.earlier.absorb(Y, excess, self._own_places, settled, self._held_places, self._periods)
            ensemble.settle(Y, excess, self._own_places, turn.box_rows, turn.box_starts, self._periods, variance)
            settled[turn.arriving] = turn.halo.gather(Y)
        self._state_cells.absorb(X, mean, self._states, settled, self._held_places, self._periods)
        return excess, variance

    def _cells(self, places: Floats, rows: Ints, before: int) -> Cells:
        """Groups the rows by place, and lists for each group the sensors within reach whose turn is earlier."""
        if not len(rows):
            return Cells(rows, np.zeros(1, np.int64), rows, np.zeros(1, np.int64))
        for side in (_CELL, 2 * _CELL, SUPPORT):
            cell = _numbered(np.floor(places[rows] / side))
            if len(rows) >= _FEW_ROWS * (cell.max() + 1):
                break
        rows = rows[np.argsort(cell, kind="stable")]
        starts = offsets(np.bincount(cell))
        low, high = (extreme.reduceat(places[rows], starts[:-1]) for extreme in (np.minimum, np.maximum))
        reach = SUPPORT + np.linalg.norm(high - low, axis=1) / 2
        found = self._tree.query_ball_point((low + high) / 2, reach, return_sorted=True)
        nearby = np.fromiter(itertools.chain.from_iterable(found), np.int64)
        kept = nearby < before
        return Cells(rows, starts, nearby[kept], offsets(kept)[offsets(np.array([len(each) for each in found]))])


def _boxes(places: Floats, periods: Floats) -> tuple[Ints, Ints]:
    """Each sensor's colour and box. A ring takes an even number of boxes, so that the colours alternate."""
    ring = np.isfinite(periods)
    sides = np.full(len(periods), SUPPORT)
    counts = np.maximum(periods[ring] // (2 * SUPPORT) * 2, 1)
    sides[ring] = periods[ring] / counts
    at = np.floor(places / sides)
    at[:, ring] = np.minimum(at[:, ring], counts - 1)
    return (at % 2 @ 2 ** np.arange(len(periods))).astype(np.int64), _numbered(at)


def _numbered(subscripts: Floats) -> Ints:
    """Numbers the distinct rows in their lexical order."""
    number = np.zeros(len(subscripts), np.int64)
    for along in subscripts.T:
        values, rank = np.unique(along, return_inverse=True)
        number = np.unique(number * len(values) + rank, return_inverse=True)[1]
    return number
