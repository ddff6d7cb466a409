"""How a system's states are cut into tiles: by arithmetic on a grid, by their places, or by their couplings."""

import numpy as np

from dkf_mpi.arrays import Floats, entry_rows
from dkf_mpi.decomposition.neighborhood import Neighborhood
from dkf_mpi.decomposition.tiling import GridTiling, ListedTiling, Splitter, Tiling, by_coordinates, by_graph
from dkf_mpi.errors import InputError
from dkf_mpi.models.structure import Structure
from dkf_mpi.parallel.team import Team


def tiling_of(team: Team, near: Neighborhood, tile: int, patch: int) -> Tiling:
    """Collective."""
    structure = near.structure
    if structure.geometry.lattice is not None:
        return GridTiling(structure.geometry.lattice, tile, patch)
    return team.on_leader(lambda: ListedTiling(structure.states, splitter(near), tile, patch))


def places(structure: Structure) -> Floats:
    """On a grid in cells. States without a place stand along a line."""
    geometry = structure.geometry
    states = np.arange(structure.states)
    if geometry.lattice is not None:
        return np.column_stack(geometry.lattice.subscripts(states)).astype(float)
    return geometry.points(states) if geometry.placed else states[:, None].astype(float)


def splitter(near: Neighborhood) -> Splitter:
    geometry = near.structure.geometry
    if not geometry.placed:
        return by_graph(near.graph)
    if geometry.lattice is None and geometry.elements is None:
        _require_matching_coordinates(near.structure)
    return by_coordinates(places(near.structure))


def _require_matching_coordinates(structure: Structure) -> None:
    """Coupled states that lie as far apart as any two betray rows in the wrong order."""
    n = structure.states
    F = structure.couplings(np.arange(n))
    rows = entry_rows(F)
    points = structure.geometry.points(np.arange(n))
    coupled = rows != F.indices
    if n >= 200 and n / 4 < coupled.sum() < n * n / 20:
        apart = np.median(np.linalg.norm(points[rows[coupled]] - points[F.indices[coupled]], axis=1))
        if apart > np.median(np.linalg.norm(points - points.mean(axis=0), axis=1)) * 0.7:
            raise InputError(
                "model.coordinates: they do not match the states: those that F couples lie as far apart as any "
                "two. Put the rows in the order of the states, or leave the coordinates out."
            )
