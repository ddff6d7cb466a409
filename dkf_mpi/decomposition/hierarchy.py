"""The levels of the tiled filter: states, then knots that each stand for a block of the level below.

States and knots together are *nodes*. The states keep their numbers, and each level of knots follows the last.
Nothing here depends on the ranks.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dkf_mpi.arrays import Flags, Floats, Ints, Sparse, distinct, entry_rows, members, offsets, row_indices
from dkf_mpi.decomposition.bisection import Bisection, bisect
from dkf_mpi.decomposition.hops import gabriel_graph
from dkf_mpi.decomposition.patches import grown
from dkf_mpi.decomposition.tiling import Splitter, Tiling

BRANCH_SLACK = 1.42  # branches halve in size, so those up to √2 times a size come nearest to it
_CENTRAL_STATES = 4  # of a block; a single one would carry all of its own noise


@dataclass(frozen=True)
class Level:
    first_node: int
    tile_of: Ints  # of each node
    #: for each tile, where its run of the finest tiles starts, and then where the last ends
    bounds: Ints
    #: of each node, counted within the next level; None on the last
    knot_of: Ints | None
    #: whether each node is among those nearest to its block's centre
    central: Flags | None

    @property
    def tiles(self) -> int:
        return len(self.bounds) - 1

    def blocks(self) -> Sparse:
        """Next level's knots × nodes."""
        assert self.knot_of is not None
        return members(self.knot_of, int(self.knot_of.max()) + 1)

    def knots_around(self, hops: Sparse, ring: int) -> Sparse:
        """Tiles × next level's knots: those within so many hops of the tile's own."""
        return grown(sp.csr_array(members(self.tile_of, self.tiles) @ self.blocks().T), hops, ring)

    def restriction(self, thinly: bool) -> Sparse:
        """Next level's knots × nodes: each block's mean, or `thinly` that of its central nodes."""
        assert self.central is not None
        blocks = self.blocks()
        if thinly:
            blocks.data = self.central[blocks.indices]
            blocks.eliminate_zeros()
        return sp.csr_array(sp.diags_array(1 / np.diff(blocks.indptr)) @ blocks).sorted_indices()


@dataclass(frozen=True)
class Hierarchy:
    tree: Bisection  # over the finest tiles
    levels: list[Level]
    field_of: Ints  # of each node

    @property
    def nodes(self) -> int:
        return self.levels[-1].first_node + len(self.levels[-1].tile_of)

    @property
    def finest_nodes(self) -> int:
        return len(self.levels[0].tile_of)

    def above(self) -> "Hierarchy":
        """The knots alone, numbered from zero."""
        shifted = [replace(level, first_node=level.first_node - self.finest_nodes) for level in self.levels[1:]]
        return Hierarchy(self.tree, shifted, self.field_of[self.finest_nodes :])

    def states_under(self) -> Ints:
        """One for each node."""
        nodes = self.from_states(thinly=True)
        return nodes.indices[nodes.indptr[:-1]].astype(np.int64)

    def from_states(self, thinly: bool) -> Sparse:
        """Nodes × states: what each node stands for."""
        parts = [sp.eye_array(len(self.levels[0].tile_of), format="csr")]
        for level in self.levels[:-1]:
            parts.append(level.restriction(thinly) @ parts[-1])
        return sp.vstack(parts, format="csr")

    def from_below(self, thinly: bool) -> Sparse:
        """Knots × nodes: each knot in terms of the level below it."""
        parts = [level.restriction(thinly) for level in self.levels[:-1]]
        blocks = sp.block_diag(parts, format="csr") if parts else sp.csr_array((0, 0))
        blocks.resize((blocks.shape[0], self.nodes))
        return blocks


class Sizes(NamedTuple):
    """In nodes of one field."""

    tile: int
    first_block: int  # the states that a knot stands for
    block: int  # the knots that a higher one stands for

    def tiles_under(self, level: int) -> float:
        """The most of the finest tiles that lie under one of a coarse level."""
        return BRANCH_SLACK * self.first_block * self.block ** (level - 1)


def level_count(tiles: int, sizes: Sizes) -> int:
    """Of a hierarchy that goes on to a single tile."""
    levels = 1
    while tiles > (sizes.tiles_under(levels - 1) if levels > 1 else 1):
        levels += 1
    return levels


