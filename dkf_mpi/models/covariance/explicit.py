"""A covariance whose entries are given."""

from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from dkf_mpi.arrays import Floats, Ints, Sparse, compress_columns, first_true, pattern, restricted
from dkf_mpi.models.covariance.base import Covariance
from dkf_mpi.models.covariance.blocks import equal_sized, stacked_blocks
from dkf_mpi.models.draws import Sampler, normal
from dkf_mpi.models.fields import DENSE_LIMIT, symmetric_root

#: A correlation matrix may have eigenvalues this far below zero from rounding.
ROUNDING = 1e-9
_SMALL = 300  # components, up to which dense work is quicker than sparse


class Explicit(Covariance):
    """A symmetric matrix given whole."""

    def __init__(self, matrix: Sparse) -> None:
        self.matrix = matrix
        self.size = matrix.shape[0]

    def block(self, rows: Ints, columns: Ints) -> Floats:
        if self.size <= _SMALL:
            return self._dense[np.ix_(rows, columns)]
        compact, present = compress_columns(self.matrix[rows])
        result = np.zeros((len(rows), len(columns)))
        found = np.isin(columns, present)
        result[:, found] = compact[:, np.searchsorted(present, columns[found])].toarray()
        return result

    def band(self, index: Ints, width: int) -> Floats:
        entries = self.matrix[index][:, index].tocoo()
        result = np.zeros((len(index), width + 1))
        lag = entries.col - entries.row
        kept = (lag >= 0) & (lag <= width)
        result[entries.row[kept], lag[kept]] = entries.data[kept]
        return result

    def diagonal(self, index: Ints) -> Floats:
        return self._variances[index]

    @cached_property
    def _dense(self) -> Floats:
        return self.matrix.toarray().astype(float)

    @cached_property
    def _variances(self) -> Floats:
        return self.matrix.diagonal().astype(float)

    def of_sums(self, weights: Sparse) -> Floats:
        W, index = compress_columns(weights)
        return (W @ restricted(self.matrix[index], index) @ W.T).toarray()

    def links(self) -> Sparse | None:
        return pattern(self.matrix) if self.matrix.nnz > np.count_nonzero(self.matrix.diagonal()) else None

    def indefinite_part(self) -> Ints | None:
        """Components that take part in a negative variance, the weightiest first."""
        if 0 < self.size <= _SMALL and not lapack.dpotrf(self._dense)[1]:
            return None
        for index in self._groups_by_size():
            if index.shape[1] > DENSE_LIMIT:
                for group in index:
                    order, pivots, _ = self._sparse_factor(group)
                    if pivots.min() <= 0:
                        return order[pivots <= 0]
                continue
            correlations = self._dense_correlations(index)
            with suppress(np.linalg.LinAlgError):
                np.linalg.cholesky(correlations)  # ten times as fast as the eigenvalues
                continue
            values, vectors = np.linalg.eigh(correlations)
            if (bad := first_true(values[:, 0] < -ROUNDING * values[:, -1])) is not None:
                weight = np.abs(vectors[bad, :, 0])
                return index[bad, np.argsort(-weight, kind="stable")[: np.sum(weight > 0.3 * weight.max())]]
        return None

    def sampler(self, index: Ints) -> Sampler:
        deviation = np.sqrt(self.diagonal(index))
        root, sources = compress_columns(self._root[index])
        return lambda key: deviation * (root @ normal(key, sources))

    @cached_property
    def _correlations(self) -> Sparse:
        variance = self.matrix.diagonal()
        scale = sp.diags_array(1 / np.sqrt(np.where(variance > 0, variance, 1)))
        return sp.csr_array(scale @ self.matrix @ scale)

    @cached_property
    def _root(self) -> Sparse:
        """A matrix whose product with its transpose is the correlation matrix."""
        rows = []
        columns = []
        values = []
        for index in self._groups_by_size():
            if index.shape[1] <= DENSE_LIMIT:
                rows.append(np.repeat(index, index.shape[1]))
                columns.append(np.tile(index, index.shape[1]).ravel())
                values.append(symmetric_root(self._dense_correlations(index)).ravel())
                continue
            for group in index:
                order, pivots, lower = self._sparse_factor(group)
                rows.append(order[lower.row])
                columns.append(order[lower.col])
                values.append(lower.data * np.sqrt(pivots[lower.col]))
        places = np.concatenate(rows), np.concatenate(columns)
        return sp.csr_array((np.concatenate(values), places), shape=self.matrix.shape)

    def _groups_by_size(self) -> Iterator[Ints]:
        return equal_sized(np.arange(self.size) if self.groups is None else self.groups)

    def _dense_correlations(self, index: Ints) -> Floats:
        return stacked_blocks(self._correlations, index)

    def _sparse_factor(self, group: Ints) -> tuple[Ints, Floats, Sparse]:
        """The order of elimination, D and L in L D Lᵀ."""
        shifted = self._correlations[group][:, group] + ROUNDING * sp.eye_array(len(group))
        lu = splu(shifted.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
        return group[np.argsort(lu.perm_c)], lu.U.diagonal(), lu.L.tocoo()
