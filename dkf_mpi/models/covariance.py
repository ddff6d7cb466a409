"""The four spellings of a covariance behind one interface."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from numpy.lib.stride_tricks import sliding_window_view
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu
from scipy.spatial.distance import cdist

from dkf_mpi.arrays import (
    Flags,
    Floats,
    Ints,
    Sparse,
    compress_columns,
    distinct,
    first_true,
    members,
    pattern,
    pieces,
    restricted,
    with_columns,
)
from dkf_mpi.models.correlation import Correlation
from dkf_mpi.models.draws import Sampler, normal
from dkf_mpi.models.fields import DENSE_LIMIT, field_sampler, symmetric_root
from dkf_mpi.models.geometry import Geometry
from dkf_mpi.models.operators import Operator, whole

#: A correlation matrix may have eigenvalues this far below zero from rounding.
ROUNDING = 1e-9
#: That of a state which a boundary condition fixes. The information form could not invert zero.
PINNED_VARIANCE = 1e-60
_STRIP = 15_000  # entries


class Covariance(ABC):
    size: int
    #: the kernel behind it, if any
    correlation: Correlation | None = None

    @abstractmethod
    def block(self, rows: Ints, columns: Ints) -> Floats:
        """A dense submatrix."""

    @abstractmethod
    def sampler(self, index: Ints) -> Sampler:
        """Draws these components; a key gives the same vector whichever are asked for."""

    @abstractmethod
    def links(self) -> Sparse | None:
        """The pattern of correlations that the user spelled out; None if there are none."""

    def band(self, index: Ints, width: int) -> Floats:
        """Entry (i, k) is the covariance of index[i] and index[i + k], or 0 past the end of the index."""
        result = np.zeros((len(index), width + 1))
        for part in pieces(len(index), max(128, width)):
            rows = index[part]
            strip = np.zeros((len(rows), len(rows) + width))
            columns = index[part.start : part.stop + width]
            strip[:, : len(columns)] = self.block(rows, columns)
            result[part] = sliding_window_view(strip, width + 1, axis=1).diagonal().T
        return result

    def diagonal(self, index: Ints) -> Floats:
        return self.band(index, 0)[:, 0]

    def of_sums(self, weights: Sparse) -> Floats:
        """W C Wᵀ, dense: the covariance of a few weighted sums of the components."""
        W, index = compress_columns(weights)
        across = [W @ self.block(index, index[part]) for part in pieces(len(index), 2048)]
        return W @ np.hstack(across).T if across else np.zeros((W.shape[0], W.shape[0]))

    def unloaded(self) -> "Covariance | None":
        """C, if this is E C Eᵀ with the model's E."""
        return None

    @cached_property
    def groups(self) -> Ints | None:
        """A label for each component such that different labels are independent; None if all are."""
        if self.correlation is not None:
            return np.zeros(self.size, np.int64)
        links = self.links()
        return None if links is None else connected_components(links, directed=False)[1].astype(np.int64)


class Diagonal(Covariance):
    def __init__(self, variance: Floats) -> None:
        self.variance = variance
        self.size = len(variance)

    def block(self, rows: Ints, columns: Ints) -> Floats:
        return (rows[:, None] == columns) * self.variance[rows, None]

    def band(self, index: Ints, width: int) -> Floats:
        result = np.zeros((len(index), width + 1))
        result[:, 0] = self.variance[index]
        return result

    def of_sums(self, weights: Sparse) -> Floats:
        W, index = compress_columns(weights)
        W.data *= np.sqrt(self.variance[index])[W.indices]
        return (W @ W.T).toarray()

    def sampler(self, index: Ints) -> Sampler:
        deviation = np.sqrt(self.variance[index])
        return lambda key: deviation * normal(key, index)

    def links(self) -> None:
        return None