def coarsen(points: Floats, tiling: Tiling, split: Splitter, sizes: Sizes, most: int, fields: int = 1) -> Hierarchy:
    """Adds levels, with a knot for each block, until one is a single tile or there are `most`.

    A block keeps to one field, since a mean of several would depend on their units.
    """
    field_of = np.arange(len(points)) // (len(points) // fields)
    named = tiling.tile_of(np.arange(len(points)))
    order, tree = bisect(distinct(named), tiling.halve)
    sorter = np.argsort(order)
    tile_of = sorter[np.searchsorted(order, named, sorter=sorter)]
    bounds = np.arange(len(order) + 1)
    levels: list[Level] = []
    fields_by_level = [field_of]
    first_node = 0
    starts = np.zeros(0, np.int64)  # the finest tile at which each knot of the level starts
    while len(bounds) > 2 and len(levels) + 1 != most:
        if levels:
            knot_bounds = tree.pruned(sizes.tiles_under(len(levels) + 1) / sizes.tile).leaf_bounds()
            knot_bounds = distinct(np.concatenate([knot_bounds, bounds]))
            run_of = np.searchsorted(knot_bounds, starts, side="right") - 1
            kinds, knot_of = np.unique(run_of * fields + field_of, return_inverse=True)
        else:
            knot_bounds = bounds
            knot_of, kinds = _blocks_of(tile_of * fields + field_of, split, sizes.first_block)
        starts = knot_bounds[kinds // fields]
        field_of = kinds % fields
        fields_by_level.append(field_of)
        central = _central(points, knot_of, 1 if levels else _CENTRAL_STATES)
        levels.append(Level(first_node, tile_of, bounds, knot_of, central))
        points = levels[-1].restriction(thinly=True) @ points
        first_node += len(tile_of)
        bounds = tree.pruned(sizes.tiles_under(len(levels))).leaf_bounds()
        tile_of = np.searchsorted(bounds, starts, side="right") - 1
    return Hierarchy(tree, [*levels, Level(first_node, tile_of, bounds, None, None)], np.concatenate(fields_by_level))


def with_inner_knots(hierarchy: Hierarchy, points: Floats, couplings: Sparse) -> Hierarchy:
    """With central states that are coupled to their own tile alone, in each block that has any."""
    finest, *rest = hierarchy.levels
    assert finest.knot_of is not None
    rows = entry_rows(couplings)
    outer = np.bincount(rows, finest.tile_of[couplings.indices] != finest.tile_of[rows], len(points)) > 0
    outer &= (finest.blocks() @ ~outer)[finest.knot_of]
    central = _central(points, finest.knot_of, _CENTRAL_STATES, outer) & ~outer
    return replace(hierarchy, levels=[replace(finest, central=central), *rest])


def _central(points: Floats, block_of: Ints, count: int, shunned: Flags | bool = False) -> Flags:
    blocks = members(block_of, int(block_of.max()) + 1)
    centres = blocks @ points / np.diff(blocks.indptr)[:, None]
    distance = np.where(shunned, np.inf, np.sum((points - centres[block_of]) ** 2, axis=1))
    order = np.lexsort((distance, block_of))
    central = np.empty(len(points), bool)
    central[order] = np.arange(len(points)) - blocks.indptr[block_of[order]] < count
    return central


def _blocks_of(labels: Ints, split: Splitter, block: int) -> tuple[Ints, Ints]:
    """Splits the states of each label. Returns each state's block, and each block's label."""
    labelled = members(labels, int(labels.max()) + 1)
    block_of = np.empty(len(labels), np.int64)
    owners: list[int] = []
    for label in distinct(labels):
        states = row_indices(labelled, label).astype(np.int64)
        for part in split(states, 2 ** max(0, round(math.log2(len(states) / block)))):  # halves are regular
            block_of[part] = len(owners)
            owners.append(label)
    return block_of, np.array(owners)


@dataclass(frozen=True)
class LevelFamilies:
    """Those of all levels, the finest first. Each lists the knots and the collar that it is given, then its tile."""

    starts: Ints
    nodes: Ints
    tile_sizes: Ints
    #: the run of the finest tiles that lies under each
    first: Ints
    last: Ints


class Reach(NamedTuple):
    collar: int  # hops of earlier nodes that a tile is given
    ring: int  # hops of knots round its own


def level_graphs(hierarchy: Hierarchy, hops: Sparse, points: Floats | None) -> list[Sparse]:
    """The hops on each level, from the states'. With `points`, knots are also neighbours across a gap in the domain."""
    graphs = [hops]
    for level in hierarchy.levels[:-1]:
        blocks = level.blocks()
        reached = blocks @ graphs[-1]
        # Two hops among the states join blocks that touch at a corner, and higher levels inherit that.
        hops = reached @ (blocks if level.first_node else reached).T
        if points is not None:
            points = level.restriction(thinly=False) @ points
            across = gabriel_graph(points)
            hops = hops + across + across.T
        graphs.append(sp.csr_array(hops))
    return graphs


def level_families(hierarchy: Hierarchy, graphs: list[Sparse], finest: Reach, coarser: Reach) -> LevelFamilies:
    parts = []
    for number, level in enumerate(hierarchy.levels):
        reach = coarser if number else finest
        cores = members(level.tile_of, level.tiles)
        near = grown(cores.copy(), graphs[number], reach.collar)
        rows = entry_rows(near)
        earlier = level.tile_of[near.indices] < rows
        found = [(rows[earlier], near.indices[earlier]), (entry_rows(cores), cores.indices)]
        if level.knot_of is not None:
            knots = level.knots_around(graphs[number + 1], reach.ring)
            found.insert(0, (entry_rows(knots), knots.indices.astype(np.int64) + len(level.tile_of)))
        tiles, nodes = (np.concatenate(each) for each in zip(*found, strict=True))
        nodes = nodes[np.argsort(tiles, kind="stable")] + level.first_node
        parts.append((np.bincount(tiles), nodes, np.diff(cores.indptr), level.bounds[:-1], level.bounds[1:]))
    sizes, nodes, tile_sizes, first, last = (np.concatenate(each).astype(np.int64) for each in zip(*parts, strict=True))
    return LevelFamilies(offsets(sizes), nodes, tile_sizes, first, last)
