"""The serial update of an ensemble whose states are spread over the ranks.

It has two stages (Anderson and Collins, 2007). First the sensors update each other in a fixed order, which
settles each one's perturbations and gain. Then every state takes the settled sensors near it, on its own.
"""

from typing import NamedTuple, Protocol

import numpy as np

from dkf_mpi.arrays import Floats, Ints, pieces
from dkf_mpi.kernels import ensemble
from dkf_mpi.parallel.layout import Layout
from dkf_mpi.parallel.team import Team

_BATCH = 256  # sensors


class Analysis(Protocol):
    #: the sensors whose readings this rank brings
    sensors: Ints
    neighbors: set[int]

    def __call__(self, X: Floats, mean: Floats, Y: Floats, excess: Floats) -> tuple[Floats, Floats]:
        """Collective. Updates the perturbations X and the mean in place.

        Y and `excess` are the sensors' perturbations and their predictions less their values, in units of their
        noise. Returns a share of the serial innovations and of their variances, with NaN in a gap.
        """


class Cells(NamedTuple):
    """Groups of rows, each with the sensors that may reach it."""

    rows: Ints
    row_starts: Ints
    nearby: Ints
    nearby_starts: Ints

    def absorb(self, X: Floats, mean: Floats, places: Floats, settled: Floats, at: Floats, periods: Floats) -> None:
        rows, row_starts, nearby, nearby_starts = self
        ensemble.absorb(X, mean, places, rows, row_starts, settled, at, nearby, nearby_starts, periods)


def with_gains(Y: Floats) -> Floats:
    """With room for the two numbers that settling adds to a sensor's row."""
    return np.concatenate([Y, np.zeros((len(Y), 2))], axis=1)


class GlobalAnalysis:
    """Without localization every sensor reaches every state, so each rank settles all of them."""

    def __init__(self, team: Team, sensors: Layout) -> None:
        self._team = team
        self.sensors = sensors.owned
        self._order = np.argsort(team.allgatherv(sensors.owned))
        self.neighbors = set(range(team.size)) - {team.rank}

    def __call__(self, X: Floats, mean: Floats, Y: Floats, excess: Floats) -> tuple[Floats, Floats]:
        rows = self._team.allgatherv(np.column_stack([Y, excess]))[self._order]
        rows = rows[~np.isnan(rows[:, -1])]
        members = X.shape[1]
        Y = rows[:, :-1]
        excess = rows[:, -1].copy()
        variance = np.empty(len(rows))
        if len(rows) <= members:
            _untapered(X, mean, with_gains(Y), excess, variance)
        else:  # the update is linear in the members, so it is cheaper to find its matrix first
            transform = np.eye(members)
            weights = np.zeros(members)
            for part in pieces(len(rows), _BATCH):
                excess[part] += Y[part] @ weights
                _untapered(transform, weights, with_gains(Y[part] @ transform), excess[part], variance[part])
            mean += X @ weights
            X[:] = X @ transform
        mine = slice(self._team.rank, None, self._team.size)
        return excess[mine], variance[mine]


def _untapered(X: Floats, mean: Floats, Y: Floats, excess: Floats, variance: Floats) -> None:
    sensors = np.arange(len(Y))
    nowhere = np.empty((0, 0))
    periods = np.empty(0)
    ensemble.settle(Y, excess, nowhere, sensors, np.array([0, len(Y)]), periods, variance)
    for part in pieces(len(X), 4096 // X.shape[1] + 4):  # few enough rows to stay in the cache
        rows = np.arange(part.start, part.stop)
        cell = Cells(rows, np.array([0, len(rows)]), sensors, np.array([0, len(Y)]))
        cell.absorb(X, mean, nowhere, Y, nowhere, periods)
