"""A rank's share of all levels: the families in its fronts, and the states of its finest tiles."""

import numpy as np
import scipy.sparse as sp

from dkf_mpi.arrays import Ints, Sparse, entry_rows, offsets
from dkf_mpi.decomposition.bisection import Bisection
from dkf_mpi.decomposition.dissection import front_owners
from dkf_mpi.decomposition.hierarchy import Hierarchy, LevelFamilies
from dkf_mpi.parallel.layout import Layout
from dkf_mpi.parallel.team import Team


class LevelSubsystem:
    """Families stand in the order of their fronts, which no count of ranks changes. Nothing here is collective."""

    def __init__(self, team: Team, hierarchy: Hierarchy, families: LevelFamilies, tree: Bisection) -> None:
        self.nodes = hierarchy.nodes
        self.field_of = hierarchy.field_of
        front_of = tree.smallest_over(families.first, families.last)
        owners = front_owners(tree, team.size)
        order = np.argsort(front_of, kind="stable")
        own = order[owners[front_of[order]] == team.rank]
        self.own_tiles = len(own)
        #: for each front, where its families start among this rank's
        self.front_starts = np.searchsorted(front_of[own], np.arange(len(tree) + 1))

        self.family_sizes = np.diff(families.starts)[own]
        self.family_starts = offsets(self.family_sizes)
        self.tile_sizes = families.tile_sizes[own]
        places = np.arange(self.family_starts[-1]) - np.repeat(self.family_starts[:-1], self.family_sizes)
        self.family_states = families.nodes[np.repeat(families.starts[own], self.family_sizes) + places]
        # A tile's nodes end its family, and its knots are of the next level.
        level = np.searchsorted([each.first_node for each in hierarchy.levels], self.family_states, side="right")
        is_knot = level > np.repeat(level[self.family_starts[1:] - 1], self.family_sizes)
        self.knot_counts = np.diff(offsets(is_knot)[self.family_starts])
        #: for each family, the run of knots that stand for its tile, counted from the first knot
        self.own_knots = _knots_of_tiles(hierarchy)[own]

        finest = hierarchy.levels[0]
        self.front_of_state = front_of[finest.tile_of]
        in_tile = places >= np.repeat(self.family_sizes - self.tile_sizes, self.family_sizes)
        #: the nodes of this rank's tiles, on all levels
        self.conditioned = self.family_states[in_tile]
        states = len(finest.tile_of)
        owned = self.conditioned[self.conditioned < states]
        self.layout = Layout(states, owned, lambda wanted: owners[self.front_of_state[wanted]])

        fronts = np.repeat(front_of, np.diff(families.starts))
        tiles = np.cumsum([0, *(level.tiles for level in hierarchy.levels)])
        tile_of = np.concatenate([first + level.tile_of for first, level in zip(tiles, hierarchy.levels, strict=False)])
        self.node_layout = Layout(self.nodes, self.conditioned, lambda wanted: owners[front_of[tile_of[wanted]]])
        #: fronts × nodes, on all ranks: the members of each front's families
        self.members = _pattern(fronts, families.nodes, (len(tree), self.nodes))

    def family(self, tile: int) -> Ints:
        return self.family_states[self.family_starts[tile] : self.family_starts[tile + 1]]

    def in_fronts(self, rows: Sparse, columns: Ints, count: int) -> Sparse:
        """Fronts × count: each row's column, in every front whose tiles hold a state that the row reads."""
        fronts = self.front_of_state[rows.indices]
        return _pattern(fronts, columns[entry_rows(rows)], (self.members.shape[0], count))


def _pattern(rows: Ints, columns: Ints, shape: tuple[int, int]) -> Sparse:
    return sp.csr_array((np.ones(len(rows), bool), (rows, columns)), shape=shape)


def _knots_of_tiles(hierarchy: Hierarchy) -> Ints:
    runs = []
    before = 0
    for level in hierarchy.levels:
        counts = np.zeros(level.tiles, np.int64)
        if level.knot_of is not None:
            some_member = np.unique(level.knot_of, return_index=True)[1]
            counts = np.bincount(level.tile_of[some_member], minlength=level.tiles)
        starts = before + offsets(counts)
        runs.append(np.column_stack([starts[:-1], starts[1:]]))
        before = starts[-1]
    return np.concatenate(runs)
