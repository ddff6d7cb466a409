"""The hops of a model that is not a grid. Each rank finds some, and they go to the owners of their rows."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree

from dkf_mpi.arrays import Floats, Ints, Sparse, compress_columns, distinct, entry_rows, offsets, pattern, pieces
from dkf_mpi.decomposition.boxes import own_boxes
from dkf_mpi.models.covariance import Covariance, Diagonal, Factored
from dkf_mpi.models.covariance.spread import SpreadExplicit
from dkf_mpi.models.geometry import Geometry
from dkf_mpi.models.operators import Identity
from dkf_mpi.models.structure import Structure
from dkf_mpi.parallel.layout import even_runs
from dkf_mpi.parallel.routing import own_columns, own_rows
from dkf_mpi.parallel.spread import spread, spread_matrix
from dkf_mpi.parallel.team import Team

_SPARSE_ROW = 30  # entries a row, up to which a covariance matrix's pattern counts as hops
_FEW_STATES = 8  # of a sensor that counts as a hop
_NEAREST = 16  # points among which one's Gabriel neighbours are sought
_ONE_BOX = 16_384  # points
_BOX = 4096

Pairs = tuple[Ints, Ints]


def hop_graph(team: Team, structure: Structure, tight: bool) -> Sparse:
    """Collective. A large one is spread."""
    n = structure.states
    ends, starts = map(np.concatenate, zip(*_hops(team, structure, tight), strict=True))
    own = own_rows(team, (n, n), ends, starts)
    return spread_matrix(team, own + own_columns(team, n, own))


def _hops(team: Team, structure: Structure, tight: bool) -> Iterator[Pairs]:
    geometry = structure.geometry
    run = even_runs(team, structure.states).owned
    yield run, run
    yield _pairs(run, structure.couplings(run))
    unlinked = False
    for covariance in structure.correlated:
        links = _own_links(team, covariance) if geometry.elements is None else None
        few = links is not None and team.integer_sum(links.nnz) <= _SPARSE_ROW * structure.states
        if covariance.correlation is None and few:
            yield _not_two_apart(structure, _pairs(run, links)) if tight else _pairs(run, links)
        else:
            unlinked |= covariance.correlation is not None or links is not None
    if not geometry.placed:  # nothing else says that a sensor's states are near each other
        H = pattern(structure.readout.rows(even_runs(team, structure.sensors).owned))
        narrow, read = compress_columns(H[np.flatnonzero(np.diff(H.indptr) <= _FEW_STATES)])
        together = (narrow.T @ narrow).tocoo()
        yield read[together.row], read[together.col]
    if unlinked and geometry.placed:
        yield from _gabriel_hops(team, geometry)


def _pairs(states: Ints, rows: Sparse) -> Pairs:
    return states[entry_rows(rows)], rows.indices


def _own_links(team: Team, covariance: Covariance) -> Sparse | None:
    """An even run of the rows of its `links`."""
    size = covariance.size
    run = even_runs(team, size).owned
    if isinstance(covariance, SpreadExplicit):
        return pattern(covariance.matrix[run]) if covariance.linked else None
    if isinstance(covariance, Factored) and isinstance(covariance.inner, Diagonal):
        driven = own_columns(team, size, pattern(covariance.factor.rows(run)))
        second = np.flatnonzero(np.diff(entry_rows(driven)) == 0) + 1
        return own_rows(team, (size, size), driven.indices[second - 1], driven.indices[second])
    links = covariance.links()
    return None if links is None else sp.csr_array(links)[run]


def _not_two_apart(structure: Structure, pairs: Pairs) -> Pairs:
    """Those whose states are neither coupled, nor both coupled to a third."""
    states = distinct(np.concatenate(pairs))
    near, _ = compress_columns(pattern(structure.couplings(states)) + pattern(Identity(structure.states).rows(states)))
    one, other = (near[np.searchsorted(states, ends)] for ends in pairs)
    apart = np.diff(one.multiply(other).indptr) == 0
    return pairs[0][apart], pairs[1][apart]


def _gabriel_hops(team: Team, geometry: Geometry) -> Iterator[Pairs]:
    """Box by box, each with the points round it that could be among the nearest to its own."""
    boxes = own_boxes(team, geometry, 1 if geometry.size <= _ONE_BOX else geometry.size // _BOX)
    axes = len(geometry.periods)
    tables = [np.column_stack(box) for box in boxes]
    everything = spread(team, np.vstack([np.zeros((0, 1 + axes)), *tables]))
    starts = offsets(team.allgatherv(np.array([len(table) for table in tables], np.int64)))
    corners = np.array([[box.points.min(axis=0), box.points.max(axis=0)] for box in boxes]).reshape(-1, 2, axes)
    lows, highs = team.allgatherv(corners).swapaxes(0, 1)
    around = []
    for box, (low, high) in zip(boxes, corners, strict=True):
        reach = 0 if len(lows) == 1 else 1.001 * _farthest_neighbour(box.points)
        met = np.flatnonzero(np.all((highs >= low - reach) & (lows <= high + reach), axis=1))
        table = np.vstack([everything[starts[other] : starts[other + 1]] for other in met])
        around.append(table[np.all((table[:, 1:] >= low - reach) & (table[:, 1:] <= high + reach), axis=1)])
    team.any(False)  # all fetching is done before the long work begins
    for box, table in zip(boxes, around, strict=True):
        table = table[np.argsort(table[:, 0])]
        states = table[:, 0].astype(np.int64)
        rows, columns = _gabriel_pairs(table[:, 1:], np.searchsorted(states, box.states))
        yield states[rows], states[columns]


def _farthest_neighbour(points: Floats) -> float:
    places = np.unique(points, axis=0)
    return float(KDTree(places).query(places, [_NEAREST + 1])[0].max())


def gabriel_graph(points: Floats) -> Sparse:
    """Joins two points unless a third lies in the ball between them. On a lattice it gives the axes."""
    pairs = _gabriel_pairs(points, np.arange(len(points)))
    return sp.csr_array((np.ones(len(pairs[0]), bool), pairs), shape=(len(points), len(points)))


def _gabriel_pairs(points: Floats, own: Ints) -> Pairs:
    """Those that start at some of the points."""
    places, first, place_of = np.unique(points, axis=0, return_index=True, return_inverse=True)
    rows, columns = [own], [first[place_of[own]]]  # states at one place hang on the first
    count = min(len(places), _NEAREST + 1)
    tree = KDTree(places)
    origins = np.flatnonzero(np.isin(first, own))
    for part in pieces(len(origins) if count > 1 else 0, 4096):
        near = tree.query(places[origins[part]], count)[1][:, 1:]
        arms = places[near] - places[origins[part], None]
        products = arms @ arms.transpose(0, 2, 1)
        squares = products.diagonal(axis1=1, axis2=2)
        inside = products >= squares[:, :, None] * (1 - 1e-6)
        origin, arm = np.nonzero(inside.sum(axis=1) == 1)  # each arm's own end counts once
        rows.append(first[origins[part]][origin])
        columns.append(first[near[origin, arm]])
    return np.concatenate(rows), np.concatenate(columns)
