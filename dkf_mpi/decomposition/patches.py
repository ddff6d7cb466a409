"""A rank's subsystem in the tiled filter: a run of patches, with their windows and families.

Local numbers index `states`, and go on through `knots`. Local tile numbers count the owned tiles, then the ghosts.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.spatial.distance import cdist

from dkf_mpi.arrays import (
    Ints,
    Sparse,
    distinct,
    entry_rows,
    members,
    offsets,
    pattern,
    restricted,
    row_indices,
    with_columns,
)
from dkf_mpi.decomposition.neighborhood import Neighborhood
from dkf_mpi.decomposition.tiling import Tiling
from dkf_mpi.parallel.halo import Halo, RaggedHalo
from dkf_mpi.parallel.indexed import located
from dkf_mpi.parallel.layout import Layout, even_bounds, runs
from dkf_mpi.parallel.team import Team


@dataclass(frozen=True)
class Widths:
    tile: int
    patch: int
    collar: int
    halo: int


def grown(sets: Sparse, hops: Sparse, count: int) -> Sparse:
    """Each row's set of states, grown by so many hops."""
    for _ in range(count):
        before = sets.nnz
        sets = sets @ hops
        if sets.nnz == before:
            break
    sets.sort_indices()
    return sets


class Region:
    """Some patches, and all states within their windows."""

    def __init__(self, near: Neighborhood, tiling: Tiling, first: int, last: int, halo: int) -> None:
        inner = tiling.states_in(first, last)
        self.states = near.grow(inner, halo)
        self.tile_of = tiling.tile_of(self.states)
        self.patch_of = tiling.patch_of(self.tile_of)
        self.inner = (self.patch_of >= first) & (self.patch_of < last)
        labels = np.where(self.inner, self.patch_of - first, last - first)
        #: patches × local states
        self.cores = members(labels, last - first + 1)[: last - first]
        self.windows = grown(self.cores, near.among(self.states), halo)


def balanced_bounds(team: Team, near: Neighborhood, tiling: Tiling, halo: int) -> Ints:
    """Collective. Runs of patches with equal work, which grows a little faster than a window's size."""
    first, last = (int(edge) for edge in even_bounds(tiling.patches, team.size)[team.rank :][:2])
    if team.size == 1:
        return np.array([first, last])
    region = Region(near, tiling, first, last, halo)
    work = (np.diff(region.windows.indptr) ** 1.3 + np.diff(region.cores.indptr) ** 1.3).astype(np.int64)
    middle = team.exclusive_scan(int(work.sum())) + np.cumsum(work) - work / 2
    ranks = np.minimum(middle * team.size / team.integer_sum(int(work.sum())), team.size - 1).astype(np.int64)
    return offsets(team.allreduce(np.bincount(ranks, minlength=team.size).astype(np.uint64)))


class Above(NamedTuple):
    """What the coarse levels decide for the finest."""

    bounds: Ints  # of the ranks' runs of patches
    knots: Sparse  # tiles × nodes: the knots in each family
    read: Sparse  # tiles × states: what each family must hold for its sensors


