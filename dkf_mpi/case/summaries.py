"""The weighted sums of the states that output.summaries asks for: a matrix, or named regions."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dkf_mpi.arrays import Floats, Sparse
from dkf_mpi.case.document import Document
from dkf_mpi.case.keys.output import Region
from dkf_mpi.case.labels.roster import Roster
from dkf_mpi.case.selections import read_selection
from dkf_mpi.case.sources import Sources, digest
from dkf_mpi.errors import InputError
from dkf_mpi.models.geometry import EARTH_RADIUS_KM, Geometry

_KEY = "output.summaries"


class Summaries(NamedTuple):
    weights: Sparse  # summaries × states
    names: list[str] | None


def read_summaries(sources: Sources, value: object, states: Roster, geometry: Geometry) -> Summaries | None:
    if value is None:
        return None
    if not isinstance(value, dict):
        return _from_matrix(sources, value, states)
    if not value or not all(isinstance(region, dict) for region in value.values()):
        raise InputError(
            f"{_KEY}: give a matrix, or a table for each region, as in north = {{ box = [[0, 9], [5, 9]] }}."
        )
    rows = [_weights(sources, f"{_KEY}.{name}", region, states, geometry) for name, region in value.items()]
    weights = sp.csr_array(sp.vstack(rows))
    sources.digests[_KEY] = digest(weights.indptr, weights.indices, weights.data)
    return Summaries(weights, list(value))


def _from_matrix(sources: Sources, value: object, states: Roster) -> Summaries:
    rows = sources.roster("summaries")
    weights = sources.matrix(_KEY, value, rows, states, defines=True)
    if weights.shape[1] != states.size:
        raise InputError(
            f"{sources.name(_KEY, value)}: it is {weights.shape[0]} × {weights.shape[1]}, but there are {states.size} "
            "states. Give a row for each summary and a column for each state."
        )
    return Summaries(weights, rows.ids)


def _weights(sources: Sources, key: str, table: dict[str, object], states: Roster, geometry: Geometry) -> Sparse:
    """One row: the region's mean, or its integral."""
    region = Document({}, sources.folder, key).validated(Region, table)
    field = region.field or geometry.fields[0]
    if field not in geometry.fields:
        raise InputError(f"{key}.field: there is no field {field!r}. Choose from {', '.join(geometry.fields)}.")
    shares = _shares(sources, key, region, states, geometry) * _node_sizes(geometry.of_nodes)
    nodes = np.flatnonzero(shares)
    weights = shares[nodes] / (1 if region.total else shares.sum())
    columns = nodes + geometry.fields.index(field) * geometry.nodes
    return sp.csr_array((weights, columns, [0, len(nodes)]), shape=(1, states.size))


def _shares(sources: Sources, key: str, region: Region, states: Roster, geometry: Geometry) -> Floats:
    """How much of each node lies in the region."""
    nodes = np.arange(geometry.nodes)
    if region.box is not None:
        inside = read_selection(sources, f"{key}.box", {"region": region.box}, len(nodes), geometry)
        return np.isin(nodes, inside).astype(float)
    if region.mask is None:
        return np.ones(len(nodes))
    roster = states if len(nodes) == states.size else states.nodes or sources.roster("nodes", len(nodes))
    mask = sources.vector(f"{key}.mask", region.mask, roster)
    if not mask.any() or mask.min() < 0 or mask.max() > 1:
        raise InputError(
            f"{sources.name(f'{key}.mask', region.mask)}: write 1 for each state in the region (at least one), "
            "0 for the rest, or the share that lies in it."
        )
    return mask


def _node_sizes(geometry: Geometry) -> Floats:
    """The length, area or volume that each node stands for; 1 for scattered ones."""
    if (space := geometry.elements) is not None:
        mesh = space.mesh
        return mesh.cells_at[:] @ mesh.measures(mesh.cells[:]) / (mesh.dimension + 1)
    grid = geometry.lattice
    if grid is None:
        return np.ones(geometry.nodes)
    if not grid.globe:
        return np.full(geometry.nodes, np.prod(grid.steps))
    latitude = np.radians(grid.places(np.arange(geometry.nodes))[:, 1])
    width, height = np.radians(grid.steps)
    return 2 * EARTH_RADIUS_KM**2 * width * np.sin(height / 2) * np.cos(latitude)
