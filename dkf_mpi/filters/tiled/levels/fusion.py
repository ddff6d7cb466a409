"""The sensors' terms in the fronts.

A narrow sensor adds hᵀ h to the information. For a wide one that would be dense, so it gets an unknown of its
own, its misfit λ = h δ − e, and the sparse rows

    [ Z   hᵀ ] [ δ ]   [ 0 ]
    [ h  −1  ] [ λ ] = [ e ]

Eliminating λ would give Z + hᵀ h again, and so the inverse and the determinant are those of the posterior.
"""

from typing import NamedTuple

import numpy as np

from dkf_mpi.arrays import Flags, Floats, Ints, Sparse, distinct, entry_rows, members, pairs_in_rows, with_columns
from dkf_mpi.decomposition.dissection import Front
from dkf_mpi.decomposition.hierarchy import Hierarchy
from dkf_mpi.decomposition.ordering import middles
from dkf_mpi.filters.tiled.levels.inversion import Unknowns
from dkf_mpi.filters.tiled.levels.subsystem import LevelSubsystem
from dkf_mpi.models.sensors import SensorGroups
from dkf_mpi.models.structure import Structure

_NARROW = 32  # states that a sensor, or a group of correlated ones, reads
_FILLED = 0.4  # of the blocks under a round footprint, at the least


class LevelSensors:
    """A rank has the groups that are anchored in its tiles, and the wide ones that read them. Not collective."""

    def __init__(self, structure: Structure, hierarchy: Hierarchy, subsystem: LevelSubsystem) -> None:
        every = SensorGroups.around(structure, np.arange(structure.sensors))
        support = with_columns(every.support, every.states[every.support.indices], structure.states).sorted_indices()
        anchors = middles(support)
        wide = np.diff(support.indptr) > _NARROW
        in_wide = wide[every.group]
        self.unknowns = Unknowns(hierarchy, int(in_wide.sum()))
        misfits = np.where(in_wide, self.unknowns.first_misfit + np.cumsum(in_wide) - 1, -1)
        self.wide_anchors = anchors[every.group[in_wide]]

        narrow = np.flatnonzero(~wide)
        read = members(subsystem.front_of_state[anchors[narrow]], subsystem.members.shape[0]) @ support[narrow]
        read.resize((read.shape[0], self.unknowns.size))
        #: fronts × unknowns, on all ranks
        self.cliques = read + subsystem.in_fronts(support[every.group[in_wide]], misfits[in_wide], self.unknowns.size)

        thin = np.flatnonzero(_is_thin(support, anchors, hierarchy, subsystem))
        #: names a group whose shape the knots cannot follow, if there is one
        self.thin = every.name(int(thin[0])) if len(thin) else None

        self._is_own = np.zeros(structure.states, bool)
        self._is_own[subsystem.layout.owned] = True
        kept = self._is_own[anchors] | (wide & (support @ self._is_own))
        self.groups = every.keeping(kept)
        anchor_of = anchors[kept][self.groups.group]
        self.owned = self._is_own[anchor_of]
        #: of each of this rank's sensors; -1 for a narrow one
        self.misfit = misfits[kept[every.group]]
        self._front_of_state = subsystem.front_of_state
        self._front = subsystem.front_of_state[anchor_of]

    def terms(self, H: Sparse, fronts: list[Front]) -> "Terms":
        """H is whitened, with a column for each of the groups' states."""
        H = H.sorted_indices()
        sensor = entry_rows(H)
        state = self.groups.states[H.indices]
        narrow = self.misfit[sensor] < 0
        first, second = pairs_in_rows(H, np.flatnonzero(narrow))
        lower = first <= second
        first, second = first[lower], second[lower]
        border = ~narrow & self._is_own[state]
        wide = np.flatnonzero((self.misfit >= 0) & self.owned)
        ones = np.ones(len(wide))
        matrix = [
            (self._front[sensor[first]], state[first], state[second], H.data[first] * H.data[second]),
            (self._front_of_state[state[border]], state[border], self.misfit[sensor[border]], H.data[border]),
            (self._front[wide], self.misfit[wide], self.misfit[wide], -ones),
        ]
        right_side = [
            (self._front[sensor[narrow]], state[narrow], sensor[narrow], H.data[narrow]),
            (self._front[wide], self.misfit[wide], wide, ones),
        ]
        return Terms(_by_front(matrix), _by_front(right_side), fronts, self.unknowns.size)


def _is_thin(support: Sparse, anchors: Ints, hierarchy: Hierarchy, subsystem: LevelSubsystem) -> Flags:
    """Whether each group reaches past the knots round its anchor, and reads little of the blocks that it touches."""
    knot_of = hierarchy.levels[0].knot_of
    assert knot_of is not None
    block_sizes = np.bincount(knot_of)
    touched = with_columns(support, knot_of[support.indices], len(block_sizes))
    touched.sum_duplicates()
    group = entry_rows(touched)
    held = subsystem.members[subsystem.front_of_state[anchors[group]], subsystem.layout.size + touched.indices]
    reaches_out = np.bincount(group, ~held, len(anchors)) > 0
    return reaches_out & (np.diff(support.indptr) < _FILLED * (touched @ block_sizes))


class _Entries(NamedTuple):
    front: Ints
    row: Ints
    column: Ints
    value: Floats

    def of(self, front: int) -> slice:
        return slice(*np.searchsorted(self.front, [front, front + 1]))


def _by_front(parts: list[tuple[Ints, Ints, Ints, Floats]]) -> _Entries:
    joined = [np.concatenate(each) for each in zip(*parts, strict=True)]
    order = np.argsort(joined[0], kind="stable")
    return _Entries(*(each[order] for each in joined))


class Terms:
    """What one pattern of readings adds to each front and to its right side."""

    def __init__(self, matrix: _Entries, right_side: _Entries, fronts: list[Front], unknowns: int) -> None:
        self._matrix: dict[int, tuple[Ints, Floats]] = {}
        self._right_side: dict[int, tuple[Ints, Ints, Floats]] = {}
        slot_of = np.zeros(unknowns, np.int64)
        for number in distinct(matrix.front).tolist():
            held = fronts[number - fronts[0].number].unknowns
            slot_of[held] = np.arange(len(held))
            at = matrix.of(number)
            rows = slot_of[matrix.row[at]]
            columns = slot_of[matrix.column[at]]
            self._matrix[number] = np.minimum(rows, columns) * len(held) + np.maximum(rows, columns), matrix.value[at]
            at = right_side.of(number)
            self._right_side[number] = slot_of[right_side.row[at]], right_side.column[at], right_side.value[at]

    def add_information(self, front: Front, A: Floats) -> None:
        if front.number in self._matrix:
            np.add.at(A.reshape(-1), *self._matrix[front.number])

    def add_innovations(self, front: Front, x: Floats, innovation: Floats) -> None:
        if front.number in self._right_side:
            slots, sensors, weights = self._right_side[front.number]
            np.add.at(x, slots, (weights * innovation[sensors].T).T)
