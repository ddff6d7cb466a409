"""The readings as the knots see them: p(y | z) ≈ Π p(a tile's readings | its knots, the readings in its collar)."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import scipy.sparse as sp

from dkf_mpi.arrays import Floats, Ints, Sparse, entry_rows, members, offsets, restricted, with_columns
from dkf_mpi.filters.tiled.families import Families
from dkf_mpi.filters.tiled.messages.levels import last_tiles
from dkf_mpi.filters.tiled.recursion import singular_family
from dkf_mpi.kernels.messages import Rows, Sender

if TYPE_CHECKING:
    from dkf_mpi.filters.tiled.messages.plan import MessagesPlan


class Messages(NamedTuple):
    """T y − M z is white, for the whitened readings y. It has a row for each of the owned tiles' readings."""

    T: Sparse
    #: in a block for each patch, whose columns are its window's knots
    M: list[Floats]
    log_determinant: float

    def about(self, innovations: Floats) -> tuple[Floats, list[Floats]]:
        """T e, and each patch's part of Mᵀ T e, for a vector or for columns."""
        white = self.T @ innovations
        starts = offsets(np.array([len(M) for M in self.M]))
        return white, [M.T @ white[start : start + len(M)] for M, start in zip(self.M, starts, strict=False)]


class Messenger:
    def __init__(self, plan: "MessagesPlan", families: Families) -> None:
        """Not collective."""
        self._team = plan.team
        self._families = families
        self._patches = plan.patches
        subsystem = self._subsystem = plan.subsystem
        levels = plan.levels
        own = subsystem.tiles[: subsystem.own_tiles]
        sensors, is_own = _sensors_in_families(plan)
        own_sensors = np.bincount(entry_rows(sensors), is_own, len(own)).astype(np.int64)
        first_knot = levels.first_knot[np.append(own, own[-1:] + 1)] if len(own) else np.zeros(1, np.int64)
        self._sender = Sender(
            subsystem,
            families.starts,
            Rows(sensors, with_values=False),
            own_sensors,
            Rows(restricted(levels.regressors[own], subsystem.local_nodes), with_values=False),
            first_knot - first_knot[0],
        )
        self._of_own_knots = restricted(levels.of_knots[first_knot[0] : first_knot[-1]], subsystem.states)

    @property
    def nugget(self) -> float:
        return self._sender.nugget

    def forecasts(self, F: Sparse) -> Rows:
        """Of the owned knots, from the local F. A state outside the tile is taken to equal the one that it drives."""
        F = F[: len(self._subsystem.states)]
        rows = entry_rows(F)
        tile_of = self._subsystem.tile_of
        within = with_columns(F, np.where(tile_of[F.indices] == tile_of[rows], F.indices, rows), F.shape[1])
        return Rows(self._of_own_knots @ within)

    def __call__(self, prior: Floats, H: Sparse, forecasts: Rows, records: Floats) -> Messages:
        """Collective. H is whitened. It also writes the owned tiles' records."""
        T, M, first_rows, log_determinant = self._sender.send(prior, Rows(H), forecasts, records)
        with self._team.together():
            if (tile := self._sender.singular) >= 0:
                raise singular_family(*self._families.states_and_variances(prior, tile))
        rows = int(first_rows[-1])
        knots = sp.csr_array(M, shape=(rows, len(self._subsystem.local_nodes)))
        blocks = [
            restricted(knots[first_rows[patch.first_tile] : first_rows[patch.last_tile]], patch.knots)
            for patch in self._patches
        ]
        return Messages(
            sp.csr_array(T, shape=(rows, H.shape[0])), [block.toarray() for block in blocks], log_determinant
        )


def _sensors_in_families(plan: "MessagesPlan") -> tuple[Sparse, Ints]:
    """Owned tiles × sensors, with those whose last state lies in the tile at the end, and flags for these."""
    subsystem = plan.subsystem
    support = plan.window_sensors.support
    families = subsystem.family_pattern()[: subsystem.own_tiles, : len(subsystem.states)]
    inside = sp.csr_array(families.astype(np.int32) @ support.T.astype(np.int32))
    inside.data = inside.data == np.diff(support.indptr)[inside.indices]
    inside.eliminate_zeros()
    group = plan.window_sensors.groups.group
    sensors = sp.csr_array(inside @ members(group, support.shape[0]))
    tile = entry_rows(sensors)
    is_own = last_tiles(support, subsystem.region.tile_of)[group[sensors.indices]] == subsystem.tiles[tile]
    order = np.lexsort((sensors.indices, is_own, tile))
    return with_columns(sensors, sensors.indices[order], len(group)), is_own[order]
