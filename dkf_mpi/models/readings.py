"""What the sensors would read of an estimate that is spread over the ranks, and with what variance."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dkf_mpi.arrays import Flags, Floats, Ints, distinct, entry_rows, pairs_in_rows, restricted
from dkf_mpi.models.model import Derived, Model
from dkf_mpi.models.propagator import Products
from dkf_mpi.models.sensors import sensor_layout
from dkf_mpi.models.structure import Structure
from dkf_mpi.parallel.halo import Halo
from dkf_mpi.parallel.layout import Layout
from dkf_mpi.parallel.team import Team

_MOST_PAIRED = 256  # states of a sensor; of a wider one's pairs, which could fill the memory, few are held


class _Partners(NamedTuple):
    """The sensors that ever read an owned state, and all that they ever read."""

    sensors: Ints
    owners: Halo  # of those sensors
    states: Ints
    halo: Halo  # of those states
    owned: Flags  # of those states


class _Pairs(NamedTuple):
    """Two states that one sensor reads, of which this rank owns the first. All count among the partners."""

    first: Ints
    second: Ints
    weight: Floats
    sensor: Ints


class Readings:
    """Each rank answers for its own sensors, under the model that it last took. Everything here is collective."""

    def __init__(self, team: Team, states: Layout, structure: Structure, model: Model) -> None:
        self._team = team
        self._states = states
        self._readout = structure.readout
        self.sensors = sensor_layout(states, structure.readout)
        self._products = Products(team, states, structure, "H", self.sensors.owned)
        self._pointwise = Derived(lambda _: not team.any(np.any(np.diff(self.of.matrix.indptr) > 1)), "sensors")
        self._magnitudes = Derived(lambda _: abs(self.of.matrix), "sensors")
        self._pairs = Derived(self._pairs_of, "sensors")
        self.take(model)

    def take(self, model: Model) -> None:
        self.model = model
        #: H times a vector, or a block of columns
        self.of = self._products(model)
        self.pointwise = self._pointwise(model)

    def variance(self, variance: Floats, held: Callable[[Ints, Ints], Floats] | None = None) -> Floats:
        """The diagonal of H S Hᵀ. A covariance that the filter does not hold counts as the largest possible.

        `held` gives the covariance of pairs of states, or NaN; it must give each pair in one order only.
        """
        deviation = np.sqrt(variance)
        bound = (self._magnitudes(self.model) @ self.of.halo.gather(deviation)) ** 2
        if held is None or self.pointwise:
            return bound
        partners = self._partners
        first, second, weight, sensor = self._pairs(self.model)
        near = partners.halo.gather(deviation)
        entries = held(partners.states[first], partners.states[second])
        excess = np.abs(weight) * near[first] * near[second] - weight * entries
        partners.owners.add_to_owners(-2.0 * np.bincount(sensor, np.nan_to_num(excess), len(partners.sensors)), bound)
        return np.maximum(bound, 0)

    @cached_property
    def _partners(self) -> _Partners:
        layout = self._states
        sensors = distinct(self._readout.readers(layout.owned))
        states = distinct(self._readout.rows(sensors).indices)
        owners = Halo(self._team, self.sensors, sensors)
        return _Partners(sensors, owners, states, Halo(self._team, layout, states), np.isin(states, layout.owned))

    def _pairs_of(self, model: Model) -> _Pairs:
        partners = self._partners
        rows = restricted(model.H.rows(partners.sensors), partners.states)
        sensor = entry_rows(rows)
        few = np.diff(rows.indptr)[sensor] <= _MOST_PAIRED
        first, second = pairs_in_rows(rows, np.flatnonzero(partners.owned[rows.indices] & few))
        apart = first != second
        first = first[apart]
        second = second[apart]
        return _Pairs(rows.indices[first], rows.indices[second], rows.data[first] * rows.data[second], sensor[first])
