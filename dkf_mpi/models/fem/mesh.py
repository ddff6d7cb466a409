"""A mesh of simplices with tagged boundary facets. Every rank holds it whole."""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree

from dkf_mpi.arrays import Flags, Floats, Ints, Sparse, pieces

_ON_EDGE = 1e-8  # in barycentric coordinates


@dataclass(frozen=True)
class Mesh:
    nodes: Floats  # nodes × dimension
    cells: Ints  # cells × (dimension + 1)
    tags: dict[str, Ints]  # facets × dimension

    @property
    def dimension(self) -> int:
        return self.nodes.shape[1]

    @cached_property
    def cells_at(self) -> Sparse:
        """Nodes × cells."""
        cell = np.repeat(np.arange(len(self.cells)), self.dimension + 1)
        shape = len(self.nodes), len(self.cells)
        return sp.csr_array((np.ones(len(cell), bool), (self.cells.ravel(), cell)), shape=shape)

    @cached_property
    def adjacency(self) -> Sparse:
        return sp.csr_array(self.cells_at @ self.cells_at.T + sp.eye_array(len(self.nodes), dtype=bool))

    def for_skfem(self, cells: Ints, nodes: Floats) -> Any:
        import skfem

        kind = {1: skfem.MeshLine1, 2: skfem.MeshTri1, 3: skfem.MeshTet1}[self.dimension]
        return kind(np.ascontiguousarray(nodes.T), np.ascontiguousarray(cells.T))

    def measures(self, simplices: Ints) -> Floats:
        """Lengths, areas or volumes; 1 for a point."""
        edges = self.nodes[simplices[:, 1:]] - self.nodes[simplices[:, :1]]
        gram = np.linalg.det(edges @ edges.transpose(0, 2, 1))
        return np.sqrt(np.maximum(gram, 0)) / math.factorial(edges.shape[1])

    def degenerate_cells(self) -> Ints:
        edges = self.nodes[self.cells[:, 1:]] - self.nodes[self.cells[:, :1]]
        return np.flatnonzero(~(np.abs(np.linalg.det(edges)) > 1e-10 * np.linalg.norm(edges, axis=2).prod(axis=1)))

    def refined(self) -> tuple["Mesh", Sparse]:
        """Each edge halved, and the prolongation. The old nodes keep their numbers."""
        coarse = self.for_skfem(self.cells, self.nodes)
        old = len(self.nodes)
        fine = coarse.refined()
        # scikit-fem appends the midpoints in the order of its edges.
        edges = (coarse.t if self.dimension == 1 else coarse.facets if self.dimension == 2 else coarse.edges).T
        halves = sp.csr_array(
            (np.full(edges.size, 0.5), edges.ravel(), 2 * np.arange(len(edges) + 1)), (len(edges), old)
        )
        prolongation = sp.vstack([sp.eye_array(old), halves], format="csr")
        assert np.allclose(prolongation @ self.nodes, fine.p.T, rtol=0, atol=1e-9 * np.abs(self.nodes).max())
        numbers = sp.csr_array((old + np.arange(len(edges)), tuple(edges.T)), shape=(old, old))
        midpoint = numbers + numbers.T

        def split(facets: Ints) -> Ints:
            if self.dimension == 1:
                return facets
            a, b, *third = facets.T
            ab = midpoint[a, b]
            if not third:
                return np.hstack([[a, ab], [ab, b]]).T
            c = third[0]
            bc = midpoint[b, third[0]]
            ca = midpoint[third[0], a]
            return np.hstack([[a, ab, ca], [b, bc, ab], [c, ca, bc], [ab, bc, ca]]).T

        return Mesh(fine.p.T, fine.t.T.astype(np.int64), {tag: split(f) for tag, f in self.tags.items()}), prolongation

    def interpolation(self, points: Floats) -> tuple[Sparse, Flags]:
        """Points × nodes, and which points lie outside; those get empty rows."""
        corners = self.nodes[self.cells]
        centres = corners.mean(axis=1)
        tree = KDTree(centres)
        reach = 1.001 * np.linalg.norm(corners - centres[:, None], axis=2).max()  # of any cell, from its centre
        beyond = np.zeros(len(points), bool)
        found = np.full(len(points), -1)
        weights = np.zeros((len(points), self.dimension + 1))
        for count in (8, 128, len(self.cells)):  # the cells with the nearest centres first
            lost = np.flatnonzero((found < 0) & ~beyond)
            count = min(count, len(self.cells))
            for part in pieces(len(lost), 2**18 // count):
                at = lost[part]
                distance, near = (each.reshape(len(at), count) for each in tree.query(points[at], count))
                beyond[at] = distance[:, -1] > reach
                origin = corners[near, 0]
                frame = (corners[near, 1:] - origin[:, :, None]).swapaxes(-1, -2)
                along = np.linalg.solve(frame, (points[at, None] - origin)[..., None])[..., 0]
                barycentric = np.concatenate([1 - along.sum(axis=2, keepdims=True), along], axis=2)
                best = np.arange(len(at)), barycentric.min(axis=2).argmax(axis=1)
                inside = barycentric[best].min(axis=1) > -_ON_EDGE
                found[at[inside]] = near[best][inside]
                weights[at[inside]] = barycentric[best][inside]
        weights[np.abs(weights) < 1e-12] = 0
        starts = np.arange(len(points) + 1) * (self.dimension + 1)
        matrix = sp.csr_array((weights.ravel(), self.cells[found].ravel(), starts), (len(points), len(self.nodes)))
        matrix.eliminate_zeros()
        return matrix, found < 0


SIDES = (("left", "right"), ("bottom", "top"), ("front", "back"))


def box_mesh(bounds: list[list[float]], counts: list[int]) -> Mesh:
    """An interval, rectangle or box, with its nodes in C order and its sides tagged."""
    import skfem

    axes = [np.linspace(low, high, count + 1) for (low, high), count in zip(bounds, counts, strict=True)]
    kind: Any = (skfem.MeshLine1, skfem.MeshTri1, skfem.MeshTet1)[len(axes) - 1]
    built = kind.init_tensor(*axes)
    order = np.lexsort(built.p[::-1])
    nodes = built.p.T[order]
    cells = np.argsort(order)[built.t.T]
    facets = np.argsort(order)[built.facets[:, built.boundary_facets()].T]
    tags = {
        SIDES[axis][end]: facets[np.all(nodes[facets, axis] == axes[axis][-end], axis=1)]
        for axis, end in itertools.product(range(len(axes)), (0, 1))
    }
    return Mesh(nodes, cells, tags)
