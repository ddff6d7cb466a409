"""What lies in each window, and the plan of its fronts."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dkf_mpi.arrays import Flags, Floats, Ints, Sparse, distinct, members, restricted, row_indices, with_columns
from dkf_mpi.decomposition.fronts import FrontTree, front_tree
from dkf_mpi.decomposition.ordering import middles
from dkf_mpi.decomposition.patches import TiledSubsystem
from dkf_mpi.kernels.windows import Window
from dkf_mpi.models.sensors import SensorGroups
from dkf_mpi.models.structure import Structure


@dataclass(frozen=True)
class Patch:
    """With its window, in the rank's local numbers."""

    number: int  # among the rank's
    first_tile: int
    last_tile: int
    interior: bool  # whether it needs nothing from other ranks
    owned: slice  # its states among the rank's
    states: Ints  # all in its window, and then the knots
    knots: Ints  # those that its window keeps
    tiles: Ints  # by their global numbers, as on any other count of ranks
    sensors: Ints
    sensor_kinds: Ints  # 0, 1 and 2 for those of earlier patches, its own, and those of later ones


class Factor(NamedTuple):
    patch: Patch
    window: Window
    panels: Floats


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


def plan_patches(subsystem: TiledSubsystem, sensors: WindowSensors) -> list[Patch]:
    region = subsystem.region
    patches = []
    own_patch = subsystem.patch_of_tile[: subsystem.own_tiles] - subsystem.first
    tile_bounds = np.searchsorted(own_patch, np.arange(region.windows.shape[0] + 1))
    listed = sp.csr_array(sensors.inside @ members(sensors.groups.group, len(sensors.anchor))).sorted_indices()
    patch_of_sensor = region.patch_of[sensors.anchor][sensors.groups.group] - subsystem.first
    for number, (first, last) in enumerate(pairwise(tile_bounds.tolist())):
        if first == last:
            continue
        states = row_indices(region.windows, number)
        tiles = distinct(subsystem.tile_of[states])
        in_families = subsystem.family_members[subsystem.family_starts[first] : subsystem.family_starts[last]]
        knots = distinct(in_families[in_families >= len(subsystem.states)])
        inside = row_indices(listed, number)
        patch = Patch(
            number,
            first,
            last,
            tiles.max() < subsystem.own_tiles,
            slice(*region.cores.indptr[number : number + 2]),
            np.concatenate([states, knots], dtype=np.int64),
            knots,
            tiles[np.argsort(subsystem.tiles[tiles])].astype(np.int64),
            inside.astype(np.intc),
            (1 + np.sign(patch_of_sensor[inside] - number)).astype(np.intc),
        )
        patches.append(patch)
    return patches


class FrontPlans:
    """Each window's fronts, planned when they are first needed. Nothing here is collective.

    Given what each local state's forecast `reads`, every tile's front holds that, and not only a patch's own.
    """

    def __init__(self, subsystem: TiledSubsystem, sensors: WindowSensors, reads: Sparse | None = None) -> None:
        self._subsystem = subsystem
        self._sensors = sensors
        self._reads = reads
        self._trees: dict[object, FrontTree] = {}
        self._windows: dict[int, Window] = {}

    def __call__(self, patch: Patch) -> Window:
        if patch.number not in self._windows:
            self._windows[patch.number] = self._planned(patch)
        return self._windows[patch.number]

    @cached_property
    def _families(self) -> Sparse:
        return self._subsystem.family_pattern()

    def _planned(self, patch: Patch) -> Window:
        subsystem = self._subsystem
        states = patch.states
        sorter = np.argsort(patch.tiles)

        def clique_of(tiles: Ints) -> Ints:
            return sorter[np.searchsorted(patch.tiles, tiles, sorter=sorter)]

        families = cliques = restricted(self._families[patch.tiles], states)
        if subsystem.load_pattern is not None:
            cliques = families + families @ restricted(subsystem.load_pattern[states], states)
        membership = cliques.toarray()
        if self._reads is not None:
            membership |= (families @ restricted(self._reads[states], states)).toarray()
        own = np.arange(patch.first_tile, patch.last_tile)
        _join(membership, clique_of(own), restricted(subsystem.widened[own], states))
        groups = self._sensors.groups.group[patch.sensors]
        sensor_cliques = clique_of(subsystem.tile_of[self._sensors.anchor[groups]])
        _join(membership, sensor_cliques, restricted(self._sensors.support[groups], states))
        tree = self._tree(membership, len(patch.knots))
        return Window(
            tree.starts,
            states[tree.states],
            tree.pivots,
            tree.parent,
            patch.tiles,
            tree.front_of_clique,
            np.diff(cliques.indptr),
            patch.sensors,
            tree.front_of_clique[sensor_cliques],
            patch.sensor_kinds,
            patch.first_tile,
            patch.last_tile,
        )

    def _tree(self, membership: Flags, knots: int) -> FrontTree:
        key = membership.shape, knots, np.packbits(membership).tobytes()
        tree = self._trees.get(key) or front_tree(membership, knots)
        if len(self._trees) < 256:  # a regular grid has a few kinds of window
            self._trees[key] = tree
        return tree


def _join(membership: Flags, cliques: Ints, sets: Sparse) -> None:
    membership[np.repeat(cliques, np.diff(sets.indptr)), sets.indices] = True
