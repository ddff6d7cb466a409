"""How a system's states are cut into tiles: by arithmetic on a grid, by their places, or by their couplings."""

from functools import partial

import numpy as np

from dkf_mpi.arrays import Floats, Ints, distinct, entry_rows
from dkf_mpi.decomposition.boxes import own_boxes, split_by_coordinates
from dkf_mpi.decomposition.clusters import own_patches
from dkf_mpi.decomposition.neighborhood import Neighborhood
from dkf_mpi.decomposition.tiling import GridTiling, Splitter, SpreadTiling, Tiling, by_graph
from dkf_mpi.errors import InputError
from dkf_mpi.models.draws import uniform
from dkf_mpi.models.geometry import Geometry
from dkf_mpi.models.structure import Structure
from dkf_mpi.parallel.team import Team

_SAMPLE = 2000  # states


class _AllFields:
    """A tiling of the nodes, as one of the states."""

    def __init__(self, of_nodes: Tiling, geometry: Geometry) -> None:
        self._of_nodes = of_nodes
        self._geometry = geometry
        self.patches = of_nodes.patches

    def tile_of(self, states: Ints) -> Ints:
        return self._of_nodes.tile_of(states % self._geometry.nodes)

    def patch_of(self, tiles: Ints) -> Ints:
        return self._of_nodes.patch_of(tiles)

    def states_in(self, first: int, last: int) -> Ints:
        return self._geometry.states_at(self._of_nodes.states_in(first, last))

    def halve(self, tiles: Ints) -> tuple[Ints, Ints]:
        return self._of_nodes.halve(tiles)


def tiling_of(team: Team, near: Neighborhood, tile: int, patch: int) -> Tiling:
    """Collective. With named fields, the sizes count nodes."""
    structure = near.structure
    if near.of_nodes is not near:
        return _AllFields(tiling_of(team, near.of_nodes, tile, patch), structure.geometry)
    if structure.geometry.lattice is not None:
        return GridTiling(structure.geometry.lattice, tile, patch)
    patches = max(1, round(structure.states / patch))

    def tiles_in(states: Ints) -> int:
        return max(1, round(len(states) / tile))

    if structure.geometry.placed:
        team.on_leader(lambda: _require_matching_coordinates(structure))
        boxes = own_boxes(team, structure.geometry, patches)
        split = (split_by_coordinates(box.points, np.arange(len(box.states)), tiles_in(box.states)) for box in boxes)
        return SpreadTiling(team, [[box.states[at] for at in tiles] for box, tiles in zip(boxes, split, strict=True)])
    if near.in_clusters and patches > 1:
        own = own_patches(team, near.graph, patches)
        near.rows(np.concatenate([np.zeros(0, np.int64), *own]))
        team.any(False)  # all fetching is done before the long work begins
    else:
        own = by_graph(near.graph)(np.arange(structure.states), patches) if team.leads else []
    return SpreadTiling(team, [by_graph(near.graph)(states, tiles_in(states)) for states in own])


def places(structure: Structure) -> Floats:
    """On a grid in cells. States without a place stand along a line."""
    geometry = structure.geometry.of_nodes
    states = np.arange(structure.states) % geometry.size
    if geometry.lattice is not None:
        return np.column_stack(geometry.lattice.subscripts(states)).astype(float)
    return geometry.points(states) if geometry.placed else states[:, None].astype(float)


def splitter(near: Neighborhood) -> Splitter:
    """It splits states of one field, or of any where the fields are not named."""
    geometry = near.structure.geometry
    if near.of_nodes is not near:
        split = splitter(near.of_nodes)

        def in_one_field(states: Ints, parts: int) -> list[Ints]:
            first = states[0] - states[0] % geometry.nodes
            return [first + nodes for nodes in split(states - first, parts)]

        return in_one_field
    if not geometry.placed:
        return by_graph(near.graph)
    _require_matching_coordinates(near.structure)
    return partial(split_by_coordinates, places(near.structure))


def _require_matching_coordinates(structure: Structure) -> None:
    """Coupled states that lie as far apart as any two betray rows in the wrong order."""
    geometry = structure.geometry
    if geometry.lattice is not None or geometry.elements is not None:
        return
    n = structure.states
    states = np.arange(n) if n <= _SAMPLE else distinct((uniform(0, np.arange(_SAMPLE)) * n).astype(np.int64))
    F = structure.couplings(states)
    rows = entry_rows(F)
    points = geometry.points(states)
    coupled = states[rows] != F.indices
    if n >= 200 and len(states) / 4 < coupled.sum() < len(states) * n / 20:
        apart = np.median(np.linalg.norm(points[rows[coupled]] - geometry.points(F.indices[coupled]), axis=1))
        if apart > np.median(np.linalg.norm(points - points.mean(axis=0), axis=1)) * 0.7:
            raise InputError(
                "model.coordinates: they do not match the states: those that F couples lie as far apart as any "
                "two. Put the rows in the order of the states, or leave the coordinates out."
            )
