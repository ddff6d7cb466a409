"""The levels of a problem, parted into the finest one and the knots above it. Nothing here depends on the ranks.

Knots are counted from zero, and their number as a node is that plus the number of states.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from dkf_mpi.arrays import Ints, Sparse, entry_rows, members, offsets, with_columns
from dkf_mpi.decomposition.bisection import Bisection
from dkf_mpi.decomposition.hierarchy import BRANCH_SLACK, Hierarchy, LevelFamilies, level_families, with_inner_knots
from dkf_mpi.decomposition.neighborhood import Neighborhood
from dkf_mpi.decomposition.patches import grown
from dkf_mpi.decomposition.tiling import ListedTiling
from dkf_mpi.filters.tiled.levels.plan import levels_of
from dkf_mpi.filters.tiled.settings import LevelWidths
from dkf_mpi.filters.tiled.tiles import places
from dkf_mpi.filters.tiled.windows.plan import SensorTooWide
from dkf_mpi.models.sensors import SensorGroups

_INNER_RING = 2  # hops; with one, a rough field's variances are 0.7% too small


@dataclass(frozen=True)
class Levels:
    whole: Hierarchy
    #: its leaves are the patches
    tree: Bisection
    coarse_families: LevelFamilies
    #: tiles × knots: those in each family, and those of them from which the tile's own are forecast
    ring: Sparse
    inner_ring: Sparse
    #: tiles × states: those of each that a neighbour's forecast may read
    rim: Sparse
    #: tiles × states: what is read by the sensors whose last state lies in each
    read: Sparse
    #: the hops within which that lies
    read_within: int

    @classmethod
    def of(cls, near: Neighborhood, widths: LevelWidths, patch: int, widest_halo: int) -> "Levels":
        structure = near.structure
        whole, graphs = levels_of(near, widths)
        whole = with_inner_knots(whole, places(structure), structure.couplings(np.arange(structure.states)))
        finest = whole.levels[0]
        return cls(
            whole,
            whole.tree.pruned(BRANCH_SLACK * patch / widths.tile),
            level_families(whole.above(), graphs[1:], widths.coarse, widths.coarse),
            finest.knots_around(graphs[1], widths.fine.ring),
            finest.knots_around(graphs[1], min(widths.fine.ring, _INNER_RING)),
            _rims(finest.tile_of, graphs[0], widths.fine.collar),
            *_read_by_sensors(near, finest.tile_of, graphs[0], widest_halo),
        )

    @cached_property
    def tiling(self) -> ListedTiling:
        bounds = self.tree.leaf_bounds()
        return ListedTiling(self.whole.levels[0].tile_of, np.repeat(np.arange(len(bounds) - 1), np.diff(bounds)))

    @cached_property
    def weights(self) -> Sparse:
        """Nodes × states: what each node stands for."""
        return self.whole.from_states(thinly=True)

    @cached_property
    def of_knots(self) -> Sparse:
        """The rows of `weights` for the lowest level of knots."""
        return self.whole.levels[0].restriction(thinly=True)

    @cached_property
    def tile_of_knot(self) -> Ints:
        return self.whole.levels[0].tile_of[self.of_knots.indices[self.of_knots.indptr[:-1]]]

    @cached_property
    def regressors(self) -> Sparse:
        """Tiles × nodes: what each tile's record has before its knots' forecasts."""
        return sp.hstack([self.rim, self.inner_ring], format="csr").sorted_indices()

    @cached_property
    def first_knot(self) -> Ints:
        """Of each tile, and then the number of knots."""
        return offsets(np.bincount(self.tile_of_knot))


def too_wide(name: str, halo: int) -> SensorTooWide:
    return SensorTooWide(
        f"{name} reads states too far apart for a window with a halo of {halo} hops. "
        "Raise filter.halo, or leave out filter.ring."
    )


def last_tiles(support: Sparse, tile_of: Ints) -> Ints:
    """For each row, the last tile in which it has a state. No row is empty."""
    if not support.nnz:
        return np.zeros(0, np.int64)
    return np.maximum.reduceat(tile_of[support.indices], support.indptr[:-1])


def _rims(tile_of: Ints, hops: Sparse, collar: int) -> Sparse:
    """Next to any other tile, or one hop beyond a later tile's collar."""
    latest = last_tiles(hops, tile_of)
    on_rim = (latest > tile_of) | (last_tiles(hops, tile_of.max() - tile_of) > tile_of.max() - tile_of)
    for _ in range(collar):
        latest = last_tiles(hops, latest)
    rims = members(tile_of, int(tile_of.max()) + 1)
    rims.data = (on_rim | (latest > tile_of))[rims.indices]
    rims.eliminate_zeros()
    return rims


def _read_by_sensors(near: Neighborhood, tile_of: Ints, hops: Sparse, halo: int) -> tuple[Sparse, int]:
    structure = near.structure
    groups = SensorGroups.around(structure, np.arange(structure.sensors))
    support = with_columns(groups.support, groups.states[groups.support.indices], structure.states)
    last = last_tiles(support, tile_of)
    tiles = int(tile_of.max()) + 1
    group = entry_rows(support)
    outside = np.flatnonzero(tile_of[support.indices] != last[group])
    reached = members(tile_of, tiles)
    within = 0
    while len(outside):
        within += 1
        if within >= halo:
            raise too_wide(f"observations: {groups.name(int(group[outside[0]]))}", halo)
        reached = grown(reached, hops, 1)
        outside = outside[~reached[last[group[outside]], support.indices[outside]]]
    return sp.csr_array(members(last, tiles) @ support), within