class Kernel(Covariance):
    """The nugget is the share of each variance that is uncorrelated."""

    correlation: Correlation

    def __init__(self, variance: Floats, correlation: Correlation, geometry: Geometry, nugget: float) -> None:
        self.variance = variance
        self.size = len(variance)
        self.correlation = correlation
        self.geometry = geometry
        self.nugget = nugget

    def block(self, rows: Ints, columns: Ints) -> Floats:
        """In strips that stay in the processor's cache; of a symmetric block, only one triangle is worked out."""
        symmetric = np.array_equal(rows, columns)
        starts = self.geometry.points(rows)
        ends = starts if symmetric else self.geometry.points(columns)
        left = np.sqrt(self.variance[rows])
        right = np.sqrt(self.variance[columns])
        result = np.empty((len(rows), len(columns)))
        for part in pieces(len(rows), _STRIP // max(len(columns), 1) + 1):
            rest = slice(part.start if symmetric else 0, None)
            strip = self.correlation(cdist(starts[part], ends[rest]))
            if self.nugget:
                strip *= 1 - self.nugget
                strip[rows[part, None] == columns[rest]] += self.nugget
            strip *= np.outer(left[part], right[rest])
            result[part, rest] = strip
            if symmetric:
                result[rest, part] = strip.T
        return result

    def band(self, index: Ints, width: int) -> Floats:
        result = np.zeros((len(index), width + 1))
        for part in pieces(len(index), 8192):
            near = index[part.start : part.stop + width]
            points = self.geometry.points(near)
            deviation = np.sqrt((1 - self.nugget) * self.variance[near])
            for k in range(1, min(width + 1, len(near))):
                count = min(part.stop - part.start, len(near) - k)
                distance = np.linalg.norm(points[:count] - points[k : k + count], axis=1)
                result[part][:count, k] = self.correlation(distance) * deviation[:count] * deviation[k : k + count]
        result[:, 0] = self.variance[index]
        return result

    def sampler(self, index: Ints) -> Sampler:
        field = field_sampler(self.correlation, self.geometry, self.size, index)
        smooth, rough = (np.sqrt(share * self.variance[index]) for share in (1 - self.nugget, self.nugget))
        if not self.nugget:
            return lambda key: smooth * field(key)
        return lambda key: smooth * field(key) + rough * normal(key, -1 - index)

    def links(self) -> None:
        return None


class Explicit(Covariance):
    """A symmetric matrix given whole."""

    def __init__(self, matrix: Sparse) -> None:
        self.matrix = matrix
        self.size = matrix.shape[0]

    def block(self, rows: Ints, columns: Ints) -> Floats:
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
    def _variances(self) -> Floats:
        return self.matrix.diagonal().astype(float)

    def of_sums(self, weights: Sparse) -> Floats:
        W, index = compress_columns(weights)
        return (W @ restricted(self.matrix[index], index) @ W.T).toarray()

    def links(self) -> Sparse | None:
        return pattern(self.matrix) if self.matrix.nnz > np.count_nonzero(self.matrix.diagonal()) else None

    def indefinite_part(self) -> Ints | None:
        """Components that take part in a negative variance, the weightiest first."""
        for index in self._groups_by_size():
            if index.shape[1] > DENSE_LIMIT:
                for group in index:
                    order, pivots, _ = self._sparse_factor(group)
                    if pivots.min() <= 0:
                        return order[pivots <= 0]
                continue
            values, vectors = np.linalg.eigh(self._dense_correlations(index))
            if (bad := first_true(values[:, 0] < -ROUNDING * values[:, -1])) is not None:
                weight = np.abs(vectors[bad, :, 0])
                return index[bad, np.argsort(-weight, kind="stable")[: np.sum(weight > 0.3 * weight.max())]]
        return None

    def sampler(self, index: Ints) -> Sampler:
        deviation = np.sqrt(self.matrix.diagonal()[index])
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


def inverse_root(covariance: Floats) -> Floats:
    """W with W C Wᵀ = I and a row for each independent direction, whatever the units.

    A product with the inverse itself would lose twice as many digits.
    """
    deviation = np.sqrt(np.where(covariance.diagonal() > 0, covariance.diagonal(), 1))
    values, vectors = np.linalg.eigh(covariance / np.outer(deviation, deviation))
    kept = values > 1e-14 * values[-1]
    return (vectors[:, kept] / np.sqrt(values[kept])).T / deviation


def equal_sized(labels: Ints) -> Iterator[Ints]:
    """For each size of group, an array with a row of positions for each group of that size."""
    groups = members(labels, int(labels.max(initial=-1)) + 1)
    sizes = np.diff(groups.indptr)
    for size in distinct(sizes[sizes > 0]):
        yield groups.indices[groups.indptr[:-1][sizes == size, None] + np.arange(size)].astype(np.int64)


def stacked_blocks(matrix: Sparse, index: Ints) -> Floats:
    """The dense diagonal block of a block-diagonal matrix for each row of the index."""
    count, size = index.shape
    entries = matrix[index.ravel()][:, index.ravel()].tocoo()
    blocks = np.zeros((count * size, size))
    blocks[entries.row, entries.col % size] = entries.data
    return blocks.reshape(count, size, size)
