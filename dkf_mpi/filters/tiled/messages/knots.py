"""The knots' model. A knot's forecast u = R F x depends on the states under it, which the coarse levels do not hold.

So each step regresses it on the knots z around its tile, u = B z + e, with e independent from tile to tile. A family
of states does likewise for the knots around it, and there the states that it holds are regressors too.
"""

from math import prod
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import scipy.sparse as sp

from dkf_mpi.arrays import Floats, Ints, Sparse, distinct, entry_rows, restricted, with_columns
from dkf_mpi.filters.tiled.families import Families, triangle
from dkf_mpi.kernels.messages import Regression, Rows
from dkf_mpi.parallel.halo import Halo

if TYPE_CHECKING:
    from dkf_mpi.filters.tiled.messages.plan import MessagesPlan


class Regressed(NamedTuple):
    B: Sparse
    #: Cov e, and where it stands among the packed families
    noise: Floats
    places: Ints


class KnotForecasts:
    """Making one and calling it are collective."""

    def __init__(self, plan: "MessagesPlan", fine: Families, coarse: Families, spare: Floats) -> None:
        """The records lie in `spare` if they fit, and are needed from their making to this object's call only."""
        levels = self._levels = plan.levels
        subsystem = self._subsystem = plan.subsystem
        self._fine_starts = fine.starts
        # A higher knot is one of the lowest level.
        members = plan.unknowns.hierarchy.states_under()[plan.coarse.family_states]
        self._coarse_pairs = _pairs_in_one_tile(members, plan.coarse.family_starts, levels.tile_of_knot, coarse.starts)
        coarse_tiles = distinct(levels.tile_of_knot[members])
        own = subsystem.tiles[: subsystem.own_tiles]
        ring = self._ring = _beyond_reach(plan)

        ghosts = np.setdiff1d(np.concatenate([coarse_tiles, levels.tile_of_knot[ring.indices]]), own)
        self._halo = Halo(plan.team, subsystem.by_tile, ghosts)
        tiles = np.concatenate([own, ghosts])
        record_of_tile = np.zeros(len(levels.first_knot), np.int64)
        record_of_tile[tiles] = np.arange(len(tiles))
        most = int(np.max(np.diff(levels.regressors.indptr) + np.diff(levels.first_knot)))
        shape = len(tiles), most * (most + 1) // 2
        #: the owned tiles' come first
        self.records = spare[: prod(shape)].reshape(shape) if prod(shape) <= len(spare) else np.zeros(shape)
        regressors = Rows(levels.regressors[tiles], with_values=False)

        def regression(wanted: Sparse, held: Sparse, column_of: Ints) -> Regression:
            about = regressors, levels.first_knot[tiles], record_of_tile[levels.tile_of_knot]
            return Regression(Rows(wanted), Rows(held, with_values=False), *about, column_of.astype(np.intc))

        n = plan.system.states
        widened = with_columns(subsystem.widened, subsystem.states[subsystem.widened.indices], n)
        local_number = np.zeros(subsystem.nodes, np.intc)
        local_number[subsystem.local_nodes] = np.arange(len(subsystem.local_nodes))
        self._fine = regression(ring, sp.hstack([widened, levels.ring[own]], format="csr"), local_number)
        around = levels.inner_ring[coarse_tiles]
        self._own_knots = around.copy()
        self._own_knots.data = levels.tile_of_knot[around.indices] == coarse_tiles[entry_rows(around)]
        held = with_columns(around, around.indices + n, subsystem.nodes)
        self._coarse = regression(self._own_knots, held, np.arange(subsystem.nodes) - n)

    def __call__(self) -> tuple[Regressed, Regressed]:
        """From the owned tiles' records: for each knot of each family of states, and for the coarse levels."""
        own = self._subsystem.own_tiles
        self.records[own:] = self._halo.gather(self.records[:own])
        return self._for_the_states(), self._for_the_knots()

    def _for_the_states(self) -> Regressed:
        rows, pairs, noise = self._fine(self.records)
        B = sp.csr_array(rows, shape=(self._ring.nnz, len(self._subsystem.local_nodes)))
        family = entry_rows(self._ring)[pairs[:, 0]]
        row, column = pairs.T - self._ring.indptr[family]
        return Regressed(B, noise, self._fine_starts[family] + row * (row + 1) // 2 + column)

    def _for_the_knots(self) -> Regressed:
        (coefficients, columns, starts), pairs, noise = self._coarse(self.records)
        knots = self._levels.of_knots.shape[0]
        knot_of_entry = self._own_knots.indices
        B = sp.csr_array((coefficients, (np.repeat(knot_of_entry, np.diff(starts)), columns)), shape=(knots, knots))
        lower = sp.csr_array((noise, tuple(knot_of_entry[pairs].T)), shape=(knots, knots))
        later, earlier, packed = self._coarse_pairs
        return Regressed(B, lower[later, earlier] if len(packed) else np.zeros(0), packed)


def _beyond_reach(plan: "MessagesPlan") -> Sparse:
    """Owned tiles × knots, with an entry for each of a family's: whether the family lacks a state under it."""
    subsystem = plan.subsystem
    ring = plan.levels.ring[subsystem.tiles[: subsystem.own_tiles]]
    under = plan.levels.of_knots[ring.indices]
    local = restricted(under, subsystem.states)
    entry = entry_rows(local)
    held = subsystem.family_pattern()[entry_rows(ring)[entry], local.indices] if local.nnz else None
    ring.data = np.bincount(entry, held, ring.nnz) < np.diff(under.indptr)
    return ring


def _pairs_in_one_tile(knots: Ints, starts: Ints, tile_of_knot: Ints, packed_starts: Ints) -> Ints:
    """Among the members of each family: the later knot, the earlier one, and where the pair is packed."""
    found = [np.zeros((3, 0), np.int64)]
    for family in range(len(starts) - 1):
        members = knots[starts[family] : starts[family + 1]]
        first, second = (members[index] for index in triangle(len(members)))
        at = np.flatnonzero(tile_of_knot[first] == tile_of_knot[second])
        found.append(
            np.array([np.maximum(first, second)[at], np.minimum(first, second)[at], packed_starts[family] + at])
        )
    return np.concatenate(found, axis=1)
