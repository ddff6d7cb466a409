"""Rows of the element matrices, assembled when a rank first asks for them."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from dkf_mpi.arrays import Floats, Ints, Sparse, distinct, pieces, with_columns
from dkf_mpi.models.fem.mesh import Mesh

_CELLS_AT_ONCE = 50_000


class Assembler:
    """Mass ∫ u v, and transport ∫ (D ∇u · ∇v + (c · ∇u) v).

    D and c have a value for each axis, at each node or for all at once.
    """

    def __init__(self, mesh: Mesh, diffusion: Floats, velocity: Floats) -> None:
        self.mesh = mesh
        self._diffusion = diffusion
        self._velocity = velocity
        self._known = np.zeros(0, np.int64)
        self._rows = {name: sp.csr_array((0, len(mesh.nodes))) for name in ("mass", "transport")}

    def rows(self, name: str, nodes: Ints) -> Sparse:
        at = np.searchsorted(self._known, nodes)
        missing = nodes[self._known[np.minimum(at, len(self._known) - 1)] != nodes] if len(self._known) else nodes
        if len(missing):
            self._add(distinct(missing))
            at = np.searchsorted(self._known, nodes)
        return self._rows[name][at]

    def _add(self, nodes: Ints) -> None:
        size = len(self.mesh.nodes)
        cells = distinct(self.mesh.cells_at[nodes].indices)
        parts: dict[str, list[Sparse]] = {name: [sp.coo_array((size, size))] for name in self._rows}
        for part in pieces(len(cells), _CELLS_AT_ONCE):
            used, local = np.unique(self.mesh.cells[cells[part]], return_inverse=True)
            for name, matrix in self._assemble(used, local.reshape(-1, self.mesh.dimension + 1)).items():
                entries = matrix.tocoo()
                parts[name].append(sp.coo_array((entries.data, (used[entries.row], used[entries.col])), (size, size)))
        order = np.argsort(np.concatenate([self._known, nodes]))
        self._known = np.concatenate([self._known, nodes])[order]
        for name, pieces_of_matrix in parts.items():
            new = sp.csr_array(sum(piece.tocsr() for piece in pieces_of_matrix))[nodes]
            stacked = sp.vstack([self._rows[name], new], format="csr")[order]
            self._rows[name] = with_columns(stacked, stacked.indices, size)

    def _assemble(self, used: Ints, cells: Ints) -> dict[str, Sparse]:
        import skfem

        part = self.mesh.for_skfem(cells, self.mesh.nodes[used])
        basis = skfem.Basis(part, part.elem())

        def at_quadrature_points(values: Floats) -> list[Any]:
            by_axis = values.T if len(values) == 1 else values[used].T
            return [axis[0] if len(values) == 1 else np.asarray(basis.interpolate(axis)) for axis in by_axis]

        D = at_quadrature_points(self._diffusion)
        c = at_quadrature_points(self._velocity)

        def transport(u: Any, v: Any, _: Any) -> Any:
            return sum(u.grad[k] * (D[k] * v.grad[k] + c[k] * v) for k in range(self.mesh.dimension))

        forms = {"mass": lambda u, v, _: u * v, "transport": transport}
        return {name: skfem.BilinearForm(form).assemble(basis) for name, form in forms.items()}


def load_vector(mesh: Mesh, simplices: Ints, values: Floats) -> Floats:
    """∫ f v over some cells or facets, for f given at the nodes."""
    corners = simplices.shape[1]
    f = values[simplices]
    shares = (f + f.sum(axis=1, keepdims=True)) * (mesh.measures(simplices) / (corners * (corners + 1)))[:, None]
    return np.bincount(simplices.ravel(), shares.ravel(), len(mesh.nodes)).astype(float)
