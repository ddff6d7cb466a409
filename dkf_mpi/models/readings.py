"""What the sensors would read of an estimate that is spread over the ranks, and with what variance."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dkf_mpi.arrays import Floats, Ints, compress_columns, distinct, entry_rows, pairs_in_rows
from dkf_mpi.models.model import Model
from dkf_mpi.models.propagator import Product
from dkf_mpi.models.sensors import sensor_layout
from dkf_mpi.parallel.halo import Halo
from dkf_mpi.parallel.layout import Layout
from dkf_mpi.parallel.team import Team

_MOST_PAIRED = 256  # states of a sensor; of a wider one's pairs, which could fill the memory, few are held


class _Pairs(NamedTuple):
    """Two states that one sensor reads, of which this rank owns the first."""

    states: Ints
    halo: Halo  # of those states
    first: Ints
    second: Ints
    weight: Floats
    sensor: Ints
    sensors: Halo
    sensor_count: int


class Readings:
    """Each rank answers for its own sensors. Everything here is collective."""

    def __init__(self, team: Team, states: Layout, model: Model) -> None:
        self.model = model
        self._team = team
        self._states = states
        H = self.H = model.H
        self.sensors = sensor_layout(states, H)
        #: H times a vector, or a block of columns
        self.of = Product(team, states, H.rows(self.sensors.owned))
        self._magnitudes = abs(self.of.matrix)
        self.pointwise = not team.any(np.any(np.diff(self.of.matrix.indptr) > 1))

    def variance(self, variance: Floats, held: Callable[[Ints, Ints], Floats] | None = None) -> Floats:
        """The diagonal of H S Hᵀ. A covariance that the filter does not hold counts as the largest possible.

        `held` gives the covariance of pairs of states, or NaN; it must give each pair in one order only.
        """
        deviation = np.sqrt(variance)
        bound = (self._magnitudes @ self.of.halo.gather(deviation)) ** 2
        if held is None or self.pointwise:
            return bound
        pairs = self._pairs
        near = pairs.halo.gather(deviation)
        entries = held(pairs.states[pairs.first], pairs.states[pairs.second])
        excess = np.abs(pairs.weight) * near[pairs.first] * near[pairs.second] - pairs.weight * entries
        pairs.sensors.add_to_owners(-2.0 * np.bincount(pairs.sensor, np.nan_to_num(excess), pairs.sensor_count), bound)
        return np.maximum(bound, 0)

    @cached_property
    def _pairs(self) -> _Pairs:
        sensors = distinct(self.H.readers(self._states.owned))
        rows, states = compress_columns(self.H.rows(sensors))
        sensor = entry_rows(rows)
        few = np.diff(rows.indptr)[sensor] <= _MOST_PAIRED
        first, second = pairs_in_rows(rows, np.flatnonzero(np.isin(states, self._states.owned)[rows.indices] & few))
        apart = first != second
        first = first[apart]
        second = second[apart]
        sensor = sensor[first]
        halo = Halo(self._team, self._states, states)
        owners = Halo(self._team, self.sensors, sensors)
        weight = rows.data[first] * rows.data[second]
        return _Pairs(states, halo, rows.indices[first], rows.indices[second], weight, sensor, owners, len(sensors))
