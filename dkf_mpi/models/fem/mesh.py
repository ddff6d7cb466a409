"""A mesh of simplices with tagged boundary facets. A large one is spread over the ranks."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree

from dkf_mpi.arrays import Flags, Floats, Ints, Sparse, compress_columns, entry_rows, pieces
from dkf_mpi.models.fem.shares import MeshShare
from dkf_mpi.parallel.indexed import once
from dkf_mpi.parallel.layout import even_runs
from dkf_mpi.parallel.routing import own_rows
from dkf_mpi.parallel.spread import spread, spread_matrix
from dkf_mpi.parallel.team import Team

_ON_EDGE = 1e-8  # in barycentric coordinates


@dataclass(frozen=True)
class Mesh:
    nodes: Floats  # nodes × dimension
    cells: Ints  # cells × (dimension + 1)
    tags: dict[str, Ints]  # facets × dimension
    cells_at: Sparse  # nodes × cells
    adjacency: Sparse  # nodes × nodes
    unused: Ints  # the nodes that are in no cell
    #: for each refinement, the edges whose midpoints it appended to the nodes
    halved: tuple[Ints, ...]

    @classmethod
    def of(cls, share: MeshShare) -> "Mesh":
        """Collective."""
        team = share.team
        cells = even_runs(team, team.integer_sum(len(share.cells)))
        nodes = even_runs(team, share.size).owned
        corners = share.cells.ravel()
        starts = np.arange(len(share.cells) + 1) * (share.dimension + 1)
        given = sp.csr_array((np.ones(len(corners), bool), corners, starts), shape=(len(share.cells), share.size))
        cells_at = own_rows(team, (share.size, cells.size), corners, cells.owned[entry_rows(given)])
        compact, used = compress_columns(given)
        pairs = (compact.T @ compact).tocoo()
        rows, columns = (np.concatenate([used[ends], nodes]) for ends in pairs.coords)
        mesh = cls(
            spread(team, share.nodes),
            spread(team, share.cells),
            share.tags,
            spread_matrix(team, cells_at),
            spread_matrix(team, own_rows(team, (share.size, share.size), rows, columns)),
            team.allgatherv(nodes[np.diff(cells_at.indptr) == 0]),
            tuple(spread(team, edges) for edges in share.halved),
        )
        _ = mesh.typical_cell, mesh.span  # sampled while all ranks are at hand
        return mesh

    @property
    def dimension(self) -> int:
        return self.nodes.shape[1]

    def for_skfem(self, cells: Ints, nodes: Floats) -> Any:
        import skfem

        kind = {1: skfem.MeshLine1, 2: skfem.MeshTri1, 3: skfem.MeshTet1}[self.dimension]
        return kind(np.ascontiguousarray(nodes.T), np.ascontiguousarray(cells.T))

    def measures(self, simplices: Ints) -> Floats:
        """Lengths, areas or volumes; 1 for a point."""
        corners = self.nodes[simplices]
        edges = corners[:, 1:] - corners[:, :1]
        gram = np.linalg.det(edges @ edges.transpose(0, 2, 1))
        return np.sqrt(np.maximum(gram, 0)) / math.factorial(edges.shape[1])

    @cached_property
    def typical_cell(self) -> float:
        """Its measure."""
        return float(np.mean(self.measures(self.cells[:: max(1, len(self.cells) // 100)])))

    @cached_property
    def span(self) -> float:
        """Roughly, of the coordinates."""
        return float(np.ptp(self.nodes[:: 1 + len(self.nodes) // 99]))

    def prolongation(self) -> Sparse:
        """From the mesh before refinement; the cost is global."""
        size = len(self.nodes) - sum(map(len, self.halved))
        total = sp.eye_array(size, format="csr")
        for edges in self.halved:
            parts = np.full(edges.size, 0.5), edges[:].ravel(), 2 * np.arange(len(edges) + 1)
            total = sp.vstack([total, sp.csr_array(parts, (len(edges), total.shape[0])) @ total], format="csr")
        return total

    def interpolation(self, points: Floats, team: Team) -> tuple[Sparse, Flags]:
        """Collective. Points × nodes, and which points lie outside; those get empty rows."""
        cells = once(self.cells, even_runs(team, len(self.cells)).owned)
        search = _CellSearch(self.nodes[cells]) if len(cells) else None
        found = np.zeros((len(points), self.dimension + 1), np.int64)
        weights = np.zeros(found.shape)
        outside = np.ones(len(points), bool)
        for count in (8, 128, len(self.cells)):  # the cells with the nearest centres first
            lost = np.flatnonzero(outside)
            at, cell, barycentric = search(points[lost], count) if search else (lost[:0], lost[:0], weights[:0])
            at, nodes, barycentric = (team.allgatherv(each) for each in (lost[at], cells[cell], barycentric))
            deepest = np.argsort(-barycentric.min(axis=1), kind="stable")
            best = deepest[np.unique(at[deepest], return_index=True)[1]]
            found[at[best]] = nodes[best]
            weights[at[best]] = barycentric[best]
            outside[at] = False
        weights[np.abs(weights) < 1e-12] = 0
        starts = np.arange(len(points) + 1) * (self.dimension + 1)
        matrix = sp.csr_array((weights.ravel(), found.ravel(), starts), (len(points), len(self.nodes)))
        matrix.eliminate_zeros()
        return matrix, outside


class _CellSearch:
    def __init__(self, corners: Floats) -> None:
        self._corners = corners
        centres = corners.mean(axis=1)
        self._tree = KDTree(centres)
        self._reach = 1.001 * np.linalg.norm(corners - centres[:, None], axis=2).max()  # of any cell, from its centre

    def __call__(self, points: Floats, count: int) -> tuple[Ints, Ints, Floats]:
        """The points that lie in one of so many nearest cells, those cells, and the barycentric coordinates."""
        corners = self._corners
        within_reach = self._tree.query_ball_point(points, self._reach, return_length=True)
        candidates = np.flatnonzero(within_reach)
        count = min(count, int(within_reach.max(initial=1)))
        found = np.full(len(points), -1)
        weights = np.zeros((len(points), corners.shape[1]))
        for part in pieces(len(candidates), 2**18 // count):
            at = candidates[part]
            near = self._tree.query(points[at], count)[1].reshape(len(at), count)
            origin = corners[near, 0]
            frame = (corners[near, 1:] - origin[:, :, None]).swapaxes(-1, -2)
            along = np.linalg.solve(frame, (points[at, None] - origin)[..., None])[..., 0]
            barycentric = np.concatenate([1 - along.sum(axis=2, keepdims=True), along], axis=2)
            best = np.arange(len(at)), barycentric.min(axis=2).argmax(axis=1)
            weights[at] = barycentric[best]
            found[at] = np.where(weights[at].min(axis=1) > -_ON_EDGE, near[best], -1)
        inside = np.flatnonzero(found >= 0)
        return inside, found[inside], weights[inside]
