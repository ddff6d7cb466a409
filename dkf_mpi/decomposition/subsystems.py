"""Khan and Moura's spatial decomposition (section III).

A subsystem has some sensors, and owns a run of the states along the band. Its cut-point set is what those sensors read
(III-A-2), extended by its run, so that the sets cover all states (footnote 2), and by the L states before the run, so
that any L + 1 consecutive states lie in one set (equation 29). A rank holds consecutive subsystems.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dkf_mpi.arrays import Ints, Sparse, compress_columns, distinct, entry_rows, with_columns
from dkf_mpi.decomposition.assignment import Assignment
from dkf_mpi.decomposition.ordering import Ordering, by_position, middles
from dkf_mpi.errors import InputError
from dkf_mpi.models.covariance import Covariance, Factored
from dkf_mpi.models.operators import Operator, StoredMatrix, whole
from dkf_mpi.models.scaled import Scaled
from dkf_mpi.models.sensors import SensorGroups
from dkf_mpi.models.structure import Structure
from dkf_mpi.parallel.layout import Layout, even_bounds, runs
from dkf_mpi.parallel.team import Team


class LocalNoise(NamedTuple):
    """G u, with Cov u = Q."""

    G: Sparse
    #: the sources in u
    inputs: Ints
    #: G Q Gᵀ, and where the local states stand in it
    covariance: Covariance
    places: Ints


@dataclass(frozen=True)
class Subsystem:
    """x ← F x + D d + G u and y = H x, where x is the cut-point set and d the internal inputs (equations 36 and 37)."""

    number: int
    #: the positions that it owns
    run: range
    #: those of the run and of the band that ends in it
    band: range
    sensors: Ints
    structure: Structure
    ordering: Ordering

    @cached_property
    def positions(self) -> Ints:
        """Of the cut-point set, sorted."""
        beside = self._read_beside_band(self.structure.readout, self.sensors)
        return np.insert(beside, np.searchsorted(beside, self.band.start), np.arange(self.band.start, self.band.stop))

    @cached_property
    def input_positions(self) -> Ints:
        """Of the states outside the cut-point set that drive one inside (III-A-4)."""
        beside = self._read_beside_band(self.structure.F, self.cut_point_set)
        return beside[self.positions.take(np.searchsorted(self.positions, beside), mode="clip") != beside]

    @cached_property
    def known_positions(self) -> Ints:
        """Of x, and then of d."""
        return np.concatenate([self.positions, self.input_positions])

    @property
    def cut_point_set(self) -> Ints:
        return self.ordering.states(self.positions)

    @property
    def internal_inputs(self) -> Ints:
        return self.ordering.states(self.input_positions)

    def local_dynamics(self, F: Operator) -> Sparse:
        """[F D]: the cut-point set's rows of the global F (equations 30 to 32)."""
        return self._local_columns(F.rows(self.cut_point_set), len(self.known_positions))

    def local_noise(self, Q: Covariance) -> LocalNoise:
        """Noise that is given without a factor has G = I."""
        states = self.cut_point_set
        unscaled = Q.inner if isinstance(Q, Scaled) else Q
        if not isinstance(unscaled, Factored):
            return LocalNoise(sp.eye_array(len(states), format="csr"), states, Q, states)
        rows = unscaled.factor.rows(states)
        local: Covariance = Factored(StoredMatrix(rows), unscaled.inner)
        local = Scaled(local, Q.factor) if isinstance(Q, Scaled) else local
        return LocalNoise(*compress_columns(rows), local, np.arange(len(states)))

    def local_readout(self, H: Operator) -> Sparse:
        """Its sensors' rows of the global H, on the cut-point set (equation 35)."""
        return self._local_columns(H.rows(self.sensors), len(self.positions))

    def among(self, first: int, last: int) -> slice:
        """Where some consecutive positions of the band stand in the cut-point set."""
        start = int(np.searchsorted(self.positions, first))
        return slice(start, start + last - first)

    def _read_beside_band(self, matrix: Operator, rows: Ints) -> Ints:
        read = self.ordering.positions(matrix.rows(rows).indices)
        return distinct(read[(read < self.band.start) | (read >= self.band.stop)])

    def _local_columns(self, rows: Sparse, count: int) -> Sparse:
        lowest, numbers = self._local_numbers
        return with_columns(rows, numbers[self.ordering.positions(rows.indices) - lowest], count)

    @cached_property
    def _local_numbers(self) -> tuple[int, Ints]:
        """The lowest known position, and a table that starts there."""
        known = self.known_positions
        numbers = np.zeros(np.ptp(known) + 1, np.int32)
        numbers[known - known.min()] = np.arange(len(known))
        return int(known.min()), numbers