class TiledSubsystem:
    """Making one is collective."""

    def __init__(
        self, team: Team, near: Neighborhood, tiling: Tiling, widths: Widths, above: Above | None = None
    ) -> None:
        structure = near.structure
        by_patch = runs(team, above.bounds if above else balanced_bounds(team, near, tiling, widths.halo))
        self.first = int(by_patch.owned[0]) if len(by_patch.owned) else 0
        self.region = region = Region(near, tiling, self.first, self.first + len(by_patch.owned), widths.halo)
        self.states = region.states
        structure.fetch_ahead(team, self.states)
        self.nodes = above.knots.shape[1] if above else structure.states

        tiles = distinct(region.tile_of)
        patches = tiling.patch_of(tiles)
        ghost = by_patch.owner(patches) != team.rank
        order = np.lexsort((tiles, patches, ghost))
        self.tiles = tiles[order]
        self.own_tiles = int(np.sum(~ghost))
        self.patch_of_tile = patches[order]
        #: the local tile of each local state
        self.tile_of = np.argsort(order)[np.searchsorted(tiles, region.tile_of)]
        cores = members(self.tile_of, len(tiles))[: self.own_tiles]
        #: the owned states' local numbers, tile by tile
        self.owned = cores.indices.astype(np.int64)
        self.layout = Layout(
            structure.states,
            self.states[self.owned],
            lambda states: by_patch.owner(tiling.patch_of(tiling.tile_of(states))),
        )

        own = self.tiles[: self.own_tiles]
        families = self._families(cores, widths, near)
        if above:
            families = (families + restricted(above.read[own], self.states)).sorted_indices()
        #: the pattern of E among the local states
        self.load_pattern = (
            None if structure.E is None else pattern(restricted(structure.E.rows(self.states), self.states))
        )
        widened = families + families @ pattern(restricted(structure.F.rows(self.states), self.states))
        #: owned tiles × local states: what predicting each family reads
        self.widened = with_columns(widened, widened.indices, len(self.states))

        knots = above.knots[own] if above else sp.csr_array((len(own), self.nodes), dtype=bool)
        #: those in the owned families, by their numbers as nodes
        self.knots = distinct(knots.indices)
        self.knot_counts = np.diff(knots.indptr).astype(np.int64)

        self.by_tile = Layout(-1, own, lambda tiles: by_patch.owner(tiling.patch_of(tiles)))
        self.tile_halo = Halo(team, self.by_tile, self.tiles[self.own_tiles :])
        counts = np.column_stack([self.knot_counts + np.diff(families.indptr), np.diff(cores.indptr)])
        self.family_sizes, self.tile_sizes = np.vstack([counts, self.tile_halo.gather(counts)]).T
        self.family_starts = offsets(self.family_sizes)
        #: the families' states by their global numbers: the knots first, then the collar, then the tile
        self.family_states = np.empty(self.family_starts[-1], np.int64)
        in_tile = self.tile_of[families.indices] == entry_rows(families)
        turn = np.concatenate([3 * entry_rows(knots), 3 * entry_rows(families) + 1 + in_tile])
        listed = np.concatenate([knots.indices, self.states[families.indices]])
        self.family_states[: len(listed)] = listed[np.argsort(turn, kind="stable")]
        RaggedHalo(team, self.tile_halo, self.family_starts, self.own_tiles).start(self.family_states).finish()
        #: the global number of each local one
        self.local_nodes = np.concatenate([self.states, self.knots])
        at, found = located(self.local_nodes, self.family_states)
        #: the same by their local numbers; -1 for a state that lies in none of this rank's windows
        self.family_members = np.where(found, at, -1).astype(np.intc)

    def family(self, tile: int) -> Ints:
        return self.family_states[self.family_starts[tile] : self.family_starts[tile + 1]]

    def family_pattern(self) -> Sparse:
        """Local tiles × local nodes."""
        known = self.family_members >= 0
        parts = known[known], self.family_members[known], offsets(known)[self.family_starts]
        return sp.csr_array(parts, shape=(len(self.tiles), len(self.local_nodes)))

    def _families(self, cores: Sparse, widths: Widths, neighborhood: Neighborhood) -> Sparse:
        """Each owned tile, with the states of earlier tiles within the collar.

        Where a mesh is finer than usual, the collar goes on to its usual distance, as far as the halo allows.
        """
        geometry = neighborhood.structure.geometry
        hop_length = neighborhood.hop_length
        hops = neighborhood.among(self.states)
        near = grown(cores.copy(), hops, widths.collar)
        if geometry.placed and hop_length:
            far = grown(near.copy(), hops, min(widths.halo - 1 - widths.collar, widths.collar + 1))
            points = geometry.points(self.states)
            for tile in range(cores.shape[0]):
                distance = cdist(points[row_indices(far, tile)], points[row_indices(cores, tile)]).min(axis=1)
                far.data[far.indptr[tile] : far.indptr[tile + 1]] = distance < 0.999 * widths.collar * hop_length
            near = near + far
            near.sort_indices()
        near.data = self.region.tile_of[near.indices] <= self.tiles[entry_rows(near)]
        near.eliminate_zeros()
        return near
