"""Rows of the element matrices, assembled when a rank first asks for them."""

from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from dkf_mpi.arrays import Floats, Ints, Sparse, distinct, pieces
from dkf_mpi.models.fem.mesh import Mesh
from dkf_mpi.parallel.indexed import KeptRows, computed, located, once

_CELLS_AT_ONCE = 50_000


class Assembler:
    """Mass ∫ u v, and transport ∫ (D ∇u · ∇v + (c · ∇u) v).

    D and c have a value for each axis, at each node or for all at once.
    """

    def __init__(self, mesh: Mesh, diffusion: Floats, velocity: Floats) -> None:
        size = len(mesh.nodes)
        self._rows = KeptRows((size, size), partial(_assembled_rows, mesh, diffusion, velocity))

    def rows(self, name: str, nodes: Ints) -> Sparse:
        both = self._rows[nodes]
        values = both.data.real if name == "mass" else both.data.imag
        return sp.csr_array((values.copy(), both.indices, both.indptr), shape=both.shape)


def _assembled_rows(mesh: Mesh, diffusion: Floats, velocity: Floats, nodes: Ints) -> Sparse:
    """Mass and transport share a pattern, and are held as the real and the imaginary part of one matrix."""
    used, cells = cells_around(mesh, nodes)
    points = mesh.nodes[used]
    D, c = (values if len(values) == 1 else values[used] for values in (diffusion, velocity))
    entries = [(np.zeros(0, complex), np.zeros(0, np.int64), np.zeros(0, np.int64))]
    for part in pieces(len(cells), _CELLS_AT_ONCE):
        among = distinct(cells[part])
        local = mesh.for_skfem(np.searchsorted(among, cells[part]), points[among])
        both = _assemble(local, *(values if len(values) == 1 else values[among] for values in (D, c))).tocoo()
        rows, wanted = located(nodes, used[among[both.row]])
        entries.append((both.data[wanted], rows[wanted], used[among[both.col[wanted]]]))
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    return sp.csr_array((values, (rows, columns)), shape=(len(nodes), len(mesh.nodes)))


def _assemble(mesh: Any, diffusion: Floats, velocity: Floats) -> Sparse:
    import skfem

    basis = skfem.Basis(mesh, mesh.elem())

    def at_quadrature_points(values: Floats) -> list[Any]:
        return [axis[0] if len(values) == 1 else np.asarray(basis.interpolate(axis)) for axis in values.T]

    D = at_quadrature_points(diffusion)
    c = at_quadrature_points(velocity)

    def transport(u: Any, v: Any, _: Any) -> Any:
        return sum(u.grad[k] * (D[k] * v.grad[k] + c[k] * v) for k in range(len(D)))

    mass = skfem.BilinearForm(lambda u, v, _: u * v).assemble(basis)
    return mass + 1j * skfem.BilinearForm(transport).assemble(basis)


def cells_around(mesh: Mesh, nodes: Ints) -> tuple[Ints, Ints]:
    """The nodes of the cells that hold any of these, and those cells, with their nodes counted among the former."""
    cells = once(mesh.cells, distinct(mesh.cells_at[nodes].indices))
    used = distinct(cells)
    return used, np.searchsorted(used, cells)


def load_shares(mesh: Mesh, simplices: Ints, values: Floats) -> Floats:
    """∫ f v over each cell or facet, for each of its nodes. The values of f are given in the same shape."""
    corners = simplices.shape[1]
    weights = mesh.measures(simplices) / (corners * (corners + 1))
    return (values + values.sum(axis=1, keepdims=True)) * weights[:, None]


def load_vector(mesh: Mesh, values: Floats) -> Floats:
    """∫ f v over all cells, for f given at the nodes."""

    def compute(nodes: Ints) -> Floats:
        used, cells = cells_around(mesh, nodes)
        sums = np.bincount(cells.ravel(), load_shares(mesh, used[cells], values[used][cells]).ravel(), len(used) + 1)
        at, found = located(used, nodes)
        return sums[np.where(found, at, -1)].astype(float)

    return computed(len(mesh.nodes), compute)
