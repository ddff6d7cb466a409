"""Covariances that are made from another."""

import numpy as np
import scipy.sparse as sp

from dkf_mpi.arrays import (
    Flags,
    Floats,
    Ints,
    Sparse,
    compress_columns,
    pattern,
    with_columns,
)
from dkf_mpi.models.covariance.base import Covariance, Diagonal
from dkf_mpi.models.draws import Sampler
from dkf_mpi.models.operators import Operator, whole

#: That of a state which a boundary condition fixes. The information form could not invert zero.
PINNED_VARIANCE = 1e-60


class Factored(Covariance):
    """G C Gᵀ."""

    def __init__(self, factor: Operator, inner: Covariance) -> None:
        self.factor = factor
        self.inner = inner
        self.size = factor.shape[0]
        self.correlation = inner.correlation

    def block(self, rows: Ints, columns: Ints) -> Floats:
        left, left_sources = compress_columns(self.factor.rows(rows))
        right, right_sources = (left, left_sources) if columns is rows else compress_columns(self.factor.rows(columns))
        return (right @ (left @ self.inner.block(left_sources, right_sources)).T).T

    def of_sums(self, weights: Sparse) -> Floats:
        W, index = compress_columns(weights)
        factor, sources = compress_columns(self.factor.rows(index))
        driven = W @ factor
        return self.inner.of_sums(with_columns(driven, sources[driven.indices], self.inner.size))

    def diagonal(self, index: Ints) -> Floats:
        if isinstance(self.inner, Diagonal):
            return self.factor.rows(index).power(2) @ self.inner.variance
        return super().diagonal(index)

    def sampler(self, index: Ints) -> Sampler:
        factor, sources = compress_columns(self.factor.rows(index))
        inner = self.inner.sampler(sources)
        return lambda key: factor @ inner(key)

    def links(self) -> Sparse:
        """Components that share a source form a chain, not a clique, whose size could be n²."""
        shares = pattern(whole(self.factor))
        inner = self.inner.links()
        driven = (shares if inner is None else shares + shares @ inner).T.tocsr()
        driven.sort_indices()
        follows = np.ones(driven.nnz + 1, bool)
        follows[driven.indptr] = False
        second = np.flatnonzero(follows)
        places = driven.indices[second - 1], driven.indices[second]
        return sp.csr_array((np.ones(len(second), bool), places), shape=(self.size, self.size))


class Loaded(Factored):
    """The covariance of E times an increment of the states."""

    def unloaded(self) -> Covariance:
        return self.inner


class Pinned(Covariance):
    """Another covariance, with some components made certain."""

    def __init__(self, inner: Covariance, fixed: Flags) -> None:
        self.inner = inner
        self.fixed = fixed
        self.size = inner.size
        self.correlation = inner.correlation

    def block(self, rows: Ints, columns: Ints) -> Floats:
        result = self.inner.block(rows, columns)
        result[:, self.fixed[columns]] = 0
        result[self.fixed[rows]] = PINNED_VARIANCE * (rows[self.fixed[rows], None] == columns)
        return result

    def of_sums(self, weights: Sparse) -> Floats:
        free = weights.copy()
        free.data[self.fixed[weights.indices]] = 0
        W, index = compress_columns(weights)
        held = W[:, self.fixed[index]]
        return self.inner.of_sums(free) + PINNED_VARIANCE * (held @ held.T).toarray()

    def diagonal(self, index: Ints) -> Floats:
        return np.where(self.fixed[index], PINNED_VARIANCE, self.inner.diagonal(index))

    def sampler(self, index: Ints) -> Sampler:
        inner = self.inner.sampler(index)
        free = ~self.fixed[index]
        return lambda key: inner(key) * free

    def links(self) -> Sparse | None:
        return self.inner.links()