class Decomposition:
    """All subsystems' runs, and this rank's subsystems. They are numbered along the band."""

    def __init__(
        self, team: Team, structure: Structure, ordering: Ordering, L: int, subsystems: Assignment | int
    ) -> None:
        """A number of subsystems makes even runs, each with the sensors whose middle state it owns."""
        n = structure.states
        self.structure = structure
        self.ordering = ordering
        self._L = L
        self.count = subsystems if isinstance(subsystems, int) else len(subsystems.names)
        if self.count > n:
            raise InputError(
                f"filter.subsystems: there are {self.count} subsystems for {n} states, and each must own a state. "
                "Merge some."
            )
        self._given = None if isinstance(subsystems, int) else _Placement.of(structure, ordering, L, subsystems)
        #: subsystem l owns the positions from bounds[l] up to bounds[l + 1]
        self.bounds = even_bounds(n, self.count) if self._given is None else self._given.bounds
        #: rank r holds the subsystems from firsts[r] up to firsts[r + 1]
        self.firsts = even_bounds(self.count, team.size)
        self._numbers = range(self.firsts[team.rank], self.firsts[team.rank + 1])
        #: who owns each position along the band
        self.run = runs(team, self.bounds[self.firsts])
        owned = ordering.states(self.run.owned)
        #: who owns each state
        self.layout = Layout(n, owned, lambda states: self.run.owner(ordering.positions(states)))
        self.groups, self._subsystem_of_sensor = self._own_sensors()

    @cached_property
    def local(self) -> list[Subsystem]:
        sensors = self.groups.sensors[self.by_subsystem]
        limits = np.searchsorted(self._subsystem_of_sensor[self.by_subsystem], [*self._numbers, self._numbers.stop])
        subsystems = []
        for number, first, last in zip(self._numbers, limits, limits[1:], strict=False):
            run = range(self.bounds[number], self.bounds[number + 1])
            band = range(max(0, run.start - self._L), max(run.stop, self._L + 1))
            subsystems.append(Subsystem(number, run, band, sensors[first:last], self.structure, self.ordering))
        return subsystems

    @cached_property
    def by_subsystem(self) -> Ints:
        """Sorts the rank's sensors."""
        return np.argsort(self._subsystem_of_sensor, kind="stable")

    @property
    def overhangs(self) -> Ints:
        """How far from its run each subsystem's sensors read, where the case has assigned them."""
        return np.zeros(self.count, np.int64) if self._given is None else self._given.overhangs

    def name(self, number: int) -> str:
        return str(number) if self._given is None else self._given.names[number]

    def owners(self, positions: Ints) -> Ints:
        return np.searchsorted(self.bounds, positions, side="right") - 1

    def _own_sensors(self) -> tuple[SensorGroups, Ints]:
        """This rank's, and the subsystem of each."""
        structure = self.structure
        numbers = self._numbers
        if self._given is not None:
            of_sensor = self._given.of_sensor
            own = np.flatnonzero((of_sensor >= numbers.start) & (of_sensor < numbers.stop))
            groups = SensorGroups.around(structure, own)
            return groups, of_sensor[groups.sensors]
        groups = SensorGroups.reading(structure, self.layout.owned)
        of_group = self.owners(middles(by_position(groups, self.ordering, structure.states)))
        kept = (of_group >= numbers.start) & (of_group < numbers.stop)
        groups = groups.keeping(kept)
        return groups, of_group[kept][groups.group]


class _Placement(NamedTuple):
    """Assigned subsystems, in their order along the band."""

    names: list[str]
    of_sensor: Ints
    bounds: Ints
    overhangs: Ints

    @classmethod
    def of(cls, structure: Structure, ordering: Ordering, L: int, assignment: Assignment) -> "_Placement":
        n = structure.states
        count = len(assignment.names)
        H = whole(structure.readout)
        places = assignment.of_sensor[entry_rows(H)], ordering.positions(H.indices)
        read = sp.csr_array((np.ones(H.nnz, bool), places), shape=(count, n))
        read.sum_duplicates()
        order = np.lexsort((read.indices[read.indptr[:-1]], middles(read)))
        read = read[order]
        cuts = _cuts(read, L)
        steps = np.arange(1, count)  # each owns at least one state
        cuts = np.clip(np.maximum.accumulate(cuts - steps), 0, n - count) + steps
        bounds = np.concatenate([[0], cuts, [n]])
        first, last = read.indices[read.indptr[:-1]], read.indices[read.indptr[1:] - 1]
        overhangs = np.maximum(0, np.maximum(bounds[:-1] - first, last + 1 - bounds[1:]))
        names = [assignment.names[number] for number in order]
        return cls(names, np.argsort(order)[assignment.of_sensor], bounds, overhangs)


def _cuts(read: Sparse, L: int) -> Ints:
    """Where runs should meet, given the positions that each subsystem reads.

    Two neighbours share evenly what must be added between them. What one reads past the other's middle does not count.
    """
    count, n = read.shape
    middle = middles(read)
    keys = entry_rows(read) * n + read.indices
    left = np.arange(count - 1) * n
    last = keys[np.searchsorted(keys, left + middle[1:], side="right") - 1] % n
    first = keys[np.searchsorted(keys, left + n + middle[:-1])] % n
    return (last + 1 + first + L) // 2
