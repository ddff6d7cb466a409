"""The plan of each window, made once."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from dkf_mpi.arrays import Flags, Ints, Sparse, distinct, members, restricted, row_indices, with_columns
from dkf_mpi.decomposition.fronts import FrontTree, front_tree
from dkf_mpi.decomposition.ordering import middles
from dkf_mpi.decomposition.patches import TiledSubsystem
from dkf_mpi.kernels.windows import Window
from dkf_mpi.models.sensors import SensorGroups
from dkf_mpi.models.structure import Structure


@dataclass(frozen=True)
class Patch:
    window: Window
    interior: bool  # whether it needs nothing from other ranks
    owned: slice  # its states among the rank's
    states: Ints  # the local numbers of all in its window
    knots: Ints  # the local numbers of those that its window keeps


class WindowSensors:
    """The groups of sensors in a rank's windows. A window takes those that lie wholly inside it."""

    def __init__(self, structure: Structure, subsystem: TiledSubsystem) -> None:
        region = subsystem.region
        reading = SensorGroups.reading(structure, subsystem.states)
        local = restricted(
            with_columns(reading.support, reading.states[reading.support.indices], structure.states),
            region.states,
        )
        sizes = np.diff(reading.support.indptr)
        counts = region.windows.astype(np.int32) @ local.T.astype(np.int32)
        counts.data = counts.data == sizes[counts.indices]
        counts.eliminate_zeros()
        touched = region.cores @ local.T
        missed = (touched > counts).tocoo()
        #: a group that reads a patch but leaves its window, if there is one
        self.too_wide = reading.name(int(missed.col[0])) if missed.nnz else None

        used = np.zeros(len(sizes), bool)
        used[counts.indices] = True
        self.groups = reading.keeping(used)
        #: groups × local states
        self.support = local[np.flatnonzero(used)]
        self.support.sort_indices()
        #: patches × groups
        self.inside = restricted(counts, np.flatnonzero(used))
        self.inside.sort_indices()
        #: the local state by which each group belongs to a tile and a patch
        self.anchor = middles(self.support)
        self.owned: Flags = region.inner[self.anchor][self.groups.group]


def plan_patches(subsystem: TiledSubsystem, sensors: WindowSensors, reads: Sparse | None = None) -> list[Patch]:
    """Given what each local state's forecast `reads`, every tile's front holds that, and not only a patch's own."""
    region = subsystem.region
    families = subsystem.family_pattern()
    patches = []
    trees: dict[object, FrontTree] = {}
    own_patch = subsystem.patch_of_tile[: subsystem.own_tiles] - subsystem.first
    tile_bounds = np.searchsorted(own_patch, np.arange(region.windows.shape[0] + 1))
    group_sensors = members(sensors.groups.group, len(sensors.anchor))
    for patch, (first, last) in enumerate(pairwise(tile_bounds)):
        if first == last:
            continue
        states = row_indices(region.windows, patch)
        groups = row_indices(sensors.inside, patch)
        tiles = distinct(subsystem.tile_of[states])
        tiles = tiles[np.argsort(subsystem.tiles[tiles])]  # by global number, as on any other count of ranks
        clique_of = np.argsort(tiles)
        own = clique_of[np.searchsorted(tiles, np.arange(first, last), sorter=clique_of)]
        anchors = sensors.anchor[groups]
        group_cliques = clique_of[np.searchsorted(tiles, subsystem.tile_of[anchors], sorter=clique_of)]

        knots = distinct(families.indices[families.indptr[first] : families.indptr[last]])
        knots = knots[knots >= len(subsystem.states)]
        states = np.concatenate([states, knots])
        cliques = restricted(families[tiles], states)
        if subsystem.load_pattern is not None:
            cliques = cliques + cliques @ restricted(subsystem.load_pattern[states], states)
        membership = cliques.toarray()
        gram_sizes = np.diff(cliques.indptr)
        if reads is not None:
            membership |= (restricted(families[tiles], states) @ restricted(reads[states], states)).toarray()
        _join(membership, own, restricted(subsystem.widened[first:last], states))
        _join(membership, group_cliques, restricted(sensors.support[groups], states))
        key = membership.shape, np.packbits(membership).tobytes()
        tree = trees.get(key) or front_tree(membership, len(knots))
        if len(trees) < 256:  # a regular grid has a few kinds of window
            trees[key] = tree

        listed = group_sensors[groups]
        repeats = np.diff(listed.indptr)
        window = Window(
            tree.starts,
            states[tree.states],
            tree.pivots,
            tree.parent,
            tiles,
            tree.front_of_clique,
            gram_sizes,
            listed.indices,
            np.repeat(tree.front_of_clique[group_cliques], repeats),
            np.repeat(1 + np.sign(region.patch_of[anchors] - subsystem.first - patch), repeats),
            first,
            last,
        )
        owned = slice(*region.cores.indptr[patch : patch + 2])
        patches.append(Patch(window, tiles.max() < subsystem.own_tiles, owned, states, knots))
    return patches


def _join(membership: Flags, cliques: Ints, sets: Sparse) -> None:
    membership[np.repeat(cliques, np.diff(sets.indptr)), sets.indices] = True
